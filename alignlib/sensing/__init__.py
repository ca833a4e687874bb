"""From frames to numbers: finding, fitting and describing a spot."""

from functools import partial

from alignlib._moved import look_up
from alignlib.sensing.gaussian import fit_gaussians
from alignlib.sensing.locate import Patch
from alignlib.sensing.moments import predict_moments
from alignlib.sensing.subframe import resample

__all__ = ["Patch", "fit_gaussians", "predict_moments", "resample"]

__getattr__ = partial(look_up, "sensing", "sensors")  # for `measure_moments` and `patch_of`
