"""A frame of a chart, cut into its dots."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from alignlib.arrays import Array
from alignlib.optics.chart import dots_of
from alignlib.optics.system import System
from alignlib.sensing.locate import crop, find_sources, polarity
from alignlib.sensing.moments import distance_to_edge
from alignlib.sensing.pixels import light_of
from alignlib.sensors.chart.cumulants import ORDERS, RING, ROUND, measure_dot, window_side
from alignlib.sensors.chart.grid import GridError, match_grid

WIDEST_WINDOW = 0.4  # of the pitch. The ring about a window then still keeps clear of the next dot
_SPECK = 0.3  # a source whose width is under this share of a sharp dot's radius is no dot
_TAIL = 4.0  # standard deviations that a comatic dot's light reaches from its center
_WINGS = 3  # pixels of room beyond that, for diffraction
_FITTINGS = 8  # of the window to the dot, at most
_TIGHT = 1.25  # a window may be so many times too small. Few dots have the longest tail


@dataclass(frozen=True)
class Dot:
    light: Array  # [row, column] about it, negated if the dot is dark
    center: Array  # (x, y) in that cut-out
    cumulants: Array  # (9,) in pixels, from the reference pixel
    noise: Array


class ChartFrame:
    """`design` (dots, 2) is where the dots belong, from the reference pixel. A sharp one has this `radius`.

    Each dot is first measured within `window` pixels of its center. The window is then fitted to the dot,
    since the noise grows steeply with its size.
    """

    def __init__(self, system: System, frame: Array, design: Array, radius: float, window: float) -> None:
        self._camera, self._frame, self._window, dots = system.camera, frame, window, dots_of(system)
        self._design = (design + system.camera.axis_xy).reshape(dots.rows, dots.columns, 2)
        self._widest = WIDEST_WINDOW * 2 * radius * dots.pitch_mm / dots.diameter_mm
        self._radius, blurred = radius, max(radius, window / 2)
        self._sign = polarity(frame, blurred)
        sources = find_sources(frame if self._sign > 0 else -frame.astype(np.float32), radius=blurred)
        # Specks are too small for dots, and the edges of the chart's paper are too long.
        sized = [each for each in sources if _SPECK * radius < each.width.max() < self._widest / 2]
        spots = np.reshape([each.center for each in sized], (-1, 2))
        # One that is near a brighter one is a part of it.
        is_near = np.linalg.norm(spots - spots[:, None], axis=2) < self._widest
        self.spots = spots[~np.tril(is_near, -1).any(axis=1)]

    @property
    def is_saturated(self) -> bool:
        """Whether most dots are. A few are only left out."""
        middling = self.spots[len(self.spots) // 2]
        return crop(self._frame, middling, window_side(self._window)).is_saturated

    @cached_property
    def dots(self) -> dict[int, Dot]:
        """Those that can be measured, by number. Raises GridError if the frame is of no such chart."""
        centers = match_grid(self.spots, self._design, self._camera.shape, 3 * self._radius)
        found = {number: self._dot(center) for number, center in enumerate(centers) if np.isfinite(center[0])}
        if not any(found.values()):
            raise GridError("no usable dot")
        return {number: dot for number, dot in found.items() if dot}

    def _dot(self, center: Array) -> Dot | None:
        """None for one that is saturated, cut by the sensor's edge, or blurred into its neighbors."""
        camera = self._camera
        widest = min(self._widest, (distance_to_edge(camera.shape, center) - 3) / RING)
        if widest < _WINGS:
            return None
        patch, window = crop(self._frame, center, 2 * int(RING * widest) + 5), min(self._window, widest)
        if patch.is_saturated:
            return None
        # Once dark dots are made bright, dead pixels are hot ones.
        center, light = center - patch.origin, patch.light if self._sign > 0 else light_of(-patch.light)
        for _ in range(_FITTINGS):
            part = crop(light, center, window_side(window))
            values, noise = measure_dot(part.counts, center - part.origin, window, camera.electrons_per_count)
            if np.isnan(values).any():  # the ground may be clean nearer to the dot
                needed = np.inf
                window = widest = max(window / RING, _WINGS)
                continue
            # Less its noise, which would otherwise widen the window and so grow itself.
            center, needed = values[:2] + part.origin, float(window_for(values - noise * ROUND))
            if abs(min(needed, widest) / window - 1) < 0.05:
                break
            window = min(max(needed, self._radius + _WINGS), widest)
        if needed > _TIGHT * window:
            return None
        return Dot(light, center, np.append(center + patch.origin - camera.axis_xy, values[2:]), noise)


def window_for(cumulants: Array) -> Array:
    """The radius (...,) in pixels within which to measure dots that have these `cumulants` (..., 9)."""
    xx, xy, yy = np.moveaxis(cumulants[..., ORDERS == 2], -1, 0)
    return _TAIL * np.sqrt(((xx + yy) / 2 + np.hypot((xx - yy) / 2, xy / 2**0.5)).clip(0)) + _WINGS
