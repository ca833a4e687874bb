"""A power meter behind a fiber or a pinhole."""
