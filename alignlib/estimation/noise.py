"""What differs from frame to frame: jitter, air, and the sensor's fringes as the spot moves over them."""

import numpy as np

from alignlib.arrays import Array
from alignlib.estimation.ray_model import ray_model
from alignlib.optics.system import System
from alignlib.sensing.moments import NAMES, POSITION


def noise_factors(system: System, exposures: Array) -> dict[str, Array]:
    """For each kind of noise, G (readings, n) such that its covariance is its scale² times G Gᵀ."""
    model, averaged = ray_model(system), np.diag(exposures**-0.5)
    return {
        "jitter": np.kron(averaged, np.kron(np.eye(len(model.sizes)), np.eye(len(NAMES))[:, POSITION])),
        "air": np.kron(averaged, model.air),
        "scatter": np.diag(np.tile(model.sizes.repeat(len(NAMES)), len(exposures))),
    }
