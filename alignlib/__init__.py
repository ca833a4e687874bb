"""Align an optical system from camera frames alone."""

from alignlib.bench.virtual import VirtualBench
from alignlib.errors import AlignError
from alignlib.optics.diffraction import render
from alignlib.optics.system_file import load_system
from alignlib.optics.zemax import read_lens
from alignlib.sensing.spot import fit_spot

__all__ = ["VirtualBench", "render", "AlignError", "fit_spot", "load_system", "read_lens"]
