"""Which stars of a whole frame can be measured, and why the others cannot."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from alignlib.arrays import Array
from alignlib.optics.seeing import seeing_mm
from alignlib.optics.system import MOST_STARS, System
from alignlib.sensing.locate import Patch, crop, find_sources
from alignlib.sensing.moments import distance_to_edge, spot_sizes

# In radii of a typical donut. Two that are nearer overlap; one that is larger is two; a smaller is no star.
_NEAREST, _LARGEST, _SMALLEST = 2.2, 1.25, 0.6
_CENTRAL = 0.25  # of the way to the sensor's edge. A lone star that near its middle counts as on the axis


@dataclass(frozen=True)
class Census:
    usable: list[Patch]  # a cut-out about each of those that can be measured
    left_out: Counter[str]  # how many of the rest are "blended", "saturated" or "cut by the edge"


def take_census(view: System, frame: Array) -> Census | None:
    """Of a whole `frame` [row, column]. None if it has no star, or only one on the axis and its neighbors."""
    nominal, seeing = 2 * spot_sizes(view)[0], seeing_mm(view) / view.camera.pixel_mm
    found = sorted(find_sources(frame, radius=nominal), key=lambda star: -star.height)
    if not found:
        return None
    centers, widths, _ = map(np.array, zip(*found, strict=True))
    # A disc's radius is 1.35 widths, but blurring widens its outline.
    radii, room = 1.17 * widths.mean(axis=1), distance_to_edge(frame.shape, centers)
    # The median by area, so that specks and cosmic rays have no say.
    radius = np.quantile(radii, 0.5, weights=radii**2, method="inverted_cdf")
    is_star = (radii > _SMALLEST * radius) | (room < radius)
    centers, usable, left_out = centers[is_star], list[Patch](), Counter[str]()
    is_near = np.linalg.norm(centers - centers[:, None], axis=2) < _NEAREST * radius
    is_blended = (is_near.sum(axis=1) > 1) | (radii[is_star] > _LARGEST * radius + seeing)
    for center, is_cut, blended in zip(centers, room[is_star] < 1.1 * radius, is_blended, strict=True):
        patch = crop(frame, center, round(2.6 * radius + 4 * seeing))
        if is_cut or blended:
            left_out["cut by the edge" if is_cut else "blended"] += 1
        elif len(usable) == MOST_STARS:
            left_out[f"fainter than the first {MOST_STARS}"] += 1
        elif patch.is_saturated:
            left_out["saturated"] += 1
        else:
            usable.append(patch)
    is_alone = np.ptp(centers, axis=0).max() < 3 * max(radii.max(), nominal)
    is_off_axis = np.linalg.norm(centers[0] - view.camera.axis_xy) > _CENTRAL * min(frame.shape) / 2
    if is_alone and not (is_off_axis and usable and view.reference == "unknown"):
        return None
    return Census(usable, left_out)
