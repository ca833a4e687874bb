"""What a meter's readings that someone else has chosen say of the peak, and of the move to make."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from alignlib.arrays import Array
from alignlib.control.run import advice_variables
from alignlib.estimation.diagnosis import no_visible_axis
from alignlib.method import Step
from alignlib.optics.system import System
from alignlib.sensors.meter.dark import are_decibels
from alignlib.sensors.meter.fit import PowerFit
from alignlib.sensors.meter.fitting import fit_table
from alignlib.sensors.meter.probes import Climb
from alignlib.sensors.meter.run import power_in
from alignlib.sensors.meter.verdict import DECIBELS, NO_LIGHT, POWER_MISMATCH, power_variables, share_of_peak
from alignlib.verdict import Status, Verdict

_TOLD = 0.5  # widths of the peak. A direction that is known less well would cost over a tenth of the light


def assess_powers(
    system: System, steps: Sequence[Step], readings: Array, rng: np.random.Generator
) -> tuple[Verdict, xr.Dataset]:
    """Only the meter's column is used."""
    powers = np.array([np.nan if step.rejected else power_in(step.patches) for step in steps])
    found = xr.Dataset({"measurement": (("frame", "quantity"), powers[:, None])}, {"quantity": ["power"]})
    usable = powers[np.isfinite(powers)]
    if refusal := _refusal(system, usable):
        return refusal, found.merge(power_variables(system, None))

    moves = np.array([step.moved for step in steps])
    power = fit_table(system.views[-1], moves, powers)
    states, covariances = map(np.array, zip(*map(power.state, range(len(steps))), strict=True))
    # With no reading to spare, nothing has tested the model. An unusual fit takes many more.
    is_tested = power.places >= (power.fewest_places if power.is_unusual else len(power.peak.widths) + 2)
    is_placed, climb = is_tested and _places_peak(power, states), Climb(power, 0 * moves[0])
    correction = climb.home()
    if not (is_placed and power.helps(correction)):
        correction = np.zeros_like(correction)
    (left,), (effect,) = power.after(correction[None])
    advice = advice_variables(
        states,
        np.sqrt(np.einsum("kii->ki", covariances).clip(0)),
        correction,
        np.sqrt(left**2 + np.diag(power.fit.covariance_of(effect)).clip(0)),
        readings[-1] + climb.probe(rng),
    )
    if not power.is_sound:
        verdict = POWER_MISMATCH
    elif is_placed:
        verdict = Status.ESTIMATED.because("peak placed").plus(share_of_peak(power))
    else:
        verdict = Status.UNDETERMINED.because("peak not placed").plus(
            share_of_peak(power) if is_tested else None
        )
    return verdict, found.merge(power_variables(system, power if is_tested else None)).assign(advice)


def _refusal(system: System, powers: Array) -> Verdict | None:
    if not powers.size:
        return Status.BAD_READING.because("no usable reading")
    if are_decibels(powers, has_light=True):
        return DECIBELS
    return no_visible_axis(system) or (NO_LIGHT if powers.max() <= 0 else None)


def _places_peak(power: PowerFit, states: Array) -> bool:
    """Whether the readings, which were taken at `states` (n, axes), tell the peak in every direction."""
    peak = power.peak
    covariance, places = peak.in_widths(peak.in_widths(power.state()[1]).T), peak.in_widths(states)
    # Over a short span noise passes for a slope, so a peak far outside the readings is not believed.
    is_near = abs(places.mean(axis=0)) <= np.ptp(places, axis=0)
    is_told = np.linalg.eigvalsh(covariance) <= _TOLD**2
    return bool(is_near.all() and is_told.all())
