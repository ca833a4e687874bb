"""What the cameras can see of each axis: a linear analysis of a typical run."""

from dataclasses import astuple, dataclass, replace
from functools import cache, partial

import numpy as np

from alignlib.arrays import Array
from alignlib.chunk_store import kept
from alignlib.estimation.history import History
from alignlib.estimation.probes import WORTHWHILE, best_probe, seeing_noise
from alignlib.estimation.ray_model import ray_model
from alignlib.estimation.scales import TYPICAL
from alignlib.estimation.smoother import Fit, Problem
from alignlib.estimation.unknowns import REFERENCE_PX
from alignlib.optics.flaws import flaw_vector
from alignlib.optics.system import System
from alignlib.optics.wavefront import sample_wavefront, weighted_points
from alignlib.progress import counted
from alignlib.sensing.moments import typical_noise

# The scales that a run ends with on each kind of simulated bench.
_QUIET = {"pattern": 2e-4, "coma": 0.003, "pivots": 1.0, "fringes": 1e-4, "jitter": 0.02, "air": 0.001}
BENCHES = {"lab": TYPICAL, "rough": {**TYPICAL, **_QUIET, "scatter": 1e-4, "slide": 2e-4}}

_MOST_FRAMES = 16
_INERT_RADIANS = 2 * np.pi / 100  # RMS over a half range; less, with the spot still, counts as no change
_INVISIBLE = 0.5  # a combination is invisible if a run leaves more than this share of its uncertainty


@dataclass(frozen=True)
class Visibility:
    """The outcome to expect of an alignment, in mm and degrees."""

    covariance: Array  # (axes, axes) of the final state, with the last move's noise
    invisible: Array  # (combinations, axes); each is one half range long, and they are orthogonal in ranges
    per_pixel: Array  # (axes,) the error that one pixel of error in the reference leaves, in its worst way
    frames: int  # of such a run, with the one that checks it

    @property
    def sigma(self) -> Array:
        return np.sqrt(np.diag(self.covariance))


@cache
def visibility(system: System, bench: str = "rough") -> Visibility:
    """What well-chosen probes and a move home achieve on a `bench` that is "rough" or an ordinary "lab".

    A combination is invisible only if the optics hide it: a quiet bench with a known reference cannot see it.
    A star's place can never be known.
    """
    return Visibility(*kept(lambda: astuple(_analysed(system, bench)), "visibility", system.to_json(), bench))


def _analysed(system: System, bench: str) -> Visibility:
    known = system.with_cameras(*(replace(camera, reference_pixel=None) for camera in system.cameras))
    known = system if system.sees_star else known
    spread = TYPICAL["start"] * system.half_ranges
    fit = _typical_run(system, bench)
    home, frames = fit.problem.unknowns.to_states[-1], len(fit.problem.history) + 1
    inert = _inert(system) * spread
    covariance = home @ fit.covariance @ home.T + inert.T @ inert
    if system.reference == "unknown" != known.reference or bench != "rough":
        quiet = visibility(known)
        return replace(quiet, covariance=covariance + np.diag(system.move_noise**2), frames=frames)

    left, directions = np.linalg.eigh(covariance / np.outer(spread, spread))
    invisible = directions.T[left > _INVISIBLE**2][::-1]
    pull = home @ fit.covariance[:, fit.problem.unknowns.blocks["reference"]] / REFERENCE_PX**2
    return Visibility(
        covariance + np.diag(system.move_noise**2),
        as_combinations(system, invisible),
        np.linalg.norm(pull, axis=1),
        frames,
    )


def visible_part(system: System, states: Array) -> Array:
    """`states` (..., axes) less their invisible combinations."""
    invisible = visibility(system).invisible
    return states - states / system.half_ranges**2 @ invisible.T @ invisible


def visible_projection(system: System) -> Array:
    """The matrix (axes, axes) that takes a row of states to its visible part."""
    return visible_part(system, np.eye(len(system.axes)))


def as_combinations(system: System, directions: Array) -> Array:
    """Unit `directions` (n, axes) in half ranges, in mm and degrees, each with its largest part positive."""
    signs = np.sign([row[np.abs(row).argmax()] for row in directions])
    return signs[:, None] * directions * system.half_ranges


def describe(system: System, *combinations: Array) -> str:
    """Combinations of axes in words, such as "+0.71 mm A.shift_z -0.7 mm B.shift_z", parted by semicolons."""
    axes = list(zip(system.axes, system.half_ranges, system.is_tilt, strict=True))
    return "; ".join(
        " ".join(
            f"{amount:+.2g}{'°' if is_tilt else ' mm'} {name}"
            for amount, (name, half_range, is_tilt) in zip(combination, axes, strict=True)
            if abs(amount) > 0.1 * half_range
        )
        for combination in combinations
    )


def _typical_run(system: System, bench: str) -> Fit:
    """The fit after a run's probes, on a bench that happens to be aligned and flawless."""
    model, rng, ranges = ray_model(system), np.random.default_rng(0), system.half_ranges
    noise = np.hypot(np.concatenate([typical_noise(view) for view in system.views]), model.error / 50)
    history, move = History.empty(len(ranges), len(system.cameras)), 0 * ranges

    def move_to(here: Array, places: Array) -> Array:
        return np.nan_to_num(places * ranges - here)

    for count in counted(range(1, _MOST_FRAMES), "probe"):
        here = history.moves.sum(axis=0) + move
        reading = model(np.append(here, flaw_vector(system, {}))[None])[0]
        history = history.then(
            move, reading, np.hypot(noise, seeing_noise(system, reading)), knocked=count == 1
        )
        problem = Problem(system, history)
        fit = problem.fit(problem.unknowns.padded(np.zeros(0)), BENCHES[bench], 0)
        move, saving = best_probe(fit, partial(move_to, here), np.eye(len(ranges)), rng)
        if saving < WORTHWHILE and count > 3:
            break
    return fit


def _inert(system: System) -> Array:
    """Unit combinations (n, axes), in half ranges, that change neither the wavefront nor the spot's place."""
    axes, (beam_xy, share) = len(system.axes), weighted_points(system)
    states = np.eye(axes + 1, axes, -1) * system.half_ranges
    nudged = states[:, None, None] + 1e-3 * np.array([1, -1])[:, None, None] * np.diag(system.half_ranges)
    waves = {view.camera: sample_wavefront(view, nudged.reshape(-1, axes), beam_xy) for view in system.views}
    counts = not (system.sees_star and system.reference == "unknown")
    landings = [counts * wave.rays.position[..., 0] / camera.pixel_mm for camera, wave in waves.items()]
    seen = np.hstack([waves[system.camera].phase * np.sqrt(share), *landings]).reshape(*nudged.shape[:3], -1)
    change = np.nan_to_num(seen[:, 0] - seen[:, 1]) / 2e-3
    directions = np.linalg.svd(np.hstack(change), full_matrices=False)[0].T
    radians = np.linalg.norm(directions @ change[..., : len(share)], axis=2).max(axis=0)
    pixels = np.linalg.norm(directions @ change[..., len(share) :], axis=2).max(axis=0)
    return directions[(radians < _INERT_RADIANS) & (pixels < 1)]
