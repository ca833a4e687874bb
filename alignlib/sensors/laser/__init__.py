"""A laser's spot, a little out of focus or collimated."""
