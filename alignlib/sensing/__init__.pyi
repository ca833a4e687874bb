from .gaussian import fit_gaussians as fit_gaussians
from .locate import Patch as Patch
from .moments import predict_moments as predict_moments
from .subframe import resample as resample
