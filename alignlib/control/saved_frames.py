"""What camera frames that someone else has chosen say of the bench, and of the move to make."""

from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr

from alignlib.arrays import Array
from alignlib.control.run import advice_variables
from alignlib.control.screening import rejection_verdict
from alignlib.estimation.advice import advise, still_hidden, undetermined
from alignlib.estimation.findings import found_flaws
from alignlib.estimation.observability import visible_projection
from alignlib.estimation.posterior import Posterior
from alignlib.estimation.probes import best_probe
from alignlib.estimation.table_slips import find_table_slip
from alignlib.estimation.tracker import Tracker
from alignlib.estimation.unknowns import BenchModel
from alignlib.estimation.verdict import MISMATCH, diagnose, no_visible_axis, objection_to
from alignlib.method import Step
from alignlib.optics.system import System
from alignlib.runtime.progress import counted
from alignlib.sensors.choice import sensor_of
from alignlib.terms.scales import SLIP
from alignlib.verdict import Finding, Status, Verdict

_WILD = 3.1  # spreads above a scale's typical size, which one sound bench in 1000 exceeds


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

    verdict = verdict or _contradiction(system, posterior)
    if verdict:
        verdict = verdict.plus(Finding("untrusted"), *remarks)
    else:
        verdict = no_visible_axis(system) or _determinacy(system, posterior).plus(
            *remarks, found_flaws(posterior)
        )
    stops, correction, state = range(len(steps)), found["remaining_move"].values, posterior.state()[0]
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
    return verdict, found.assign(**advice, undetermined=(("untold", "axis"), undetermined(system, posterior)))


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


def _contradiction(system: System, posterior: Posterior) -> Verdict | None:
    """A run would probe a doubt until it was settled. Here a bench that is too odd is itself the finding.

    The slip is left out, since a system file's default for it is often too small.
    """
    scales = posterior.fit.scales.items()
    is_wild = any(
        each.can_hide_a_fault and each != SLIP and each.excess(size) > _WILD for each, size in scales
    )
    doubt = diagnose(system, posterior)
    if not (doubt or is_wild) or objection_to(posterior.fit):
        return doubt
    if is_wild or doubt == MISMATCH:
        doubt = Status.MODEL_MISMATCH.because("unrelated readings")
    return find_table_slip(posterior.unknowns.model, posterior.history) or doubt


def _determinacy(system: System, posterior: Posterior) -> Verdict:
    """The verdict on frames that fit the model."""
    untold, hidden = (
        system.named(undetermined(system, posterior)),
        system.named(still_hidden(system, posterior)),
    )
    verdict = (
        Status.UNDETERMINED.because("untold", untold=untold)
        if untold
        else Status.ESTIMATED.because("determined")
    )
    if hidden:
        verdict = verdict.plus(Finding("hidden", unseen=hidden))
    if unchecked := advise(system, posterior).unchecked:
        verdict = verdict.plus(Finding("unchecked orientation", unchecked=unchecked))
    return verdict
