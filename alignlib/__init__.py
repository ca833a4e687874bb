"""Align an optical system from camera frames alone."""

from alignlib.errors import AlignError

__all__ = ["AlignError"]
