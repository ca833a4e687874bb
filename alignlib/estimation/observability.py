"""What the cameras can see of each axis: a linear analysis of a typical run."""

from dataclasses import astuple, dataclass, replace
from functools import cache, partial

import numpy as np

from alignlib.arrays import Array
from alignlib.estimation.history import History
from alignlib.estimation.probes import best_probe
from alignlib.estimation.problem import Problem
from alignlib.estimation.smoother import Fit, fitted, standard_deviations
from alignlib.estimation.stopping import is_worth_a_stop
from alignlib.estimation.unknowns import BenchModel
from alignlib.optics.field import judged_views
from alignlib.optics.harm import harm_of
from alignlib.optics.job import with_default_tolerance
from alignlib.optics.paraxial import spot_radius_mm
from alignlib.optics.system import System
from alignlib.optics.wavefront import sample_wavefront, weighted_points
from alignlib.runtime.chunk_store import kept
from alignlib.runtime.progress import counted
from alignlib.sensors.choice import sensor_of
from alignlib.sensors.sensor import Sensor
from alignlib.terms.scales import START

_MOST_FRAMES = 16
# A real run goes on while its tolerance is in doubt. But the tolerance depends on this analysis, so here each
# probe is judged as it would be in a run of this many stops, which is typical of those that need patience.
_PATIENT_STOPS = 10
_INERT_RADIANS = 2 * np.pi / 100  # RMS over a half range; less, with the spot still, counts as no change
_INVISIBLE = 0.5  # a combination is invisible if a run leaves more than this share of its uncertainty
_FAINT = 0.3  # with more than this share left, its 95% interval is wider than the default tolerance


@dataclass(frozen=True)
class Visibility:
    """The outcome to expect of an alignment, in mm and degrees."""

    covariance: Array  # (axes, axes) of the final state, with the last move's noise
    invisible: Array  # (combinations, axes); each is one half range long, and they are orthogonal in ranges
    per_pixel: Array  # (axes,) the error that one pixel of error in the reference leaves, in its worst way
    frames: int  # of such a run, with the one that checks it

    @property
    def sigma(self) -> Array:
        return standard_deviations(self.covariance)


def visibility(system: System, bench: str = "rough") -> Visibility:
    """What well-chosen probes and a move home achieve on a `bench` that is "rough" or an ordinary "lab".

    A combination is invisible only if the optics hide it: a quiet bench with a known reference cannot see it.
    A star's place can never be known.
    """
    sensor = sensor_of(system)
    forecast = sensor.parts[-1].forecast()
    if forecast is None:
        return _visibility(sensor, bench)
    errors, unseen = forecast
    invisible = as_combinations(system, unseen / system.half_ranges)
    frames = 2 * (len(errors) - len(unseen)) + 5  # one to each side in every direction that shows
    return Visibility(
        errors.T @ errors + np.diag(system.move_noise**2), invisible, 0 * system.half_ranges, frames
    )


@cache
def _visibility(sensor: Sensor, bench: str) -> Visibility:
    keys = str([type(part) for part in sensor.parts]), sensor.system.to_json(), bench
    return Visibility(*kept(lambda: astuple(_analysed(sensor, bench)), "visibility", *keys))


def _analysed(sensor: Sensor, bench: str) -> Visibility:
    system, known = sensor.system, sensor.best_case
    spread = START.typical * system.half_ranges
    fit = _typical_run(sensor, bench)
    inert, frames = _inert(system, known.reference != "unknown") * spread, len(fit.problem.history) + 1
    covariance = fit.state(-1)[1] + inert.T @ inert
    final = covariance + np.diag(system.move_noise**2)
    if system.reference == "unknown" != known.reference or bench != "rough":
        return replace(visibility(known), covariance=final, frames=frames)

    left, directions = np.linalg.eigh(covariance / np.outer(spread, spread))
    combinations, shares = as_combinations(system, directions.T[::-1]), np.sqrt(left.clip(0))[::-1]
    is_invisible = [_is_invisible(system, *each) for each in zip(combinations, shares, strict=True)]
    # The regression of the state on the error of the reference pixel, if the sensor has such a term.
    unknowns = fit.problem.unknowns
    block = unknowns.blocks.get("reference", slice(0))
    per_pixel = fit.covariance_with(unknowns.to_states[-1])[block].T / fit.prior[block] ** 2
    return Visibility(final, combinations[is_invisible], np.linalg.norm(per_pixel, axis=1), frames)


