from .fitted import predict_moments as predict_moments
from .gaussian import fit_gaussians as fit_gaussians
from .locate import Patch as Patch
from .subframe import resample as resample
