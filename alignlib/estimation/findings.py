"""What a run reports of the bench, in numbers and in words."""

import numpy as np
import xarray as xr

from alignlib.arrays import Array, significant
from alignlib.estimation.advice import advise
from alignlib.estimation.observability import describe, visibility
from alignlib.estimation.posterior import Posterior
from alignlib.estimation.tolerance import chance_aligned, draws, pivots_of
from alignlib.optics.field import sees_field
from alignlib.optics.flaws import flaw_names, flaw_unit
from alignlib.optics.job import job_errors, job_terms, with_default_tolerance, worded
from alignlib.optics.system import System
from alignlib.sensors.choice import sensor_of


def found_variables(system: System, posterior: Posterior) -> xr.Dataset:
    """The misalignment at the start and the end, and the bench's flaws, gains and scales."""
    history = posterior.history
    (start, at_start), (end, at_end) = _beliefs(posterior)
    (names, flaws, flaw_sigma), (gains, gain_sigma) = _flaws(system, posterior), posterior.gains()
    job = _job_change(system, posterior)
    by_axis = {
        "start_estimate": start,
        "start_sigma": posterior.sigma(history.first),
        "end_estimate": end,
        "end_sigma": posterior.sigma(),
        "remaining_move": advise(system, posterior).move,
        "gain": gains,
        "gain_sigma": gain_sigma,
        "backlash": posterior.term("backlash")[0],
    }
    return xr.Dataset(
        {name: ("axis", values) for name, values in by_axis.items()}
        | {
            "confidence": ((), chance_aligned(system, end, at_end, posterior.flaws)),
            "job_error": (("term", "when"), list(job.values())),
            "flaw_estimate": ("flaw", flaws),
            "flaw_sigma": ("flaw", flaw_sigma),
            "scale": ("kind", list(posterior.fit.scales.values())),
            "outlier": ("frame", posterior.outliers[history.first :]),
        }
        | (_covariances(at_start, at_end) if sees_field(system) else {})
        | _extra_terms(posterior),
        {
            "flaw": names,
            "flaw_unit": ("flaw", [flaw_unit(n) for n in names]),
            "term": list(job),
            "when": ["start", "end"],
            "kind": [scale.name for scale in posterior.fit.scales],
        },
    )


def summary(system: System, posterior: Posterior) -> str:
    """Sentences on the misalignment before and after, what was left alone, and the pivots and beam found."""
    was, now = (
        rms_in_words(system, state**2 + np.diag(covariance)) for state, covariance in _beliefs(posterior)
    )
    words = f"The RMS misalignment was {was}, and is now about {now}."
    if with_default_tolerance(system).has_job_tolerance or sees_field(system):
        job = _job_change(system, posterior)
        was, now = (", ".join(worded(term, job[term][when]) for term in job) for when in (0, 1))
        words += (
            f" {'The worst of the field' if sees_field(system) else 'The beam'} before: {was}. After: {now}."
        )
    if unseen := describe(system, *visibility(system).invisible):
        words += f" Invisible, and so left alone: {unseen}."
    return words + found_flaws(system, posterior)


def found_flaws(system: System, posterior: Posterior) -> str:
    """A sentence on the pivots and aberrations that are clearly there, after a space; or nothing."""
    clear = [
        f"{name} {value:+.2g} {flaw_unit(name)}"
        for name, value, sigma in zip(*_flaws(system, posterior), strict=True)
        if abs(value) > max(4 * sigma, {"mm": 2, "rad": 0.05}.get(flaw_unit(name), np.inf))
        and (".pivot" in name or name.startswith("beam."))
    ]
    return f" Found beyond the system file: {', '.join(clear)}." * bool(clear)


def reference_warning(system: System) -> str:
    """What a result owes to a reference pixel that was not measured; nothing if it was."""
    remedy = "Measure it with `alignlib reference`."
    if system.has_meter:  # which has the last word
        return ""
    if system.reference == "unknown" and sensor_of(system).best_case.reference != "unknown":
        return f"The reference pixel is unknown, so the spot's place was not used. {remedy}"
    if system.reference != "assumed":
        return ""
    costs = visibility(system).per_pixel
    shares = costs / system.half_ranges
    listed = ", ".join(
        f"{cost:.2g}° on {axis}" if is_tilt else f"{1000 * cost:.2g} µm on {axis}"
        for axis, cost, share, is_tilt in zip(system.axes, costs, shares, system.is_tilt, strict=True)
        if share > shares.max() / 20
    )
    return (
        "The sensor's middle stands for the reference pixel, and the error bars rest on that. "
        f"Each pixel of error costs {listed or 'nothing'}. {remedy}"
    )


def _flaws(system: System, posterior: Posterior) -> tuple[list[str], Array, Array]:
    """The names of the optical flaws that were estimated, their estimates and their standard deviations."""
    unknowns, fit = posterior.unknowns, posterior.fit
    names = [flaw_names(system)[index] for index in unknowns.flaw_indices]
    return names, fit.theta[unknowns.flaw_columns], fit.sigma[unknowns.flaw_columns]


def _covariances(at_start: Array, at_end: Array) -> dict[str, tuple[tuple[str, ...], Array]]:
    """Maps of the field need these, since errors of shift and tilt largely cancel in an image."""
    dimensions = "axis", "other_axis"
    return {"start_covariance": (dimensions, at_start), "end_covariance": (dimensions, at_end)}


def _extra_terms(posterior: Posterior) -> dict[str, tuple[tuple[str, ...], Array]]:
    """The estimates of a user's own terms, their standard deviations and their covariances."""
    found: dict[str, tuple[tuple[str, ...], Array]] = {}
    for name in (term.name for term in posterior.unknowns.model.extra_terms):
        rows, columns = f"{name}_unknown", f"{name}_other"
        own = np.eye(len(posterior.fit.theta))[posterior.unknowns.blocks[name]]
        found[f"{name}_estimate"], found[f"{name}_sigma"] = (((rows,), each) for each in posterior.term(name))
        found[f"{name}_covariance"] = (rows, columns), posterior.fit.covariance_of(own)
    return found


def _beliefs(posterior: Posterior) -> list[tuple[Array, Array]]:
    """The state and its covariance, at the start and at the end."""
    return [posterior.state(posterior.history.first), posterior.state()]


def _job_change(system: System, posterior: Posterior) -> dict[str, Array]:
    """The RMS that the misalignment gives to each of the job's terms, at the start and at the end."""
    states = np.vstack([draws(system, *belief, 40) for belief in _beliefs(posterior)])
    errors = job_errors(system, states, pivots_of(system, posterior.flaws), job_terms(system))
    return {term: np.sqrt((values.reshape(2, -1) ** 2).mean(axis=1)) for term, values in errors.items()}


def rms_in_words(system: System, squares: Array) -> str:
    """The root of the mean of `squares` (axes,) over the shifts, and over the tilts."""
    shifts, tilts = squares[~system.is_tilt], squares[system.is_tilt]
    parts = [f"{significant(1000 * shifts.mean() ** 0.5):g} µm"] if shifts.size else []
    return " and ".join(parts + ([f"{tilts.mean() ** 0.5:.2g}°"] if tilts.size else []))
