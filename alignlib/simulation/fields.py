"""What a virtual bench's camera sees when it sees many sources: the share of light on each pixel."""

from collections.abc import Callable
from dataclasses import replace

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


def star_field(
    system: System,
    sky: Sky,
    render: Callable[[System, Array, Array], Window],
    rng: np.random.Generator,
    state: Array,
    flaws: Array,
) -> Array:
    """The telescope is pointed anew for each frame, and each star has air of its own."""
    frame, count = np.zeros(system.camera.shape, np.float32), stars_in_view(system)
    middle = -np.linalg.solve(plate_scale(system), beam_centers(system, state[None])[0])
    step = sensor_reach_deg(system) / 50  # leans are rounded to it, so that few systems are ever cached
    leans = step * np.rint(middle / step + rng.uniform(-45, 45, (count, 2)))
    for lean, brightness in zip(leans, np.geomspace(1, _FAINTEST, count), strict=True):
        sky.next_frame()
        light, origin = render(at_field(system, *lean), state, flaws)
        _add(frame, brightness * light, *origin)
    return frame


class DotField:
    """A printed chart. Its light falls off as the fourth power of the cosine, and where rims cut it."""

    def __init__(self, system: System, roughness: float, rng: np.random.Generator) -> None:
        self._system, places = system, dots_of(system).places_mm
        self._errors = _PRINTING * roughness * rng.normal(size=(len(places), 3))
        self._falloff = (1 + (places**2).sum(axis=1) / system.source.distance_mm**2) ** -2

    def __call__(self, state: Array, flaws: Array) -> Array:
        system, camera = self._system, self._system.camera
        images = dot_images(system, state[None], flaws[None], rings=10)
        frame = np.zeros(camera.shape, np.float32)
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
            _add(frame, self._falloff[number] * light.clip(0), *origin)
        return frame


def _add(frame: Array, light: Array, left: int, top: int) -> None:
    """Add as much of a window of `light` as lies on the frame."""
    part = frame[max(top, 0) : max(top + len(light), 0), max(left, 0) : max(left + light.shape[1], 0)]
    part += light[max(-top, 0) :, max(-left, 0) :][: len(part), : part.shape[1]]
