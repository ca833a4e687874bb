"""What camera frames that someone else has chosen say of the bench, and of the move to make."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from alignlib.arrays import Array
from alignlib.control.run import advice_variables
from alignlib.control.screening import rejection_verdict
from alignlib.estimation.diagnosis import MISMATCH, diagnose, no_visible_axis, objection_to
from alignlib.estimation.estimator import update
from alignlib.estimation.faults import CLEAR, RARITY, improbability, is_suspect
from alignlib.estimation.findings import found_flaws
from alignlib.estimation.history import History
from alignlib.estimation.observability import visible_projection
from alignlib.estimation.posterior import Posterior
from alignlib.estimation.probes import best_probe
from alignlib.estimation.smoother import Fit
from alignlib.estimation.tracker import Tracker
from alignlib.estimation.unknowns import BenchModel
from alignlib.method import Step
from alignlib.optics.system import System
from alignlib.runtime.progress import counted
from alignlib.sensors.choice import sensor_of
from alignlib.terms.scales import SLIP
from alignlib.verdict import Finding, Status, Verdict

_WILD = 3.1  # spreads above a scale's typical size, which one sound bench in 1000 exceeds

# For the search for a slip in the table of readings.
_FEWEST, _ENOUGH = 5, 12  # frames. Fewer fit almost any table, and more only cost time
_FURTHEST = 4  # half ranges from their mean, past which readings are not believable


def assess_frames(
    system: System, steps: Sequence[Step], readings: Array, rng: np.random.Generator
) -> tuple[Verdict, xr.Dataset]:
    model, unseen = BenchModel(sensor_of(system)), (None,) * len(system.cameras)
    tracker = Tracker(model, model.typical)
    beliefs = [
        tracker.add(step.moved, unseen if step.rejected else step.patches) for step in counted(steps, "frame")
    ]
    found = tracker.findings().assign(measurement=(("frame", "quantity"), [b.measurement for b in beliefs]))
    found["quantity"] = list(model.sensor.names)
    rejected, posterior = [step.rejected for step in steps], tracker.posterior
    remarks = *_unused_frames(system, steps, tracker), *tracker.remarks
    verdict = _unlike_model(tracker, rejected)
    if posterior is None:
        unusable = rejection_verdict("saturated") if "saturated" in rejected else None
        return (verdict or unusable or Status.NO_SPOT.because(model.sensor.blank)).plus(*remarks), found

    verdict = verdict or _contradiction(posterior)
    if verdict:
        verdict = verdict.plus(Finding("untrusted"), *remarks)
    else:
        verdict = no_visible_axis(system) or _determinacy(posterior).plus(*remarks, found_flaws(posterior))
    stops, correction, state = range(len(steps)), posterior.advice[0], posterior.state()[0]
    errors = posterior.sigma(), posterior.move_sigma(correction), posterior.move_home() - correction
    # The best next frame is within the half ranges about alignment.
    next_move, _ = best_probe(
        posterior.fit,
        lambda place: np.nan_to_num(place * system.half_ranges - state),
        visible_projection(system),
        rng,
    )
    advice = advice_variables(
        [posterior.state(stop)[0] for stop in stops],
        [posterior.sigma(stop) for stop in stops],
        correction,
        np.linalg.norm(errors, axis=0),
        readings[-1] + next_move,
    )
    return verdict, found.assign(**advice, undetermined=(("untold", "axis"), posterior.undetermined))


def _unused_frames(system: System, steps: Sequence[Step], tracker: Tracker) -> Iterator[Finding]:
    for number, (step, set_aside) in enumerate(zip(steps, tracker.unused, strict=True), 1):
        if step.rejected or set_aside:
            yield Finding("unused frame", frame=number, reason=step.rejected or set_aside)
        for camera, patch in zip(system.cameras, step.patches, strict=True):
            if patch is None and not step.rejected:
                yield Finding("blank camera", frame=number, camera=camera.label)


def _unlike_model(tracker: Tracker, rejected: list[str]) -> Verdict | None:
    """If half of the frames with a spot are unlike the model, the others may only seem to be like it."""
    objections = [*filter(None, tracker.objections), *[Finding("crowded")] * rejected.count("crowded")]
    with_spot = rejected.count("") + rejected.count("crowded")
    return (
        Verdict(Status.MODEL_MISMATCH).plus(objections[0]) if 0 < with_spot <= 2 * len(objections) else None
    )


def _contradiction(posterior: Posterior) -> Verdict | None:
    """A run would probe a doubt until it was settled. Here a bench that is too odd is itself the finding.

    The slip is left out, since a system file's default for it is often too small.
    """
    scales = posterior.fit.scales.items()
    is_wild = any(
        each.can_hide_a_fault and each != SLIP and each.excess(size) > _WILD for each, size in scales
    )
    doubt = diagnose(posterior)
    if not (doubt or is_suspect(posterior.fit)) or objection_to(posterior.fit):
        return doubt
    if is_wild or doubt == MISMATCH or (doubt and not posterior.is_clear):
        doubt = Status.MODEL_MISMATCH.because("unrelated readings")
    return _table_slip(posterior.unknowns.model, posterior.history) or doubt


def _determinacy(posterior: Posterior) -> Verdict:
    """The verdict on frames that fit the model."""
    vague, hidden = map(posterior.system.named, (posterior.undetermined, posterior.still_hidden))
    _, unchecked = posterior.advice
    verdict = (
        Status.UNDETERMINED.because("untold", untold=vague)
        if vague
        else Status.ESTIMATED.because("determined")
    )
    if hidden:
        verdict = verdict.plus(Finding("hidden", unseen=hidden))
    if unchecked:
        verdict = verdict.plus(Finding("unchecked orientation", unchecked=unchecked))
    return verdict


def _table_slip(model: BenchModel, history: History) -> Verdict | None:
    """A slip in the table looks like a broken bench, so one is named only if it clearly fits better.

    Its rival is the same frames with the table as it stands, on a bench that may have any one fault.
    """
    leads = {}
    for kind, frames, readings in _slips(model.system, history[:_ENOUGH]):
        if frames.seen.sum() < _FEWEST:
            continue
        if abs((readings - readings.mean(axis=0)) / model.system.half_ranges).max() > _FURTHEST:
            continue
        mended = _fit_at(model, frames, readings, seeks_faults=False)
        if not is_suspect(mended):
            rival = _fit_at(model, frames, frames.travel, seeks_faults=True)
            leads[kind] = improbability(rival) - improbability(mended) - RARITY
    best = max(leads, key=lambda kind: leads[kind], default="")
    return Status.MODEL_MISMATCH.because(best) if best and leads[best] > CLEAR else None


def _fit_at(model: BenchModel, frames: History, readings: Array, seeks_faults: bool) -> Fit:
    """That of the `frames`, if they were taken at these `readings` (frames, axes)."""
    moves = np.diff(readings - readings.mean(axis=0), axis=0, prepend=0)
    history = replace(frames, moves=moves, knocked=np.arange(len(frames)) == 0)
    first = update(model, history, model.typical, seeks_faults=False)
    return update(model, history, model.typical, first, seeks_faults).fit


def _slips(system: System, history: History) -> Iterator[tuple[str, History, Array]]:
    """Each one's kind of finding, with the frames and the readings (frames, axes) put right."""
    readings = history.travel
    if len(history) > 1:
        yield "rows early", history[:-1], readings[1:]
        yield "rows late", history[1:], readings[:-1]
    for kind, axes, factor in ("shifts' unit", ~system.is_tilt, 1000), ("tilts' unit", system.is_tilt, 60):
        if axes.any():
            yield kind, history, readings * np.where(axes, factor, 1)
