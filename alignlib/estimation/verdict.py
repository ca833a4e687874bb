"""The verdicts: on a bench that is not sound, and on a sound one that has been brought home."""

from dataclasses import replace
from functools import partial

import numpy as np

from alignlib.arrays import Array
from alignlib.estimation.findings import summary
from alignlib.estimation.observability import describe, visibility, visible_part
from alignlib.estimation.posterior import Posterior
from alignlib.estimation.smoother import Fit
from alignlib.estimation.stopping import CONFIDENCE
from alignlib.estimation.tolerance import coarse_axes, loosest_axes
from alignlib.method import Status, Verdict
from alignlib.optics.harm import harm_of
from alignlib.optics.job import with_default_tolerance
from alignlib.optics.system import System

# A stage with under this gain, of either sign, is called stuck. One that errs by over a factor of 2 has a
# wrong scale. The estimator copes with anything between.
_STUCK, _MISSCALED = 0.3, 2.0
_LARGE = 1.3  # spreads above a scale's typical size, which one bench in ten exceeds

MISMATCH = Verdict(
    Status.MODEL_MISMATCH,
    "The frames contradict the model, and no single stuck or reversed axis explains them. Check the system "
    "file (gaps, pixel size, stage noise), the axes' order and scale, and that each frame follows its move.",
)


def diagnose(system: System, posterior: Posterior) -> Verdict | None:
    """What is wrong with the bench, if anything is."""
    fault, (gains, sigma) = posterior.fault, posterior.gains()
    is_misread = fault.misreading and posterior.fit.is_consistent
    if not is_misread and (objection := objection_to(posterior.fit)):
        return Verdict(Status.MODEL_MISMATCH, objection)
    if not posterior.fit.is_consistent:
        return MISMATCH
    if fault.misreading:
        verdict = fault.misreading.verdict()
    elif _faulty(gains, sigma)[1].sum() > max(1, len(gains) / 2):
        remedy = "check the camera's trigger and the stages' power"
        verdict = Verdict(Status.FROZEN_FRAME, f"No move changes the frame: {remedy}.")
    elif len(fault.axes) <= 1 and (named := name_faulty_axis(system, gains, sigma)):
        verdict = named
    else:
        return (
            MISMATCH if gains.min() < _STUCK or _faulty(gains, sigma)[0][gains > _MISSCALED].any() else None
        )
    frame = fault.onset - posterior.history.first + 1
    return replace(verdict, message=verdict.message + f" It shows from frame {frame} on." * (frame > 2))


def objection_to(fit: Fit) -> str:
    """The sensor's, if it holds both on the bench as the system file has it and at an estimate that fits."""
    problem = fit.problem
    objection = partial(problem.model.sensor.objection_to, problem.history.readings[problem.seen])
    words = objection(problem.points(0 * fit.theta))
    return objection(problem.points(fit.theta)) if words and fit.is_consistent else words


def blindness(system: System) -> Verdict | None:
    """The verdict on a system with no visible axis."""
    if len(visibility(system).invisible) < len(system.axes):
        return None
    return Verdict(
        Status.UNDETERMINED,
        "No axis of this system changes the frames or the power enough to be measured, so it cannot be "
        "aligned. `alignlib check` says what can be seen.",
    )


def _unseen_harm(system: System) -> Verdict | None:
    """The verdict on a bench that is aligned as far as can be seen, if what cannot be seen matters."""
    for combination in visibility(system).invisible:
        if harm := harm_of(system, combination):
            return Verdict(
                Status.UNDETERMINED,
                f"All that the frames show is aligned, but none can show {describe(system, combination)}, "
                f"which may {harm}. Set that by other means, or see `alignlib check` for a second camera.",
            )
    return None


