"""Naming a stage that is stuck, reversed or out of scale, from its gain, however that was found."""

import numpy as np

from alignlib.arrays import Array
from alignlib.optics.system import System
from alignlib.verdict import Status, Verdict

# A stage with under this gain, of either sign, is called stuck. One that errs by over a factor of 2 has a
# wrong scale. The estimator copes with anything between.
STUCK, MISSCALED = 0.3, 2.0


def is_clearly_off(gains: Array, sigma: Array) -> Array:
    """(axes,) True for a gain that differs from 1 by over 4σ."""
    return np.abs(gains - 1) > 4 * sigma


def name_faulty_axis(system: System, gains: Array, sigma: Array) -> Verdict | None:
    """The axis that is most clearly at fault, if there is one. `gains` and their 1σ are (axes,)."""
    signs = {
        Status.STUCK_AXIS: np.abs(gains) < STUCK,
        Status.REVERSED_AXIS: gains <= -STUCK,
        Status.WRONG_SCALE: (gains < 1 / MISSCALED) | (gains > MISSCALED),
    }
    for status, has_sign in signs.items():
        is_faulty = has_sign & is_clearly_off(gains, sigma)
        if is_faulty.any():
            axis = np.argmax(np.where(is_faulty, np.abs(gains - 1) / sigma, 0))
            return status.because(status, axes=[system.axes[axis]], gain=gains[axis])
    return None
