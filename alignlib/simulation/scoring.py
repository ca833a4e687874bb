"""Whether a true state is aligned. It is written apart from the estimator's verdict, which it checks."""

import numpy as np

from alignlib.arrays import Array
from alignlib.estimation.observability import visibility
from alignlib.optics.coupling import coupling
from alignlib.optics.field import GOOD_WAVES, distortion, worst_wavefront_error
from alignlib.optics.flaws import flaw_kind, flaw_names
from alignlib.optics.job import angle_urad, circularity, pointing_mm, with_default_tolerance
from alignlib.optics.system import System


def is_truly_aligned(system: System, state: Array, flaws: Array) -> bool:
    """Whether `state` (axes,) meets every tolerance, on a bench with these true `flaws`.

    A method may leave alone what it calls invisible, but only if rays show that this does the image no harm.
    """
    invisible = visibility(system).invisible / system.half_ranges
    left_alone = invisible.T @ invisible @ (state / system.half_ranges) * system.half_ranges
    visible = state
    if len(invisible) and worst_wavefront_error(system, left_alone[None])[0] <= GOOD_WAVES:
        visible = state - left_alone

    # No axis can mend the beam's own flaws. Only a wrong pivot counts, as a focus axis can undo it.
    is_pivot = np.array([flaw_kind(name) == "pivot" for name in flaw_names(system)])
    counted, goal = flaws * is_pivot * system.can_focus, with_default_tolerance(system)
    # About such a pivot, even an unseen tilt defocuses.
    states = (state if np.any(counted) else visible)[None]
    checks = [(abs(visible) <= goal.axis_tolerances).all()]
    if goal.tolerance_waves:
        checks.append(worst_wavefront_error(goal, states, counted)[0] <= goal.tolerance_waves)
    if goal.tolerance_distortion_percent:
        checks.append(100 * distortion(goal, states, counted)[0] <= goal.tolerance_distortion_percent)
    if goal.tolerance_pointing_mm:
        checks.append(pointing_mm(goal, states, counted)[0] <= goal.tolerance_pointing_mm)
    if goal.tolerance_angle_urad:
        checks.append(angle_urad(goal, states)[0] <= goal.tolerance_angle_urad)
    if goal.tolerance_coupling:
        checks.append(coupling(goal, states)[0] >= goal.tolerance_coupling)
    if goal.tolerance_circularity:
        checks.append(circularity(goal, states, counted)[0] >= goal.tolerance_circularity)
    return all(checks)