def _is_invisible(system: System, combination: Array, share_left: float) -> bool:
    """Where every axis is judged, a faint and harmless combination would keep any run from aligning."""
    is_faint = share_left > _FAINT and not with_default_tolerance(system).has_job_tolerance
    return share_left > _INVISIBLE or (is_faint and not harm_of(system, combination))


def visible_part(system: System, states: Array) -> Array:
    """`states` (..., axes) less their invisible combinations."""
    invisible = visibility(system).invisible
    return states - states / system.half_ranges**2 @ invisible.T @ invisible


def visible_projection(system: System) -> Array:
    """The matrix (axes, axes) that takes a row of states to its visible part."""
    return visible_part(system, np.eye(len(system.axes)))


def as_combinations(system: System, directions: Array) -> Array:
    """Unit `directions` (n, axes) in half ranges, in mm and degrees, each with its largest part positive."""
    signs = np.sign([row[abs(row).argmax()] for row in directions])
    return signs[:, None] * directions * system.half_ranges


def _typical_run(sensor: Sensor, bench: str) -> Fit:
    """The fit after a run's probes, on a bench that happens to be aligned and flawless."""
    model, rng, ranges = BenchModel(sensor), np.random.default_rng(0), sensor.system.half_ranges
    # By the end of a run, the slow model has removed about all but a fiftieth of the quick one's error.
    noise = np.hypot(sensor.typical_noise(), sensor.typical_model_error / 50)
    history, move = History.empty(len(ranges), len(sensor.names)), 0 * ranges
    scales = {
        each: each.quiet if bench == "rough" and each.quiet else size for each, size in model.typical.items()
    }

    def move_to(here: Array, places: Array) -> Array:
        return np.nan_to_num(places * ranges - here)

    for count in counted(range(1, _MOST_FRAMES), "probe"):
        here = history.moves.sum(axis=0) + move
        reading = sensor.predict(sensor.points(here[None]))
        history = history.then(move, reading[0], np.hypot(noise, sensor.noise_at(reading)[0]), count == 1)
        problem = Problem.of(model, history)
        fit = fitted(problem, 0 * problem.unknowns.sigma, scales)
        move, left = best_probe(fit, partial(move_to, here), np.eye(len(ranges)), rng)
        if count > 3 and not is_worth_a_stop(left, _PATIENT_STOPS):
            break
    return fit


def _inert(system: System, place_counts: bool) -> Array:
    """Unit combinations (n, axes), in half ranges, that change neither the wavefront nor the spot's place."""
    axes, (beam_xy, share) = len(system.axes), weighted_points(system)
    places = np.eye(axes + 1, axes, -1) * system.half_ranges  # alignment, and the end of each axis
    nudged = places[:, None, None] + 1e-3 * np.array([1, -1])[:, None, None] * np.diag(system.half_ranges)
    states = nudged.reshape(-1, axes)
    waves = {view.camera: sample_wavefront(view, states, beam_xy) for view in system.views}
    # Large cells see a small share of the spot's width.
    least_mm = [
        view.camera.pixel_mm if view.camera.takes_images else spot_radius_mm(view) / 10
        for view in system.views
    ]
    landings = [
        place_counts * wave.rays.position[..., 0] / mm
        for wave, mm in zip(waves.values(), least_mm, strict=True)
    ]
    corners = [sample_wavefront(view, states, beam_xy) for view in judged_views(system)[1:]]
    phases = np.hstack([wave.phase * np.sqrt(share) for wave in (waves[system.camera], *corners)])
    seen = np.hstack([phases, *landings]).reshape(*nudged.shape[:3], -1)
    change = np.nan_to_num(seen[:, 0] - seen[:, 1]) / 2e-3
    directions = np.linalg.svd(np.hstack(change), full_matrices=False)[0].T
    of_phases, of_landings = np.dsplit(change, [phases.shape[1]])
    radians, pixels = (
        np.linalg.norm(directions @ each, axis=2).max(axis=0) for each in (of_phases, of_landings)
    )
    return directions[(radians < _INERT_RADIANS) & (pixels < 1)]
