"""The part of `alignlib check` that says what an alignment will leave, and what that rests on."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from alignlib.arrays import Array
from alignlib.errors import AlignError
from alignlib.estimation.findings import reference_findings
from alignlib.estimation.forecast import job_forecast
from alignlib.estimation.observability import visibility
from alignlib.estimation.tolerance import coarse_axes, is_attainable, loosest_axes
from alignlib.estimation.verdict import no_visible_axis
from alignlib.optics.field import GOOD_WAVES, off_axis_error, sees_field, widest_field_deg
from alignlib.optics.focus import has_sharp_focus
from alignlib.optics.harm import MOST_LOST, harm_of, light_lost, turns_too_far
from alignlib.optics.job import (
    aims_beam,
    is_telescope,
    job_errors,
    job_terms,
    with_default_tolerance,
)
from alignlib.optics.system import System
from alignlib.optics.wavefront import wavefront_error
from alignlib.report.messages import combinations_in_words, job_in_words, sentence
from alignlib.report.tolerance import tolerance_in_words

MARK = "*"  # on a figure that rests on a default


def axis_table(system: System, defaults: set[str]) -> str:
    """`defaults` holds the keys that the system file leaves out."""
    quiet, lab, table = visibility(system), visibility(system, "lab"), {}
    headings = ("half range", "move noise", "tolerance", "left in lab", "at best")
    tolerances = with_default_tolerance(system).axis_tolerances
    rows = np.column_stack([system.half_ranges, system.move_noise, tolerances, lab.sigma, quiet.sigma])
    hidden = np.linalg.norm(quiet.invisible / system.half_ranges, axis=0)
    for axis, is_tilt, values, share in zip(system.axes, system.is_tilt, rows, hidden, strict=True):
        _, noise, tolerance, sigma, _ = values
        if share > 0.1:
            words = "not at all" if share > 0.99 else "only together with other axes"
        else:
            words = "well: the stage sets the limit" if sigma < 2 * noise else "the camera sets the limit"
        is_noise_default = f"stages.{'tilt_noise_deg' if is_tilt else 'shift_noise_mm'}" in defaults
        is_tolerance_default = np.isfinite(tolerance) and axis not in dict(system.tolerances)
        marks = False, is_noise_default, is_tolerance_default, defaults, defaults
        cells = (
            _amount(value, is_tilt) + (MARK if mark else " ")
            for value, mark in zip(values, marks, strict=True)
        )
        table[axis] = *cells, words
    return str(pd.DataFrame.from_dict(table, "index", columns=[*headings, "seen"]).to_string(col_space=11))


def tolerance_report(system: System, defaults: set[str]) -> Iterator[str]:
    yield (
        "What is left is 1 sigma, on simulated benches: one with an ordinary lab's beam, air and mounts, and "
        "at best one with a clean beam and still air."
    )
    judged = with_default_tolerance(system)
    if judged.has_job_tolerance:
        yield f"{tolerance_in_words(system)}{MARK * (judged != system)}."
    if judged != system:
        rule = (
            "a twentieth of a wave"
            if is_telescope(system)
            else "a fifth of what the ranges can do to the beam"
        )
        rule = "what the air does to the beam" if system.sees_star else rule
        rule = "the spot's radius and a quarter of the Rayleigh range" if has_sharp_focus(system) else rule
        defaults = defaults | {f"[tolerance], which is then {rule}"}
    elif not system.has_job_tolerance and len(system.tolerances) < len(system.axes):
        defaults = defaults | {"[tolerance], which is then a fifth of each half range"}
    if defaults:
        yield f"{MARK} rests on a default. The system file does not set {', '.join(sorted(defaults))}."
    if "camera.reference_pixel" in defaults and system.reference != "unknown":
        yield (
            "These figures suppose that you will give the reference pixel. Until then, a real bench's run "
            "cannot use the spot's place."
        )
    if warning := " ".join(map(sentence, reference_findings(system))):
        yield warning
    lab = visibility(system, "lab")
    if coarse := coarse_axes(system, system.move_noise):
        yield (
            f"Warning: the stages are too coarse on {', '.join(coarse)}. One move errs by too much for the "
            "tolerance, so a run can align only by luck. Give their true noise under [stages]."
        )
    elif not is_attainable(system):
        loosest = ", ".join(loosest_axes(system, lab.sigma))
        yield (
            f"Warning: in an ordinary lab the frames may not vouch for {loosest}, and a run then ends as "
            '"uncertain". Average more exposures, or widen [tolerance].'
        )


def image_report(system: System, defaults: set[str], field_deg: float | None) -> Iterator[str]:
    seen, ranges = visibility(system, "lab"), system.half_ranges
    field, mark = field_deg or widest_field_deg(system), MARK * bool(defaults)

    is_imager = field_deg is not None or not aims_beam(system)

    def cost(states: Array, mark: str = "") -> str:
        on, off = np.median(wavefront_error(system, states)), np.median(off_axis_error(system, states, field))
        if not np.isfinite(on + off):
            raise AlignError(f"{system.name}: rays are lost {field:.2g} deg off axis; reduce --field-deg")
        if on > GOOD_WAVES:
            verdict = "that matters to the image"
        else:
            verdict = "that matters off axis only" if off > GOOD_WAVES else "that does not harm the image"
        return f"{on:.3f}{mark} waves RMS on axis and {off:.3f}{mark} at {field:.2g} deg off axis: {verdict}"

    for combination in seen.invisible:
        half = combination[None] / 2
        harms = [_harm_to_beam(system, half)] if aims_beam(system) else []
        harms += [cost(half)] if is_imager else []
        words = f"Half that much adds {'; and '.join(harms)}."
        if (lost := light_lost(system, combination)) > MOST_LOST:
            words = f"That much blocks {lost:.0%} of the light, which matters."
        if harm_of(system, combination):
            words += ' So a run ends as "undetermined" at best.'
        unseen = combinations_in_words(system.named(combination[None]))
        yield f"Invisible: {unseen}. Alignment leaves this alone. {words}"
    if no_visible_axis(system):
        yield "Warning: no axis is visible, so `alignlib align` will refuse to move."
        return
    if not len(seen.invisible):
        yield "No combination of axes is invisible."
    visible = np.eye(len(ranges)) - (seen.invisible / ranges).T @ (seen.invisible / ranges)
    variances, directions = np.linalg.eigh(visible @ (seen.covariance / np.outer(ranges, ranges)) @ visible)
    weakest, left = (
        combinations_in_words(system.named(directions[None, :, -1] * ranges)),
        variances[-1] ** 0.5,
    )
    yield f"The hardest combination to set is {weakest}: {left:.1%}{mark} of that is left."
    if with_default_tolerance(system).has_job_tolerance or aims_beam(system) or sees_field(system):
        where = " at the worst point of the field" * sees_field(system)
        lab, best = (_listed(job_forecast(system, bench), mark) for bench in ("lab", "rough"))
        yield f"A run in a lab leaves{where}, as an RMS: {lab}. At best it leaves: {best}."
    if not is_imager:
        return
    unit = np.random.default_rng(0).standard_normal((100, len(ranges)))
    yield f"A typical run's misalignment adds {cost(unit @ np.linalg.cholesky(seen.covariance).T, mark)}."
    yield f"An image counts as harmed past {GOOD_WAVES:g} waves RMS from the nominal design's, tilt apart."
    if field_deg is None and not sees_field(system):
        yield "The off-axis field is the sensor's edge by default; --field-deg sets another."


def _harm_to_beam(system: System, state: Array) -> str:
    """What one `state` (1, axes) does to a beam whose pointing is the aim."""
    errors = job_errors(system, state)
    added = {term: float(errors[term][0]) for term in job_terms(system) if term != "out of round (%)"}
    if turns_too_far(system, errors["angle (µrad)"][0]):
        return f"{_listed(added)}: that matters, since the beam's pointing is the job"
    is_harmed = errors["wavefront (waves)"][0] > GOOD_WAVES
    return f"{_listed(added)}: that {'matters to' if is_harmed else 'does not harm'} the beam"


def _listed(errors: dict[str, float], mark: str = "") -> str:
    """Such as "pointing 41 um, angle 60 urad"."""
    return job_in_words(errors, mark).replace("µ", "u")


def _amount(value: float, is_tilt: bool) -> str:
    if not np.isfinite(value):
        return "none"
    if is_tilt:
        return f"{value:.2g} deg"
    return f"{value:.2g} mm" if value >= 0.0995 else f"{1000 * value:.2g} um"