def _unseen_focus(system: System, posterior: Posterior) -> Verdict | None:
    """Likewise, if a focus axis has a tolerance of its own, which an unseen tilt may break."""
    is_unsure = 2 * np.sqrt(posterior.pivot_variance) > with_default_tolerance(system).axis_tolerances
    if not is_unsure.any():
        return None
    return Verdict(
        Status.UNDETERMINED,
        f"The beam is in focus, but no frame can tell {system.axes[is_unsure.argmax()]} from a tilt about an "
        "unknown pivot. Leave the tilts out of `moves`, or set a tolerance on the wavefront instead.",
    )


def conclude(
    system: System, posterior: Posterior, is_aligned: bool, past_limits: Array, frames_left: int, remark: str
) -> Verdict:
    """The verdict on a sound bench. Alignment lies `past_limits` (axes,) out of reach."""
    verdict = _outcome(system, posterior, is_aligned, past_limits, frames_left)
    return replace(verdict, message=f"{verdict.message} {summary(system, posterior)} {remark}".strip())


def _outcome(
    system: System, posterior: Posterior, is_aligned: bool, past_limits: Array, frames_left: int
) -> Verdict:
    (end, covariance), start = posterior.state(), posterior.state(posterior.history.first)[0]
    sigma, noise = np.sqrt(np.diag(covariance)), posterior.slip
    before, after = np.linalg.norm(visible_part(system, np.array([start, end])) / system.half_ranges, axis=1)
    coarse = tuple(coarse_axes(system, noise))
    if is_aligned and not (coarse and after > before):
        judged = "The beam" if with_default_tolerance(system).has_job_tolerance else "Every visible axis"
        message = f"{judged} is within its tolerance, with {CONFIDENCE:.0%} confidence."
        return _unseen_harm(system) or _unseen_focus(system, posterior) or Verdict(Status.ALIGNED, message)
    if (past_limits > np.maximum(noise, sigma)).any():
        name = system.axes[np.argmax(past_limits / noise)]
        message = f"Alignment lies past the limit of {name}: reseat its mount."
        return Verdict(Status.TRAVEL_LIMIT, message, (name,))
    if coarse:
        message = (
            f"One move of {', '.join(coarse)} errs by too much for the tolerance. Use finer stages, give "
            "their true noise under [stages], or widen [tolerance]."
        )
        return Verdict(Status.STAGES_TOO_COARSE, message, coarse)
    scales = posterior.fit.scales.items()
    causes = "".join(
        f" {each.if_large}" for each, size in scales if each.if_large and each.excess(size) > _LARGE
    )
    if not frames_left:
        message = "The frames ran out before they showed alignment: raise max_frames."
        return Verdict(Status.OUT_OF_FRAMES, message + causes)
    names = ", ".join(loosest_axes(system, np.hypot(end, sigma)))
    message = (
        f"The bench is at the best estimate, but the frames cannot vouch for {names}. Average more "
        "exposures, look for fringes, dust or a dim spot, or widen [tolerance]."
    )
    return Verdict(Status.UNCERTAIN, message + causes)


def name_faulty_axis(system: System, gains: Array, sigma: Array) -> Verdict | None:
    """The axis that is most clearly stuck, reversed or out of scale, if there is one."""
    clear, stuck, backwards = _faulty(gains, sigma)
    for faulty, status, remedy in (
        (stuck, Status.STUCK_AXIS, "its cable, its power and the end of its travel"),
        (backwards, Status.REVERSED_AXIS, "its sign"),
        (
            clear & ((gains < 1 / _MISSCALED) | (gains > _MISSCALED)),
            Status.WRONG_SCALE,
            "its scale and lever arm",
        ),
    ):
        if faulty.any():
            axis = int(np.argmax(np.where(faulty, np.abs(gains - 1) / sigma, 0)))
            name = system.axes[axis]
            message = f"{name} moves {gains[axis]:.2f} times as far as told: check {remedy}."
            return Verdict(status, message, (name,))
    return None


def _faulty(gains: Array, sigma: Array) -> tuple[Array, Array, Array]:
    """Which gains differ from 1 by over 4σ, and of those which are stuck and which reversed."""
    clear = np.abs(gains - 1) > 4 * sigma
    return clear, clear & (np.abs(gains) < _STUCK), clear & (gains <= -_STUCK)
