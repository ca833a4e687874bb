"""The verdicts: on a bench that is not sound, and on a sound one that has been brought home."""

from functools import partial

import numpy as np

from alignlib.arrays import Array
from alignlib.axis_faults import MISSCALED, STUCK, is_clearly_off, name_faulty_axis
from alignlib.estimation.findings import summary
from alignlib.estimation.observability import visibility, visible_part
from alignlib.estimation.posterior import Posterior
from alignlib.estimation.smoother import Fit, standard_deviations
from alignlib.estimation.stopping import CONFIDENCE
from alignlib.estimation.tolerance import coarse_axes, loosest_axes
from alignlib.optics.harm import harm_of
from alignlib.optics.job import with_default_tolerance
from alignlib.optics.system import System
from alignlib.verdict import Finding, Remark, Status, Verdict

_LARGE = 1.3  # spreads above a scale's typical size, which one bench in ten exceeds

MISMATCH = Status.MODEL_MISMATCH.because("mismatch")


def diagnose(posterior: Posterior) -> Verdict | None:
    """What is wrong with the bench, if anything is."""
    fit, fault, (gains, sigma) = posterior.fit, posterior.fault, posterior.gains()
    objection = "" if fault.misreading and fit.is_consistent else objection_to(fit)
    if objection:
        return Verdict(Status.MODEL_MISMATCH).plus(objection)
    if not fit.is_consistent:
        return MISMATCH
    is_off, named = is_clearly_off(gains, sigma), name_faulty_axis(posterior.system, gains, sigma)
    if fault.misreading:
        verdict = fault.misreading.status.because(fault.misreading.kind, cameras=fault.misreading.cameras)
    elif (abs(gains[is_off]) < STUCK).sum() > max(1, len(gains) / 2):
        verdict = Status.FROZEN_FRAME.because("no move shows")
    elif named and len(fault.axes) <= 1:
        verdict = named
    else:
        return MISMATCH if gains.min() < STUCK or (gains[is_off] > MISSCALED).any() else None
    frame = fault.onset - posterior.history.first + 1
    return verdict.plus(Finding("onset", frame=int(frame))) if frame > 2 else verdict


def objection_to(fit: Fit) -> Remark:
    """The sensor's, if it holds both on the bench as the system file has it and at an estimate that fits."""
    problem = fit.problem
    objection = partial(problem.model.sensor.objection_to, problem.history.readings[problem.seen])
    as_described = objection(problem.points(0 * fit.theta))
    return objection(problem.points(fit.theta)) if as_described and fit.is_consistent else as_described


def no_visible_axis(system: System) -> Verdict | None:
    is_blind = len(visibility(system).invisible) == len(system.axes)
    return Status.UNDETERMINED.because("no visible axis") if is_blind else None


def conclude(posterior: Posterior, is_aligned: bool, past_limits: Array, frames_left: int) -> Verdict:
    """The verdict on a sound bench. Alignment lies `past_limits` (axes,) out of reach."""
    (end, covariance), start = posterior.state(), posterior.state(posterior.history.first)[0]
    system, sigma, slip = posterior.system, standard_deviations(covariance), posterior.slip
    before, after = np.linalg.norm(visible_part(system, np.array([start, end])) / system.half_ranges, axis=1)
    if is_aligned and not (after > before and coarse_axes(system, slip)):
        verdict = _aligned_as_seen(posterior)
    else:
        clearly_past = np.where(past_limits > np.maximum(slip, sigma), past_limits / slip, 0)
        verdict = shortfall(system, clearly_past, slip, frames_left) or Status.UNCERTAIN.because(
            "loose axes", loose=loosest_axes(system, np.hypot(end, sigma))
        )
    if verdict.cause in (Status.OUT_OF_FRAMES, Status.UNCERTAIN):
        large = [each for each, size in posterior.fit.scales.items() if each.excess(size) > _LARGE]
        verdict = verdict.plus(*(Finding(f"large {scale.name}") for scale in large if scale.has_remedy))
    return verdict.plus(*summary(posterior))


def shortfall(system: System, past_limits: Array, slip: Array, frames_left: int) -> Verdict | None:
    """Why a sound bench is not aligned, if the limits, the stages or the number of frames explain it.

    `past_limits` (axes,) is positive where alignment is out of reach, and `slip` is the error of one move.
    """
    if past_limits.any():
        return Status.TRAVEL_LIMIT.because("past limit", axes=[system.axes[past_limits.argmax()]])
    coarse = coarse_axes(system, slip)
    if coarse:
        return Status.STAGES_TOO_COARSE.because("coarse stages", axes=coarse)
    return None if frames_left else Status.OUT_OF_FRAMES.because("frames ran out")


def _aligned_as_seen(posterior: Posterior) -> Verdict:
    """That is not enough if what cannot be seen would harm the beam, or break a focus axis's tolerance."""
    system = posterior.system
    for combination in visibility(system).invisible:
        harm = harm_of(system, combination)
        if harm:
            verdict = Status.UNDETERMINED.because("unseen harm", unseen=system.named(combination[None]))
            return verdict.plus(Finding(f"harm to {harm}"), Finding("other means"))
    judged = with_default_tolerance(system)
    is_unsure = 2 * np.sqrt(posterior.pivot_variance) > judged.axis_tolerances
    if is_unsure.any():
        return Status.UNDETERMINED.because("unseen focus", axis=system.axes[is_unsure.argmax()])
    kind = "beam aligned" if judged.has_job_tolerance else "axes aligned"
    return Status.ALIGNED.because(kind, confidence=CONFIDENCE)
