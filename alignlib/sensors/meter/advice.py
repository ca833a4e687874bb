"""What a power meter can do."""

import numpy as np

from alignlib.estimation.tolerance import coarse_axes
from alignlib.optics.coupling import coupling, log_power, peak_of, peak_state
from alignlib.optics.system import System
from alignlib.report.adviser import WORDS, Adviser
from alignlib.report.messages import sentence
from alignlib.report.outcome import Goal
from alignlib.sensors.meter.verdict import focus_findings

_FINDABLE = 2e4  # the range's volume, in widths of the peak, that some forty readings can search


def report(system: System) -> str:
    view, ranges = system.views[-1], system.half_ranges
    peak = peak_of(view)
    best, is_in_range = (
        np.exp(log_power(view, 0 * ranges[None]))[0],
        all(abs(peak_state(view)) <= 0.99 * ranges),
    )
    words = WORDS.meter_peak(best, is_in_range, system.named(peak.flat), len(peak.widths))
    words += "".join(f"\n\nWarning: {sentence(each)}\n\n" for each in focus_findings(system))
    if not len(peak.widths):
        return words
    for width, power in zip(peak.widths, coupling(system, peak.widths), strict=True):
        shares = abs(width / ranges)
        words += WORDS.meter_width(system, width, np.flatnonzero(shares > shares.max() / 20), power)
    sides = np.linalg.svd(peak.in_widths(np.diag(ranges)), compute_uv=False)
    is_findable = np.maximum(sides, 4).prod() <= _FINDABLE
    return words + WORDS.meter_run(system, Goal(system), is_findable, coarse_axes(system, system.move_noise))


ON_METER = Adviser(own_report=report)
