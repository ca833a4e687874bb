"""Which stars of a whole frame can be measured, and why the others cannot."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from alignlib.arrays import Array
from alignlib.optics.seeing import seeing_mm
from alignlib.optics.system import MOST_STARS, System
from alignlib.sensing.locate import Patch, crop
from alignlib.sensing.moments import nominal_size
from alignlib.sensing.sources import Sources, find_sources

# In radii of a typical donut. Two that are nearer overlap; one that is larger is two; a smaller is no star.
_NEAREST, _LARGEST, _SMALLEST = 2.2, 1.25, 0.6


@dataclass(frozen=True)
class Census:
    stars: Sources  # all that were found
    usable: list[Patch]  # a cut-out about each of those that can be measured
    left_out: Counter[str]  # how many of the rest are "blended", "saturated" or "cut by the edge"


def take_census(view: System, frame: Array) -> Census:
    """Of a whole `frame` [row, column]."""
    found, seeing = find_sources(frame, 2 * nominal_size(view)), seeing_mm(view) / view.camera.pixel_mm
    if not len(found):
        return Census(found, [], Counter())
    # The median by area, so that specks and cosmic rays have no say.
    radius = np.quantile(found.radii, 0.5, weights=found.radii**2, method="inverted_cdf")
    room = np.minimum(found.centers, np.array(frame.shape[::-1]) - 1 - found.centers).min(axis=1)
    is_star = (found.radii > _SMALLEST * radius) | (room < radius)
    stars, usable, left_out = found[is_star], list[Patch](), Counter[str]()
    is_blended = (stars.gaps() < _NEAREST * radius) | (stars.radii > _LARGEST * radius + seeing)
    for center, is_cut, blended in zip(stars.centers, room[is_star] < 1.1 * radius, is_blended, strict=True):
        patch = crop(frame, center, round(2.6 * radius + 4 * seeing))
        if is_cut or blended:
            left_out["cut by the edge" if is_cut else "blended"] += 1
        elif len(usable) == MOST_STARS:
            left_out[f"fainter than the first {MOST_STARS}"] += 1
        elif patch.is_saturated:
            left_out["saturated"] += 1
        else:
            usable.append(patch)
    return Census(stars, usable, left_out)
