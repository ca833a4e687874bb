"""Align an optical system from camera frames alone."""

from alignlib.errors import AlignError
from alignlib.optics.system_file import load_system

__all__ = ["AlignError", "load_system"]
