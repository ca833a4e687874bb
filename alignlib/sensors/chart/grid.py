"""Which dot of a chart is which, on a frame that may show only some of them."""

import numpy as np

from alignlib.arrays import Array
from alignlib.sensing.sources import Sources

_FEWEST = 4  # dots that can make a grid
_ASTRAY = 0.25  # of the pitch: the furthest that a dot may lie from where its neighbors put it
_MISSCALED = 0.15  # of the pitch. A lens that far off in magnification would be far out of focus
_LEAST_SHARE = 0.6  # of the dots that should be on the sensor
_MOST_STRAYS = 0.25  # spots off the grid, as a share of those on it


class GridError(Exception):
    """The spots are not the chart's. The message says how."""


def match_grid(spots: Sources, design: Array, shape: tuple[int, int], margin: float) -> Array:
    """The center (dots, 2) of each dot of the chart, row by row; NaN where it is missing.

    `design` (rows, columns, 2) is where the dots belong on a sensor of this `shape`, in pixels. Those within
    `margin` of its edge may be missing for that reason.
    """
    if len(spots) < _FEWEST:
        raise GridError(f"it shows {len(spots)} spot{'s' * (len(spots) != 1)}, and no chart of dots")
    rows, columns = design.shape[:2]
    middle = design[(rows - 1) // 2 :, (columns - 1) // 2 :]
    steps = np.array([middle[0, 1] - middle[0, 0], middle[1, 0] - middle[0, 0]]) @ [1, 1j]
    points = spots.centers @ [1, 1j]
    likeness = _likeness(points, steps)
    places = _numbered(points, likeness * steps)
    if len(points) - len(places) > _MOST_STRAYS * len(places) or len(places) < _FEWEST:
        raise GridError(f"its {len(points)} spots do not lie on a square grid")
    cells, found = np.array(list(places)), np.array(list(places.values()))
    cells -= cells.min(axis=0)
    across, down = cells.max(axis=0) + 1
    seen = f"it shows a grid of {down} rows and {across} columns"
    if down > rows or across > columns:
        raise GridError(seen)
    if abs(abs(likeness) - 1) > _MISSCALED:
        raise GridError(f"{seen}, whose pitch is {abs(likeness):.2f} times the system file's")

    def outside(corner: tuple[int, ...]) -> tuple[int, float]:
        """How many dots beyond the grid that was seen should be in view, and how far the chart is off."""
        expected = likeness * (design @ [1, 1j])
        expected += (shift := np.mean(found - expected[tuple((cells[:, ::-1] + corner).T)]))
        is_in_view = _is_inside(expected, shape, margin)
        is_in_view[corner[0] : corner[0] + down, corner[1] : corner[1] + across] = False
        return int(is_in_view.sum()), abs(shift + (likeness - 1) * (design @ [1, 1j]).mean())

    corner = min(np.ndindex(rows - down + 1, columns - across + 1), key=outside)
    if outside(corner)[0] >= min(down, across):  # a whole row or column is missing
        raise GridError(seen)
    if len(found) < _LEAST_SHARE * down * across:
        raise GridError(f"{seen}, with only {len(found)} dots")
    centers = np.full(design.shape, np.nan)
    centers[tuple((cells[:, ::-1] + corner).T)] = np.column_stack([found.real, found.imag])
    return centers.reshape(-1, 2)


def _likeness(points: Array, steps: Array) -> complex:
    """The scale and the turn, of under 45°, that take the design's `steps` (2,) to the frame's."""
    apart = points - points[:, None] + np.diag(np.full(len(points), np.inf))
    nearest = np.take_along_axis(apart, abs(apart).argmin(axis=1)[:, None], axis=1)[:, 0]
    ratios = nearest / steps[abs(steps).argmin()]
    return complex(np.median(abs(ratios)) * np.exp(1j * np.angle(np.sum((ratios / abs(ratios)) ** 4)) / 4))


def _numbered(points: Array, steps: Array) -> dict[tuple[int, int], complex]:
    """The points by their column and row, found from neighbor to neighbor, which follows any distortion."""
    reach = _ASTRAY * abs(steps).min()
    hops = [
        hop for hop in np.ndindex(5, 5) if 0 < np.hypot(hop[0] - 2, hop[1] - 2) <= 2
    ]  # over a missing dot
    best: dict[tuple[int, int], complex] = {}
    for first in points[np.argsort(abs(points - np.median(points)))[:3]]:  # one of them may be a stray
        places, queue = {(0, 0): first}, [(0, 0)]
        for column, row in queue:
            for right, down in np.array(hops) - 2:
                misses = abs(points - places[column, row] - right * steps[0] - down * steps[1])
                cell, point = (int(column + right), int(row + down)), points[misses.argmin()]
                if misses.min() < reach and cell not in places and point not in places.values():
                    places[cell] = point
                    queue.append(cell)
        best = max(best, places, key=len)
    return best


def _is_inside(points: Array, shape: tuple[int, int], margin: float) -> Array:
    room = np.array([points.real, points.imag, shape[1] - 1 - points.real, shape[0] - 1 - points.imag])
    return np.asarray(room.min(axis=0) > margin)
