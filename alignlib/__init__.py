"""Align an optical system from camera frames alone."""

from alignlib.errors import AlignError
from alignlib.optics.system_file import load_system
from alignlib.optics.zemax import read_lens
from alignlib.sensing.spot import fit_spot

__all__ = ["AlignError", "fit_spot", "load_system", "read_lens"]
