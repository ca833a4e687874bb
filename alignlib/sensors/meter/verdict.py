"""What a run or an estimate with a power meter says at its end."""

import numpy as np
import xarray as xr

from alignlib.arrays import Array
from alignlib.estimation.diagnosis import shortfall
from alignlib.estimation.observability import visibility
from alignlib.estimation.stopping import CONFIDENCE
from alignlib.optics.coupling import best_gap, log_power
from alignlib.optics.job import job_limits
from alignlib.optics.system import System
from alignlib.sensors.meter.fit import PowerFit
from alignlib.verdict import Finding, Status, Verdict

_TOUCHING = 0.01  # of a gap. If that is best, the beam only spreads, and has no focus ahead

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
    # Outliers that leave large errors behind may be the very readings that show the model to be wrong.
    if not power.is_sound or (power.fit.problem.outliers and power.has_large_errors):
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


def focus_findings(system: System) -> list[Finding]:
    """For the fiber or each pinhole, if the system file puts it so far from the focus that the job fails."""
    view, findings = system.views[-1], []
    names = {
        index: each.name
        for index, each in enumerate(view.elements)
        if index and all(surface.is_flat and not surface.mirror for surface in each.surfaces)
    }
    if view.elements and view.camera.mode_field_um:
        names[len(view.elements)] = "the meter"
    power = np.exp(log_power(view, np.zeros((1, len(view.axes)))))[0]
    for index, name in names.items():
        gap, better, best = best_gap(view, index)
        if power < job_limits(system)["coupling"] * best and better > _TOUCHING * gap:
            findings.append(
                Finding("fiber out of focus", name=name, power=power, best=best, gap=gap, better=better)
            )
    return findings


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
