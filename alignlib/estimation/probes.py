"""Choose the next probe for the information that it gives."""

from collections.abc import Callable

import numpy as np

from alignlib.arrays import Array
from alignlib.estimation.ray_model import ray_model
from alignlib.estimation.smoother import Fit
from alignlib.optics.system import System
from alignlib.sensing.donut import blindness
from alignlib.sensing.moments import NAMES, POSITION, SIZE, by_camera

WORTHWHILE = 0.09  # the share of the final variance that one more probe must save
_CANDIDATES, _ROUNDS = 40, 2
_LEVELS = (-1.0, 0.0, 1.0, np.nan)  # NaN holds an axis still, which adds no noise


def best_probe(
    fit: Fit, move_to: Callable[[Array], Array], visible: Array, rng: np.random.Generator
) -> tuple[Array, float]:
    """The move that leaves the least error after going home, and the share of that error that it saves.

    `move_to` turns places in the probing box, from -1 to 1, into allowed moves. `visible` (axes, axes)
    takes a state to the part of it that counts.
    """
    is_tilt = fit.problem.system.is_tilt
    places = rng.choice([-1.0, -1.0, 0.0, 1.0, 1.0], (_CANDIDATES, len(visible)))
    places[::2, ~is_tilt] = np.nan
    places[1:8:2] *= 0.3  # in case every corner loses the spot
    tried: dict[bytes, float] = {}
    for _ in range(_ROUNDS + 1):
        moves, chosen = np.unique(move_to(places), axis=0, return_index=True)
        if new := [move for move in moves if move.tobytes() not in tried]:
            errors = final_errors(fit, np.array(new), visible)
            tried.update(zip(map(np.ndarray.tobytes, new), errors, strict=True))
        errors = np.array([tried[move.tobytes()] for move in moves])
        best = places[chosen[errors.argmin()]]
        places = np.vstack([best, *(np.where(np.eye(len(best)), level, best) for level in _LEVELS)])
    if not np.isfinite(errors.min()):
        return move_to(np.zeros(len(visible))), 1.0
    return moves[errors.argmin()], float(1 - errors.min())


def final_errors(fit: Fit, moves: Array, visible: Array) -> Array:
    """The variance left by each of `moves` (n, axes), a frame and the move home, as a mean over the axes.

    Each axis's is a share of the variance that going home now would leave.
    """
    problem, theta, scales = fit.problem, fit.theta, fit.scales
    system, unknowns, axes = problem.system, problem.unknowns, len(visible)
    gains, here, to_here = unknowns.blocks["gains"], unknowns.states(theta)[-1], unknowns.to_states[-1]
    with_home, last_move = fit.covariance @ to_here.T, (scales["slip"] * system.move_noise) ** 2
    weight = visible / (np.diag(visible.T @ to_here @ with_home @ visible) + last_move) @ visible.T / axes

    points = unknowns.points(here + moves * (1 + theta[gains]), theta)
    moments, slopes = map(np.nan_to_num, ray_model(system).with_slopes(points, unknowns.variables))
    on_axes = slopes[..., :axes]
    reading = on_axes @ to_here + unknowns.added(moments)
    reading[..., unknowns.blocks["flaws"]] = slopes[..., axes:]
    reading[..., gains] += on_axes * moves[:, None]
    leaks = unknowns.blocks["leaks"]
    reading[..., leaks] += (on_axes[..., None] * (moves / system.half_ranges)[:, None, None]).reshape(
        *slopes.shape[:2], -1
    )
    turn = (np.sign(moves) - unknowns.direction[-1]) * (moves != 0) / 2
    reading[..., unknowns.blocks["backlash"]] -= on_axes * turn[:, None]
    reading[..., unknowns.blocks["slack"]] += (
        on_axes * ((moves != 0) & (unknowns.direction[-1] == 0))[:, None]
    )
    slip = (last_move * (moves != 0))[:, None]

    frames = fit.noise.reshape(2 * (problem.seen.sum(), moments.shape[1]))
    typical = 0 if system.sees_star else (len(frames) - 1) // 2  # a star near focus has an untypical noise
    noise = sorted(np.einsum("kikj->kij", frames), key=np.trace)[typical]
    noise = noise + seeing_noise(system, moments)[:, None] ** 2 * np.eye(len(noise))
    spread = (reading.reshape(-1, len(theta)) @ fit.covariance).reshape(reading.shape)
    innovation = spread @ reading.mT + on_axes * slip @ on_axes.mT + noise
    shared = reading @ with_home + on_axes * slip
    learnt = (np.linalg.solve(innovation, shared) * (shared @ weight)).sum(axis=(1, 2))
    errors = 1 - learnt + slip[:, 0] @ np.diag(weight)

    doubt = np.sqrt(np.einsum("nii->ni", innovation - noise).clip(0))
    return np.where(_stays_on_sensors(fit, moments, doubt), errors, np.inf)


def seeing_noise(system: System, moments: Array) -> Array:
    """What a star's seeing adds to the noise of `moments` (..., cameras x NAMES)."""
    sizes = np.moveaxis(by_camera(moments)[..., SIZE], -1, 0)
    noise = [blindness(view, size) for view, size in zip(system.views, sizes, strict=True)]
    return np.stack(noise, axis=-1).repeat(len(NAMES), axis=-1)


def search_place(system: System, share: Array, camera: int = 0, held: Array | None = None) -> Array:
    """The least displacement (axes,) that moves a camera's spot by a `share` (x, y) of its sensor.

    It stays where it is on each camera that `held` (cameras,) marks.
    """
    model, pixels = ray_model(system), np.zeros((len(system.cameras), 2))
    pixels[camera] = share * system.cameras[camera].shape[::-1]
    counted = (np.arange(len(pixels)) == camera) | (False if held is None else held)
    slopes = by_camera(model.with_slopes(model.origin, np.arange(len(system.axes)))[1][0].T)
    slopes = slopes[:, counted, POSITION].reshape(len(slopes), -1).T * system.half_ranges
    return np.linalg.lstsq(slopes, pixels[counted].ravel(), rcond=0.01)[0] * system.half_ranges


def _stays_on_sensors(fit: Fit, moments: Array, doubt: Array) -> Array:
    """True for each row of `moments` whose spots are clear of the edges, given their 1σ `doubt`."""
    problem, is_clear = fit.problem, np.ones(len(moments), bool)
    # A spot's place is reckoned from the last one seen, which holds whatever the reference pixel is.
    spots, doubts = by_camera(moments + np.nan_to_num(fit.last_offset)), by_camera(doubt)
    for index, camera in enumerate(problem.system.cameras):
        place, size = spots[:, index, POSITION] + camera.axis_xy, by_camera(moments)[:, index, [SIZE]]
        sides = np.array(camera.shape[::-1])
        margin = np.minimum(6 * size, 0.4 * sides) + 2 * doubts[:, index, POSITION] * (
            camera.reference != "unknown"
        )
        is_inside = (place > margin) & (place < sides - margin)
        is_free = camera.reference == "unknown" and problem.system.sees_star  # the telescope points anew
        is_clear &= ((is_inside | is_free) & (size > 0)).all(axis=1)
    return is_clear
