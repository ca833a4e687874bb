"""What a run or an estimate with a power meter says at its end."""

import numpy as np
import xarray as xr

from alignlib.arrays import Array
from alignlib.estimation.observability import describe, visibility
from alignlib.estimation.stopping import CONFIDENCE
from alignlib.estimation.tolerance import coarse_axes
from alignlib.method import Status, Verdict
from alignlib.optics.job import with_default_tolerance
from alignlib.optics.system import System
from alignlib.sensors.meter.fit import PowerFit
from alignlib.sensors.meter.sensor import FLICKER
from alignlib.terms.scales import GAINS

NO_LIGHT = Verdict(
    Status.NO_SPOT,
    "No light reached the meter. Check the laser and the meter's range, bring the beam nearer by hand, or "
    "allow more readings.",
)
LOST_LIGHT = Verdict(
    Status.NO_SPOT, "The meter lost the light, and no search found it again. Check the laser and the stages."
)
POWER_MISMATCH = Verdict(
    Status.MODEL_MISMATCH,
    "The readings contradict the model. Check that every axis moves, its sign and its scale, the system "
    "file's beam, lens and fiber, and that the laser and the meter are steady.",
)
DECIBELS = Verdict(
    Status.BAD_READING,
    "The meter reads below zero, as no power does. Switch it from dBm to watts, or give meter.unit in "
    "the bench file. If it is in watts already, zero it in the dark.",
)
_WILD = 3.0  # spreads above a scale's typical size, which one sound bench in 700 exceeds


def is_sound(power: PowerFit) -> bool:
    """Whether it fits the readings, and without wild gains or noise, behind which a fault could hide."""
    scales = power.fit.scales
    return power.fit.is_consistent and all(each.excess(scales[each]) < _WILD for each in (GAINS, FLICKER))


def share_in_words(power: PowerFit) -> str:
    return f"The last reading has {power.shares.mean():.1%} ± {power.shares.std():.1%} of this peak's power."


def judge(
    system: System, power: PowerFit, of_brightest: float, frames_left: int, is_past_limits: Array
) -> Verdict:
    """Of a run whose last reading is the share `of_brightest` of its brightest one.

    The peak lies out of reach on the axes that are `is_past_limits`.
    """
    if not is_sound(power):
        return POWER_MISMATCH
    least, words = with_default_tolerance(system).tolerance_coupling or 0, share_in_words(power)
    if unseen := describe(system, *visibility(system).invisible):
        words += f" The power does not depend on {unseen}, which was left alone."
    # No model is needed to see that an earlier reading was brighter.
    is_brightest = of_brightest > (1 + least) / 2
    is_tested = power.places >= power.fewest_places
    if is_brightest and is_tested and (power.least_shares >= least).mean() >= CONFIDENCE:
        return Verdict(Status.ALIGNED, f"{words} That is over {least:.0%}, with {CONFIDENCE:.0%} confidence.")
    if is_past_limits.any():
        name = system.axes[int(is_past_limits.argmax())]
        return Verdict(Status.TRAVEL_LIMIT, f"The peak lies past the limit of {name}. {words}", (name,))
    if coarse := tuple(coarse_axes(system, system.move_noise)):
        remedy = "Use finer stages, or give their true noise under [stages]."
        return Verdict(Status.STAGES_TOO_COARSE, f"One move can lose the peak. {remedy} {words}", coarse)
    if not frames_left:
        return Verdict(Status.OUT_OF_FRAMES, f"The readings ran out: raise max_frames. {words}")
    return Verdict(Status.UNCERTAIN, f"The readings cannot vouch for {least:.0%}. {words} {FLICKER.if_large}")


def with_expectation(view: System, verdict: Verdict, power: float) -> Verdict:
    """Only the power that the user expects can tell the best peak from a ghost's, or a ring's."""
    expected, least = view.camera.expected_power, with_default_tolerance(view).tolerance_coupling or 0
    if verdict.cause != Status.ALIGNED or (expected and power >= least * expected):
        return verdict
    if not expected:
        doubt = "Another peak may be higher: meter.expected_power in the system file would tell."
        return Verdict(Status.ALIGNED, f"{verdict.message} {doubt}")
    return Verdict(
        Status.UNCERTAIN,
        f"The bench is at a peak, but that has only {power / expected:.0%} of meter.expected_power. It may "
        "be a side peak, so look for more light by hand. Then check the focus, the laser and the unit.",
    )


def power_findings(system: System, power: PowerFit | None) -> xr.Dataset:
    found = xr.Dataset({"invisible": (("combination", "axis"), visibility(system).invisible)})
    if power is None or not is_sound(power):
        return found.assign(coupling=np.nan, coupling_sigma=np.nan)
    least = with_default_tolerance(system).tolerance_coupling or 0
    shares = power.shares
    return found.assign(
        coupling=shares.mean(), coupling_sigma=shares.std(), confidence=(power.least_shares >= least).mean()
    )
