"""Align an optical system from camera frames alone."""

from alignlib.bench.bench_file import open_bench
from alignlib.bench.virtual import VirtualBench
from alignlib.control.loop import align
from alignlib.errors import AlignError
from alignlib.optics.diffraction import render
from alignlib.optics.system_file import load_system
from alignlib.optics.zemax import read_lens
from alignlib.sensing.frame_file import read_frame
from alignlib.sensing.model import load_model
from alignlib.sensing.spot import fit_spot
from alignlib.sensing.training import train
from alignlib.study.logged_run import Watch, align_logged
from alignlib.study.recorded_run import load_run

__all__ = [
    "AlignError",
    "VirtualBench",
    "Watch",
    "align",
    "align_logged",
    "fit_spot",
    "load_model",
    "load_run",
    "load_system",
    "open_bench",
    "read_frame",
    "read_lens",
    "render",
    "train",
]
