"""What a run or an estimate with a power meter says at its end."""

import numpy as np
import xarray as xr

from alignlib.arrays import Array
from alignlib.estimation.diagnosis import shortfall
from alignlib.estimation.observability import visibility
from alignlib.estimation.stopping import CONFIDENCE
from alignlib.optics.job import job_limits
from alignlib.optics.system import System
from alignlib.sensors.meter.fit import PowerFit
from alignlib.verdict import Finding, Status, Verdict

NO_LIGHT = Status.NO_SPOT.because("no light")
POWER_MISMATCH = Status.MODEL_MISMATCH.because("power mismatch")
DECIBELS = Status.BAD_READING.because("decibels")


def share_of_peak(power: PowerFit) -> Finding:
    return Finding("share", share=power.shares.mean(), sigma=power.shares.std())


def judge(
    system: System, power: PowerFit, is_brightest: bool, frames_left: int, is_past_limits: Array
) -> Verdict:
    """Of a run whose last reading `is_brightest`, or nearly.

    The peak lies out of reach on the axes that are `is_past_limits`.
    """
    if not power.is_sound:
        return POWER_MISMATCH
    least, unseen = job_limits(system)["coupling"], system.named(visibility(system).invisible)
    if is_brightest and power.places >= power.fewest_places and _chance_coupled(system, power) >= CONFIDENCE:
        verdict = Status.ALIGNED.because("coupled", least=least, confidence=CONFIDENCE)
    else:
        unsure = Status.UNCERTAIN.because("unsure of peak", least=least)
        verdict = shortfall(system, is_past_limits, system.move_noise, frames_left) or unsure
    return verdict.plus(share_of_peak(power), Finding("flat directions", unseen=unseen) if unseen else None)


def with_expectation(view: System, verdict: Verdict, power: float) -> Verdict:
    """Only the power that the user expects can tell the best peak from a ghost's, or a ring's."""
    expected = view.camera.expected_power
    if verdict.cause != Status.ALIGNED:
        return verdict
    if not expected:
        return verdict.plus(Finding("another peak"))
    share = power / expected
    return (
        verdict
        if share >= job_limits(view)["coupling"]
        else Status.UNCERTAIN.because("low peak", share=share)
    )


def power_variables(system: System, power: PowerFit | None) -> xr.Dataset:
    found = xr.Dataset({"invisible": (("combination", "axis"), visibility(system).invisible)})
    if power is None or not power.is_sound:
        return found.assign(coupling=np.nan, coupling_sigma=np.nan)
    shares = power.shares
    return found.assign(
        coupling=shares.mean(), coupling_sigma=shares.std(), confidence=_chance_coupled(system, power)
    )


def _chance_coupled(system: System, power: PowerFit) -> float:
    return float((power.least_shares >= job_limits(system)["coupling"]).mean())
