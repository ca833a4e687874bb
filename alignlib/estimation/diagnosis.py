"""The verdicts: on a bench that is not sound, and on a sound one that has been brought home."""

import numpy as np

from alignlib.arrays import Array
from alignlib.estimation.estimator import Solution
from alignlib.estimation.observability import visible_part
from alignlib.estimation.tolerance import CONFIDENCE, coarse_axes, loosest_axes
from alignlib.method import Verdict
from alignlib.optics.job import with_default_tolerance
from alignlib.optics.system import System

_FLIPS = {(True, False): "left to right", (False, True): "top to bottom", (True, True): "both ways"}

MISMATCH = Verdict(
    "model mismatch",
    "The frames contradict the model, and no single stuck or reversed axis explains them. Check the system "
    "file (gaps, pixel size, stage noise), the axes' order and scale, and that each frame follows its move.",
)


def diagnose(system: System, solution: Solution) -> Verdict | None:
    """What is wrong with the bench, if anything is."""
    fault, (gains, sigma) = solution.fault, solution.gains()
    if not solution.fits:
        return MISMATCH
    if any(fault.mirrored):
        way = _FLIPS[fault.mirrored]
        which = " and ".join(system.cameras[index].label for index in fault.cameras)
        verdict = Verdict(
            "flipped camera", f"The image is flipped {way}: correct the orientation of {which}."
        )
    elif _faulty(gains, sigma)[1].sum() > max(1, len(gains) / 2):
        remedy = "check the camera's trigger and the stages' power"
        verdict = Verdict("frozen frame", f"No move changes the frame: {remedy}.")
    elif len(fault.axes) <= 1 and (named := name_faulty_axis(system, gains, sigma)):
        verdict = named
    else:
        return MISMATCH if gains.min() < 0.3 or _faulty(gains, sigma)[0][gains > 2].any() else None
    frame = fault.onset - solution.fit.problem.history.first + 1
    return Verdict(verdict.status, verdict.message + f" It shows from frame {frame} on." * (frame > 2))


def conclude(
    system: System, solution: Solution, is_aligned: bool, past_limits: Array, frames_left: int
) -> tuple[str, str]:
    """A sound bench's status, and a sentence on it. Alignment lies `past_limits` (axes,) out of reach."""
    (end, covariance), start = solution.state(), solution.state(solution.fit.problem.history.first)[0]
    sigma, noise = np.sqrt(np.diag(covariance)), solution.fit.scales["slip"] * system.move_noise
    before, after = np.linalg.norm(visible_part(system, np.array([start, end])) / system.half_ranges, axis=1)
    coarse = ", ".join(coarse_axes(system, noise))
    if is_aligned and not (coarse and after > before):
        judged = "The beam" if with_default_tolerance(system).has_job_tolerance else "Every visible axis"
        return "aligned", f"{judged} is within its tolerance, with {CONFIDENCE:.0%} confidence."
    if (past_limits > np.maximum(noise, sigma)).any():
        name = system.axes[np.argmax(past_limits / noise)]
        return f"travel limit on {name}", f"Alignment lies past the limit of {name}: reseat its mount."
    if coarse:
        return f"stages too coarse on {coarse}", (
            f"One move of {coarse} errs by too much for the tolerance. Use finer stages, give their true "
            "noise under [stages], or widen [tolerance]."
        )
    if not frames_left:
        return "out of frames", "The frames ran out before they showed alignment: raise max_frames."
    names = ", ".join(loosest_axes(system, np.hypot(end, sigma)))
    return "uncertain", (
        f"The bench is at the best estimate, but the frames cannot vouch for {names}. Average more "
        "exposures, look for fringes, dust or a dim spot, or widen [tolerance]."
    )


def name_faulty_axis(system: System, gains: Array, sigma: Array) -> Verdict | None:
    """The axis that is most clearly stuck, reversed or out of scale, if there is one."""
    clear, stuck, backwards = _faulty(gains, sigma)
    for faulty, status, remedy in (
        (stuck, "stuck axis", "its cable, its power and the end of its travel"),
        (backwards, "reversed axis", "its sign"),
        (clear & ((gains < 0.5) | (gains > 2)), "wrong scale on", "its scale and lever arm"),
    ):
        if faulty.any():
            axis = int(np.argmax(np.where(faulty, np.abs(gains - 1) / sigma, 0)))
            name = system.axes[axis]
            return Verdict(
                f"{status} {name}", f"{name} moves {gains[axis]:.2f} times as far as told: check {remedy}."
            )
    return None


def _faulty(gains: Array, sigma: Array) -> tuple[Array, Array, Array]:
    """Which gains clearly differ from 1, and of those which are stuck and which reversed."""
    clear = np.abs(gains - 1) > 4 * sigma
    return clear, clear & (np.abs(gains) < 0.3), clear & (gains <= -0.3)
