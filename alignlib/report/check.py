"""What `alignlib check` says and draws: what the detectors can see of a system's misalignments."""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from alignlib.errors import AlignError
from alignlib.estimation.observability import visibility
from alignlib.optics.clearance import leaving_axes
from alignlib.optics.field import sees_field
from alignlib.optics.system import System
from alignlib.plots.arrows import draw_views
from alignlib.plots.frames import draw_spots
from alignlib.report.camera_advice import advisers_of, camera_report, require_usable
from alignlib.report.figures import draw_field
from alignlib.report.forecast import forecast
from alignlib.report.text import wrapped
from alignlib.sensors.adviser import WORDS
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
    layout, *rows = map(figure.add_subfigure, figure.add_gridspec(len(heights), height_ratios=heights))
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
    yield forecast(system, defaults, field_deg, max(adviser.tolerance_rule for adviser, _ in advisers)) + "\n"
    yield wrapped(advisers[0][0].additions(system))
    if has_maps:
        covariances = {
            "at a typical start": np.diag((START.typical * system.half_ranges) ** 2),
            "after a typical run in a lab": visibility(system, "lab").covariance,
        }
        for row, when in zip(rows, covariances, strict=True):
            draw_field(row, system, 0 * system.half_ranges, covariances[when])
            row.suptitle(f"What misalignment adds over the field {when} (simulated)", size=10)
