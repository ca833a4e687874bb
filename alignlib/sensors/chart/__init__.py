"""A chart of dots through an imaging lens."""
