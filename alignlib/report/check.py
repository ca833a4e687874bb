"""What `alignlib check` says and draws: what the detectors can see of a system's misalignments."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from alignlib.arrays import Array
from alignlib.errors import AlignError
from alignlib.estimation.diagnosis import no_visible_axis
from alignlib.estimation.findings import job_forecast, reference_findings
from alignlib.estimation.observability import visibility
from alignlib.estimation.tolerance import coarse_axes, is_attainable, loosest_axes
from alignlib.optics.clearance import leaving_axes
from alignlib.optics.field import GOOD_WAVES, off_axis_error, sees_field, widest_field_deg
from alignlib.optics.harm import MOST_LOST, harm_of, light_lost, turns_too_far
from alignlib.optics.job import aims_beam, is_telescope, job_errors, job_terms, with_default_tolerance
from alignlib.optics.system import System
from alignlib.optics.wavefront import wavefront_error
from alignlib.plots.arrows import draw_views
from alignlib.plots.frames import draw_spots
from alignlib.report.adviser import WORDS
from alignlib.report.camera_advice import advisers_of, camera_report, require_usable
from alignlib.report.figures import draw_field
from alignlib.report.outcome import Goal
from alignlib.report.text import render, wrapped
from alignlib.terms.scales import START


def check_report(
    system: System, figure: Figure, defaults: set[str], field_deg: float | None
) -> Iterator[str]:
    """The text, piece by piece, since some take long. `figure` is drawn on along the way.

    `defaults` holds the keys that the system file leaves out. The layout and a camera position are given
    even for a camera that is then refused.
    """
    advisers = advisers_of(system)
    own_report = advisers[-1][0].own_report
    has_maps = sees_field(system) and not own_report
    spots = [] if has_maps or own_report else [view for adviser, view in advisers if adviser.shows_spot]
    heights = [7.4, 3.2, 3.2] if has_maps else [7.4] + [2.8] * len(spots)
    figure.set_size_inches(9, sum(heights))
    grid = figure.add_gridspec(len(heights), height_ratios=heights)
    layout, *rows = (figure.add_subfigure(grid[row]) for row in range(len(heights)))
    draw_views(layout, system)
    yield wrapped(WORDS.opening(system)).lstrip()
    if not own_report:
        yield from map(wrapped, camera_report(system))
        require_usable(system)
    for row, view in zip(rows, spots, strict=False):
        draw_spots(row.subplots(1, 3), view)
        row.suptitle(f"Simulated spots on {view.camera.label}", size=10)
    if not system.axes:
        raise AlignError(f"{system.name}: there is nothing to align; give an element `moves`")
    if own_report:
        yield wrapped(own_report(system))
        return

    for view in spots:
        yield wrapped(WORDS.spot_leaves(system, view.camera, leaving_axes(view)))
    for adviser, view in advisers:
        yield wrapped(adviser.warnings(system, view))
    rules = (adviser.tolerance_rule for adviser, _ in advisers)
    yield _forecast(system, defaults, field_deg, next(filter(None, rules), "")) + "\n"
    yield wrapped(advisers[0][0].additions(system))
    if has_maps:
        covariances = {
            "at a typical start": np.diag((START.typical * system.half_ranges) ** 2),
            "after a typical run in a lab": visibility(system, "lab").covariance,
        }
        for row, when in zip(rows, covariances, strict=True):
            draw_field(row, system, 0 * system.half_ranges, covariances[when])
            row.suptitle(f"What misalignment adds over the field {when} (simulated)", size=10)


def _forecast(system: System, defaults: set[str], field_deg: float | None, tolerance_rule: str) -> str:
    """What an alignment will leave, and what that rests on. `tolerance_rule` is an `Adviser`'s."""
    best, lab, goal, ranges = visibility(system), visibility(system, "lab"), Goal(system), system.half_ranges
    field = field_deg or widest_field_deg(system)
    is_imager = field_deg is not None or not aims_beam(system)

    def image_errors(states: Array) -> Array:
        """In waves RMS, on the axis and off it."""
        waves = np.median([wavefront_error(system, states), off_axis_error(system, states, field)], axis=1)
        if not np.isfinite(waves).all():
            raise AlignError(f"{system.name}: rays are lost {field:.2g} deg off axis; reduce --field-deg")
        return waves

    def harms(combination: Array) -> dict[str, Any]:
        half, lost = combination[None] / 2, light_lost(system, combination)
        errors = {term: values[0] for term, values in job_errors(system, half).items()}
        return {
            "combination": system.named(2 * half),
            "beam": aims_beam(system)
            and {term: errors[term] for term in job_terms(system) if term != "out of round (%)"},
            "turns_beam": turns_too_far(system, errors["angle (µrad)"]),
            "spoils_beam": errors["wavefront (waves)"] > GOOD_WAVES,
            "image": image_errors(half) if is_imager else None,
            "lost": lost > MOST_LOST and lost,
            "matters": harm_of(system, combination),
        }

    run: dict[str, Any] = {}  # what a run leaves, if one would move at all
    if not no_visible_axis(system):
        hidden = lab.invisible / ranges
        visible = np.eye(len(ranges)) - hidden.T @ hidden
        variances, directions = np.linalg.eigh(
            visible @ (lab.covariance / np.outer(ranges, ranges)) @ visible
        )
        run = {"weakest": system.named(directions[None, :, -1] * ranges), "left": variances[-1] ** 0.5}
        if goal.limits or goal.is_over_field or aims_beam(system):
            run["job"] = job_forecast(system, "lab"), job_forecast(system, "rough")
        if is_imager:
            unit = np.random.default_rng(0).standard_normal((100, len(ranges)))
            run["image"] = image_errors(unit @ np.linalg.cholesky(lab.covariance).T)
    return render(
        "forecast.txt",
        system=system,
        goal=goal,
        defaults=defaults,
        has_default_goal=with_default_tolerance(system) != system,
        tolerance_rule=tolerance_rule,
        is_telescope=is_telescope(system),
        lab=lab.sigma,
        best=best.sigma,
        hidden_shares=np.linalg.norm(best.invisible / ranges, axis=0),
        caveats=reference_findings(system),
        coarse=coarse_axes(system, system.move_noise),
        loose=[] if is_attainable(system) else loosest_axes(system, lab.sigma),
        invisible=list(map(harms, lab.invisible)),
        run=run,
        field=field,
        is_field_given=field_deg is not None,
        good_waves=GOOD_WAVES,
    )
