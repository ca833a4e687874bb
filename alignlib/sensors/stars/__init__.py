"""Defocused stars on a telescope's camera."""
