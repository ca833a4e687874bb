"""The simulated data set: which states to render, and streaming their frames in chunks."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from alignlib.arrays import Array
from alignlib.errors import require_whole
from alignlib.optics.diffraction import render_windows
from alignlib.optics.sampling import choose_sampling
from alignlib.optics.spectrum import Sampling
from alignlib.optics.system import System
from alignlib.runtime.parallel import map_chunks
from alignlib.sensing.gaussian import fit_gaussians
from alignlib.sensing.subframe import Framing, center_frames, choose_framing

FULL_SCAN = 3**8
_CHEAP_FRAME = 2.5e7  # multiplications; half as many again as the paper's frame
_CHUNK = 256  # cheap frames
_LEAST_SIDE = 16  # pixels after binning: about as few as can show the lobes of twelve modes

# The mirror images of a state, in x, in y and in the diagonal: which kinds of axis swap, and which flip.
_SWAPS = {"shift_x": "shift_y", "shift_y": "shift_x", "tilt_x": "tilt_y", "tilt_y": "tilt_x"}
_MIRRORS = (False, {"shift_x", "tilt_y"}), (False, {"shift_y", "tilt_x"}), (True, {"tilt_x", "tilt_y"})


def scan_states(system: System, most: int = FULL_SCAN, seed: int = 0) -> Array:
    """States (n, axes) with every axis at -δ, 0 or δ, its half range.

    All 3^axes of them if that is no more than `most`. Otherwise random ones, each with its seven
    mirror images, so that the modes keep the symmetry of the full scan.
    """
    count = len(system.axes)
    if 3**count <= most:
        return np.array(list(itertools.product((-1, 0, 1), repeat=count))) * system.half_ranges
    levels = np.random.default_rng(seed).integers(-1, 2, (max(1, most // 8), count))
    slots = {slot: place for place, slot in enumerate(system.axis_slots)}
    swapped = [
        slots.get((element, _SWAPS.get(kind, kind)), place) for (element, kind), place in slots.items()
    ]
    for is_diagonal, flipped in _MIRRORS:
        signs = [-1 if kind in flipped else 1 for _, kind in slots]
        image = (levels[:, swapped] if is_diagonal else levels) * signs
        levels = np.stack([levels, image], axis=1).reshape(-1, count)
    return levels * system.half_ranges


def random_states(system: System, count: int, rng: np.random.Generator) -> Array:
    """States (count, axes), uniform over the training range."""
    return rng.uniform(-system.half_ranges, system.half_ranges, (count, len(system.axes)))


def affordable(system: System, count: int, least: int = 1) -> int:
    """`count`, lowered (to `least` at the lowest) in proportion if this system's frames are costly."""
    sampling = choose_sampling(system)
    grid, window = sampling.grid, sampling.window
    cost = (grid * window * (grid + window) + 300 * grid**2) / _CHEAP_FRAME  # the transform and the spectrum
    return min(count, max(least, int(count / cost)))


def framing_of(system: System, subframe: int = 0) -> Framing:
    """The window and the kind of center that suit the system's aligned spot.

    `subframe` is the side of a subframe in the camera's pixels. With 0 it is the window's.
    """
    aligned = render_windows(system, np.zeros((1, len(system.axes))), choose_sampling(system))[0][0]
    framing = choose_framing(aligned)
    if subframe != 0:  # the window holds all the light, so twice its side is plenty
        remark = f" pixels, or 0 for the {framing.window} that suit this spot"
        require_whole("subframe", subframe, _LEAST_SIDE * framing.binning, 2 * framing.window, remark)
    return replace(framing, subframe=int(subframe))


def fit_states(system: System, states: Array) -> Array:
    """The Gaussian's seven parameters (n, 7) for each state; lengths in mm from the reference pixel."""
    sampling, pixel_mm = choose_sampling(system), system.camera.pixel_mm

    def fit(chunk: Array) -> Array:
        fits = np.empty((len(chunk), 7))
        for batch, windows, middles in _windows(system, sampling, chunk):
            fits[batch] = fit_gaussians(windows)
            fits[batch, 2:4] += middles / pixel_mm - (sampling.window - 1) / 2
        fits[:, 2:6] *= pixel_mm
        return fits

    return np.concatenate(list(map_chunks(fit, _chunks(system, states), "gaussian-fits")))


def render_subframes(
    system: System, states: Array, framing: Framing | None = None, sampling: Sampling | None = None
) -> tuple[Array, Array]:
    """Centered, mean-subtracted subframes (n, side, side), and the spots' centers (n, 2) in mm."""
    framing = framing or framing_of(system)
    subframes = np.empty((len(states), framing.side, framing.side), np.float32)
    centers = np.empty((len(states), 2))
    for batch, windows, middles in _windows(system, sampling or choose_sampling(system), states):
        _, offsets = center_frames(windows, framing, out=subframes[batch])
        centers[batch] = middles + offsets * system.camera.pixel_mm
    return subframes, centers


def map_subframes(
    function: Callable[[Array, Array], Any],
    system: System,
    states: Array,
    cache: str = "",
    chunk: int = _CHUNK,
    framing: Framing | None = None,
) -> Iterator[Any]:
    """`function(subframes, centers)` for one `chunk` of `states` after another, on every core."""
    chosen = framing or framing_of(system), choose_sampling(system)  # here, so that no worker does it again
    chunks = _chunks(system, states, chunk)
    return map_chunks(lambda some: function(*render_subframes(system, some, *chosen)), chunks, cache)


def _chunks(system: System, states: Array, chunk: int = _CHUNK) -> list[Array]:
    size = affordable(system, chunk, least=32)
    return [states[start : start + size] for start in range(0, len(states), size)]


def _windows(system: System, sampling: Sampling, states: Array) -> Iterator[tuple[slice, Array, Array]]:
    """A few windows at a time, so that their memory is reused while it is still in the cache."""
    size = max(1, 2**21 // sampling.window**2)
    for start in range(0, len(states), size):
        batch = slice(start, start + size)
        yield batch, *render_windows(system, states[batch], sampling, interpolate=True)
