"""What a run reports of the bench: its findings and the variables of its dataset, and a forecast."""

from typing import Any

import numpy as np
import xarray as xr

from alignlib.arrays import Array
from alignlib.estimation.observability import visibility
from alignlib.estimation.posterior import Posterior
from alignlib.estimation.tolerance import draws, pivots_of
from alignlib.optics.field import sees_field
from alignlib.optics.flaws import ROUGH, flaw_unit, flaw_vector
from alignlib.optics.job import job_errors, job_terms, with_default_tolerance
from alignlib.optics.system import System
from alignlib.sensors.choice import sensor_of
from alignlib.verdict import Finding

_NOTABLE = {"mm": 2, "rad": 0.05}  # the least pivot and aberration that are worth a finding
_FORECAST_DRAWS = 300


def found_variables(posterior: Posterior) -> xr.Dataset:
    """The misalignment at the start and the end, and the bench's flaws, gains and scales."""
    first, (gains, gain_sigma) = posterior.history.first, posterior.gains()
    job, (names, flaws, flaw_sigma) = _job_change(posterior), posterior.estimated_flaws()
    found: dict[str, Any] = {}
    for when, stop in ("start", first), ("end", -1):
        state, covariance = posterior.state(stop)
        found |= {f"{when}_estimate": ("axis", state), f"{when}_sigma": ("axis", posterior.sigma(stop))}
        if sees_field(posterior.system):  # its maps need these, since errors of shift and tilt cancel there
            found[f"{when}_covariance"] = ("axis", "other_axis"), covariance
    for name in (term.name for term in posterior.unknowns.model.extra_terms):
        rows, own = f"{name}_unknown", np.eye(len(posterior.fit.theta))[posterior.unknowns.blocks[name]]
        found[f"{name}_estimate"], found[f"{name}_sigma"] = ((rows, each) for each in posterior.term(name))
        found[f"{name}_covariance"] = (rows, f"{name}_other"), posterior.fit.covariance_of(own)
    found |= {
        "remaining_move": ("axis", posterior.advice[0]),
        "gain": ("axis", gains),
        "gain_sigma": ("axis", gain_sigma),
        "backlash": ("axis", posterior.term("backlash")[0]),
        "confidence": posterior.confidence,
        "job_error": (("term", "when"), list(job.values())),
        "flaw_estimate": ("flaw", flaws),
        "flaw_sigma": ("flaw", flaw_sigma),
        "scale": ("kind", list(posterior.fit.scales.values())),
        "outlier": ("frame", posterior.outliers[first:]),
    }
    coordinates = {
        "flaw": names,
        "flaw_unit": ("flaw", [flaw_unit(name) for name in names]),
        "term": list(job),
        "when": ["start", "end"],
        "kind": [scale.name for scale in posterior.fit.scales],
    }
    return xr.Dataset(found, coordinates)


def summary(posterior: Posterior) -> list[Finding | None]:
    """The misalignment before and after, what was left alone, and the pivots and the beam that were found."""
    system = posterior.system
    before, after = (system.rms(state**2 + np.diag(covariance)) for state, covariance in _ends(posterior))
    findings = [Finding("misalignment", before=before, after=after)]
    if with_default_tolerance(system).has_job_tolerance or sees_field(system):
        job = _job_change(posterior)
        before, after = ({term: job[term][when] for term in job} for when in (0, 1))
        findings.append(
            Finding("field errors" if sees_field(system) else "beam errors", before=before, after=after)
        )
    unseen = system.named(visibility(system).invisible)
    if unseen:
        findings.append(Finding("invisible", unseen=unseen))
    return [*findings, found_flaws(posterior)]


def found_flaws(posterior: Posterior) -> Finding | None:
    """The pivots and aberrations that are clearly there."""
    clear = [
        (name, value, flaw_unit(name))
        for name, value, sigma in zip(*posterior.estimated_flaws(), strict=True)
        if abs(value) > max(4 * sigma, _NOTABLE.get(flaw_unit(name), np.inf))
        and (".pivot" in name or name.startswith("beam."))
    ]
    return Finding("flaws", flaws=clear) if clear else None


def reference_findings(system: System) -> list[Finding]:
    """What a result owes to a reference pixel that was not measured."""
    if system.reference == "unknown" and sensor_of(system).best_case.reference != "unknown":
        return [Finding("reference unknown")]
    if system.reference != "assumed":
        return []
    per_pixel = visibility(system).per_pixel
    shares = per_pixel / system.half_ranges
    costs = {system.axes[axis]: per_pixel[axis] for axis in np.flatnonzero(shares > shares.max() / 20)}
    return [Finding("reference assumed"), *([Finding("reference costs", costs=costs)] if costs else [])]


def job_forecast(system: System, bench: str = "lab") -> dict[str, float]:
    """The RMS of the job's terms after a run on a "lab" or a "rough" `bench`, with a beam's flaws."""
    seen, sizes = visibility(system, bench), flaw_vector(system, {} if sees_field(system) else ROUGH)
    flaws = sizes * np.random.default_rng(1).standard_normal((_FORECAST_DRAWS, len(sizes)))
    states = draws(system, 0.0, seen.covariance, _FORECAST_DRAWS)
    errors = job_errors(system, states, flaws, job_terms(system))
    return {term: float(np.sqrt(np.mean(values**2))) for term, values in errors.items()}


def _ends(posterior: Posterior) -> list[tuple[Array, Array]]:
    """The state and its covariance, at the start and at the end."""
    return [posterior.state(posterior.history.first), posterior.state()]


def _job_change(posterior: Posterior) -> dict[str, Array]:
    """The RMS that the misalignment gives to each of the job's terms, at the start and at the end."""
    system = posterior.system
    states = np.vstack([draws(system, *belief, 40) for belief in _ends(posterior)])
    errors = job_errors(system, states, pivots_of(system, posterior.flaws), job_terms(system))
    return {term: np.sqrt((values.reshape(2, -1) ** 2).mean(axis=1)) for term, values in errors.items()}
