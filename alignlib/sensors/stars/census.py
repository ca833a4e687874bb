"""Which stars of a whole frame can be measured, and why the others cannot."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from alignlib.arrays import Array
from alignlib.errors import NoSpotError
from alignlib.optics.seeing import seeing_mm
from alignlib.optics.system import MOST_STARS, System
from alignlib.sensing.background import BROAD, without_trails
from alignlib.sensing.locate import Patch, crop, find_sources, locate_spot
from alignlib.sensing.moments import distance_to_edge, spot_sizes
from alignlib.sensing.patch import patch_size

# In radii of a typical donut. Two that are nearer overlap; one that is larger is two; a smaller is no star.
_NEAREST, _LARGEST, _SMALLEST = 2.2, 1.25, 0.6
# The fewest sources in a grid, and the most ratio of the quartiles of their spacing. Random places give 2.2.
_GRID, _EVEN = 9, 1.1
_CENTRAL = 0.25  # of the way to the sensor's edge. A lone star that near its middle counts as on the axis


@dataclass(frozen=True)
class Census:
    main: Patch  # a cut-out about the most prominent star
    is_field: bool  # the frame is whole, and shows more than one star on the axis and its neighbors
    is_grid: bool  # its sources are evenly spaced
    usable: list[Patch]  # a cut-out about each of those that can be measured
    left_out: Counter[str]  # how many of the rest are "blended", "saturated" or "cut by the edge"


def take_census(view: System, frame: Array) -> Census:
    """Of a `frame` [row, column]. Raises NoSpotError if it shows no star."""
    nominal, seeing = 2 * spot_sizes(view)[0], seeing_mm(view) / view.camera.pixel_mm
    frame = without_trails(frame, nominal)
    found = find_sources(frame, radius=nominal) or [locate_spot(frame)]
    found = [star for star in found if star.width.min() < BROAD * nominal]
    if not found:
        raise NoSpotError(
            "no star stands out on the frame; check the pointing, the exposure and for stray light"
        )
    centers, widths, _ = map(np.array, zip(*found, strict=True))
    # A disc's radius is 1.35 widths, but blurring widens its outline.
    radii = 1.17 * widths.mean(axis=1)
    room, longest = distance_to_edge(frame.shape, centers), widths.max(axis=1)
    is_cut, is_inside = room < 1.3 * longest, room > np.minimum(2 * longest, min(frame.shape) / 4)
    # The median by area, so that specks and cosmic rays have no say. Nor has a glow at the sensor's edge.
    has_say = is_inside | ~is_inside.any()
    radius = np.quantile(radii, 0.5, weights=has_say * radii.clip(max=nominal) ** 2, method="inverted_cdf")
    is_star = radii > _SMALLEST * radius
    apart = np.linalg.norm(centers - centers[:, None], axis=2) + np.diag(np.full(len(centers), np.inf))
    nearest = apart[:, is_star | is_cut].min(axis=1)
    is_blended = (nearest < _NEAREST * radius) | (radii > _LARGEST * radius + seeing)
    spacings = nearest[is_star & has_say]
    is_grid = len(spacings) >= _GRID and np.quantile(spacings, 0.75) < _EVEN * np.quantile(spacings, 0.25)
    usable, left_out = list[Patch](), Counter[str]()
    for star in np.flatnonzero(is_star):
        patch = crop(frame, centers[star], round(2.6 * radius + 4 * seeing))
        if is_cut[star] or is_blended[star]:
            left_out["cut by the edge" if is_cut[star] else "blended"] += 1
        elif len(usable) == MOST_STARS:
            left_out[f"fainter than the first {MOST_STARS}"] += 1
        elif patch.is_saturated:
            left_out["saturated"] += 1
        else:
            usable.append(patch)
    centers, widths = centers[is_star & has_say], widths[is_star & has_say]
    is_alone = np.ptp(centers, axis=0).max() < 3 * max(radii[has_say].max(), nominal)
    is_off_axis = np.linalg.norm(centers[0] - view.camera.axis_xy) > _CENTRAL * min(frame.shape) / 2
    is_field = not is_alone or bool(is_off_axis and usable and view.reference == "unknown")
    # A donut is as large as the user has made it.
    main = crop(frame, centers[0], max(patch_size(view), round(4.5 * widths[0].max())))
    return Census(main, is_field and frame.shape == view.camera.shape, bool(is_grid), usable, left_out)
