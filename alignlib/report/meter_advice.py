"""The part of `alignlib check` that says what a power meter can do."""

from collections.abc import Iterator

import numpy as np

from alignlib.errors import AlignError
from alignlib.estimation.tolerance import coarse_axes
from alignlib.optics.coupling import coupling, log_power, peak_of, peak_state
from alignlib.optics.system import System
from alignlib.report.messages import combinations_in_words
from alignlib.report.tolerance import tolerance_in_words

_FINDABLE = 2e4  # the range's volume, in widths of the peak, that some forty readings can search


def meter_report(system: System) -> Iterator[str]:
    if not system.axes:
        raise AlignError(f"{system.name}: there is nothing to align; give an element `moves`")
    view = system.views[-1]
    peak, best = peak_of(view), float(np.exp(log_power(view, 0 * system.half_ranges[None])[0]))
    yield f"At best the meter gets {best:.0%} of the light, with no aberration and no reflections."
    if (abs(peak_state(view)) > 0.99 * system.half_ranges).any():
        yield "Warning: the focus lies outside the range of shift_z. Check the gaps ahead of the meter."
    if len(peak.flat):
        yield f"Invisible: {combinations_in_words(system.named(peak.flat))}. Alignment leaves this alone."
    if not len(peak.widths):
        yield "Warning: no axis changes the power, so `alignlib align` will refuse to move."
        return
    for width in peak.widths:
        amounts = zip(width, system.is_tilt, system.axes, abs(width / system.half_ranges), strict=True)
        largest = abs(width / system.half_ranges).max()
        listed = (
            f"{a:+.2g}{' deg' if t else ' mm'} {name}" for a, t, name, size in amounts if size > largest / 20
        )
        yield f"The power falls to {coupling(system, width[None])[0]:.0%} after the move {' '.join(listed)}."
    yield f"{tolerance_in_words(system)}."
    sides = np.linalg.svd(peak.in_widths(np.diag(system.half_ranges)), compute_uv=False)
    if system.without_meter:
        yield "The cameras align the bench first, and the meter then finds the peak."
    elif np.maximum(sides, 4).prod() > _FINDABLE:
        yield "Warning: the ranges are too wide to search for first light. Find it by hand, or add a camera."
    if coarse := coarse_axes(system, system.move_noise):
        yield (
            f"Warning: the stages are too coarse on {', '.join(coarse)}. One move can lose the peak, so a "
            "run can align only by luck. Give their true noise under [stages]."
        )
