"""Which dot of a chart is which, on a frame that may show only some of them."""

from functools import partial
from itertools import product

import numpy as np

from alignlib.arrays import Array
from alignlib.sensing.moments import distance_to_edge

_FEWEST = 4  # dots that can make a grid
_ASTRAY = 0.25  # of the pitch: the furthest that a dot may lie from where its neighbors put it
_MISSCALED = 0.15  # of the pitch. A lens that far off in magnification would be far out of focus
_LEAST_SHARE = 0.6  # of the dots that should be on the sensor
_MOST_STRAYS = 0.25  # spots off the grid, as a share of those on it


class GridError(Exception):
    """The spots are not the chart's. `kind` and `figures` are those of the finding that says how."""

    def __init__(self, kind: str, **figures: float | str) -> None:
        self.kind, self.figures = kind, figures


def match_grid(spots: Array, design: Array, shape: tuple[int, int], margin: float) -> Array:
    """The center (dots, 2) of each dot of the chart among the `spots` (n, 2), row by row; NaN if missing.

    `design` (rows, columns, 2) is where the dots belong on a sensor of this `shape`, in pixels. Those within
    `margin` of its edge may be missing for that reason.
    """
    if len(spots) < _FEWEST:
        raise GridError("too few spots", count=len(spots), spots="spot" if len(spots) == 1 else "spots")
    rows, columns = design.shape[:2]
    points, design = spots @ [1, 1j], design @ [1, 1j]
    middle = design[(rows - 1) // 2 :, (columns - 1) // 2 :]
    steps = middle[[0, 1], [1, 0]] - middle[0, 0]
    similarity = _similarity(points, steps)
    places = _numbered(points, similarity * steps)
    if len(points) - len(places) > _MOST_STRAYS * len(places) or len(places) < _FEWEST:
        raise GridError("no grid", count=len(points))
    cells, found = np.array(list(places)), np.array(list(places.values()))
    cells -= cells.min(axis=0)
    across, down = (cells.max(axis=0) + 1).tolist()
    seen = partial(GridError, down=down, across=across)
    if down > rows or across > columns:
        raise seen("other grid")
    if abs(abs(similarity) - 1) > _MISSCALED:
        raise seen("other pitch", ratio=abs(similarity))

    def outside(corner: tuple[int, ...]) -> tuple[int, float]:
        """How many dots beyond the grid that was seen should be in view, and how far the chart is off."""
        expected = similarity * design
        expected += np.mean(found - expected[tuple((cells[:, ::-1] + corner).T)])
        is_in_view = distance_to_edge(shape, expected[..., None].view(float)) > margin
        is_in_view[corner[0] : corner[0] + down, corner[1] : corner[1] + across] = False
        return is_in_view.sum(), abs((expected - design).mean())

    corner = min(np.ndindex(rows - down + 1, columns - across + 1), key=outside)
    if outside(corner)[0] >= min(down, across):  # a whole row or column is missing
        raise seen("other grid")
    if len(found) < _LEAST_SHARE * down * across:
        raise seen("sparse grid", count=len(found))
    centers = np.full((rows, columns, 2), np.nan)
    centers[tuple((cells[:, ::-1] + corner).T)] = found[:, None].view(float)
    return centers.reshape(-1, 2)


def _similarity(points: Array, steps: Array) -> complex:
    """The scale and the turn, of under 45°, that take the design's `steps` (2,) to the frame's."""
    apart = points - points[:, None] + np.diag(np.full(len(points), np.inf))
    nearest = apart[range(len(points)), abs(apart).argmin(axis=1)]
    ratios = nearest / steps[abs(steps).argmin()]
    return complex(np.median(abs(ratios)) * np.exp(1j * np.angle(np.sum((ratios / abs(ratios)) ** 4)) / 4))


def _numbered(points: Array, steps: Array) -> dict[tuple[int, int], complex]:
    """The points by their column and row, found from neighbor to neighbor, which follows any distortion."""
    reach = _ASTRAY * abs(steps).min()
    hops = [
        hop for hop in product(range(-2, 3), repeat=2) if 0 < np.linalg.norm(hop) <= 2
    ]  # over a missing dot
    best: dict[tuple[int, int], complex] = {}
    for first in points[np.argsort(abs(points - np.median(points)))[:3]]:  # one of them may be a stray
        places, queue = {(0, 0): first}, [(0, 0)]
        for column, row in queue:
            for right, down in hops:
                misses = abs(points - places[column, row] - right * steps[0] - down * steps[1])
                cell, point = (column + right, row + down), points[misses.argmin()]
                if misses.min() < reach and cell not in places and point not in places.values():
                    places[cell] = point
                    queue.append(cell)
        best = max(best, places, key=len)
    return best
