"""What a virtual bench's camera sees when it sees many sources. Each is a window of light and its corner."""

from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

import numpy as np

from alignlib.arrays import Array
from alignlib.optics.chart import dot_images, dots_of
from alignlib.optics.dot_picture import draw_dot
from alignlib.optics.field import at_field, plate_scale, sensor_reach_deg, stars_in_view
from alignlib.optics.system import System
from alignlib.optics.trace import beam_centers
from alignlib.simulation.sky import Sky

Window = tuple[Array, Array]  # shares of a source's light [row, column], and the first column and row

_FAINTEST = 0.3  # star, as a share of the brightest
_PRINTING = 0.02  # 1σ of a dot's place and size on a rough bench, as a share of its diameter


class Field(Protocol):
    def windows(self, state: Array, flaws: Array) -> list[Window]: ...


class StarField:
    """The telescope is pointed anew for each frame, and each star has air of its own."""

    def __init__(
        self,
        system: System,
        sky: Sky,
        render: Callable[[System, Array, Array], Window],
        rng: np.random.Generator,
    ) -> None:
        self._system, self._sky, self._render, self._rng = system, sky, render, rng

    def windows(self, state: Array, flaws: Array) -> list[Window]:
        system, count = self._system, stars_in_view(self._system)
        middle = -np.linalg.solve(plate_scale(system), beam_centers(system, state[None])[0])
        step = sensor_reach_deg(system) / 50  # leans are rounded to it, so that few systems are ever cached
        leans = step * np.rint(middle / step + self._rng.uniform(-45, 45, (count, 2)))
        windows = []
        for lean, brightness in zip(leans, np.geomspace(1, _FAINTEST, count), strict=True):
            self._sky.next_frame()
            light, origin = self._render(at_field(system, *lean), state, flaws)
            windows.append((brightness * light, origin))
        return windows


class DotField:
    """A printed chart. Its light falls off as the fourth power of the cosine, and where rims cut it."""

    def __init__(self, system: System, roughness: float, rng: np.random.Generator) -> None:
        self._system, places = system, dots_of(system).places_mm
        self._errors = _PRINTING * roughness * rng.normal(size=(len(places), 3))
        self._falloff = (1 + (places**2).sum(axis=1) / system.source.distance_mm**2) ** -2

    def windows(self, state: Array, flaws: Array) -> list[Window]:
        system, camera = self._system, self._system.camera
        images, windows = dot_images(system, state[None], flaws[None], rings=10), []
        for number, (*misplaced, missized) in enumerate(self._errors):
            dot = images[0, number]
            if not (dot.shares.sum() > 0 and np.isfinite(dot.radii).all()):
                continue
            center = dot.landings @ dot.shares / dot.shares.sum()
            reach = abs(dot.landings - center[:, None])[:, dot.shares > 0].max() + abs(dot.radii).max()
            side = min(2 * round(1.5 * reach / camera.pixel_mm) + 32, min(camera.shape))
            center = (center + 2 * dot.radii @ misplaced) / camera.pixel_mm + camera.axis_xy
            origin = np.rint(center - side / 2).astype(int)
            light = draw_dot(system, replace(dot, radii=dot.radii * (1 + missized)), center - origin, side)
            windows.append((self._falloff[number] * light.clip(0), origin))
        return windows


def on_one_frame(windows: list[Window], shape: tuple[int, int]) -> Window:
    """The sum of all the windows, on a sensor of this `shape`."""
    frame = np.zeros(shape, np.float32)
    for light, (left, top) in windows:
        part = frame[max(top, 0) : max(top + len(light), 0), max(left, 0) : max(left + light.shape[1], 0)]
        part += light[max(-top, 0) :, max(-left, 0) :][: len(part), : part.shape[1]]
    return frame, np.zeros(2, int)
