"""Align an optical system from camera frames alone."""

from alignlib.bench.virtual import VirtualBench
from alignlib.control.loop import align
from alignlib.errors import AlignError
from alignlib.optics.diffraction import render
from alignlib.optics.system_file import load_system
from alignlib.optics.zemax import read_lens
from alignlib.sensing.model import load_model
from alignlib.sensing.spot import fit_spot
from alignlib.sensing.training import train

__all__ = [
    "AlignError",
    "VirtualBench",
    "align",
    "fit_spot",
    "load_model",
    "load_system",
    "read_lens",
    "render",
    "train",
]
