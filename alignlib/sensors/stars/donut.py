"""A defocused star, fitted pixel by pixel: rays through a free wavefront, blurred by a free seeing.

A donut's plain moments would mix coma with the higher orders that every mirror and every exposure has. Here
those are fitted too, and then left out. A donut looks the same as one from the other side of focus with its
pupil turned over, so the fit need not know the side.
"""

from dataclasses import dataclass, replace

import numpy as np

from alignlib.arrays import Array
from alignlib.optics.seeing import seeing_mm
from alignlib.optics.system import System
from alignlib.sensing.background import fit_background
from alignlib.sensing.gaussian import bin_frames
from alignlib.sensing.lines import bad_lines
from alignlib.sensing.locate import Patch
from alignlib.sensing.moments import POSITION, SIZE, moments_of_spot, spot_sizes
from alignlib.sensing.pixels import without_cosmic_rays
from alignlib.sensors.stars.donut_frame import STAGES, DonutFrame
from alignlib.sensors.stars.donut_model import CELLS, PLANE, Scene
from alignlib.sensors.stars.donut_objection import objection_to
from alignlib.sensors.stars.neighbors import fit_crowd, may_be_crowded
from alignlib.sensors.stars.sky import sky_steps
from alignlib.verdict import Finding, Remark

_LEAST_STEP = 0.01  # of the star's peak. A lower step is fitted, but may be only the edge of a halo
# The most that neighbors may leave of the squared residuals. False ones left 0.86 in real speckle.
_BETTER = 0.7


@dataclass(frozen=True)
class Donut:
    """A ray from the pupil lands at the sum of `weights` times the slopes of `pupil_modes`, in pixels."""

    weights: Array  # (modes,)
    covariance: Array  # (modes, modes)
    pictures: tuple[Array, Array]  # the light above the rough sky and its fit, in cells
    has_neighbors: bool  # other stars were fitted with it
    objection: Remark  # why the frame is no donut of this telescope, if it is not
    remark: Remark  # what was set aside to fit it


def fit_donut(view: System, patch: Patch) -> Donut:
    """Of a patch of a real night's frame: bad pixels are masked, and the sky is fitted too."""
    rows, columns = bad_lines(patch.counts)
    light, is_bad = without_cosmic_rays(patch.light)
    is_bad[rows] = is_bad[:, columns] = True
    steps = sky_steps(light)
    sky, heights = fit_background(light, *steps)
    rough = moments_of_spot(light - sky, *spot_sizes(view))
    cell = max(1, int(np.ceil(2 * rough[SIZE] / CELLS)))
    binned = bin_frames(np.array([light - sky, is_bad, *steps], np.float32), cell)
    seeing = seeing_mm(view) / view.camera.pixel_mm
    frame = DonutFrame(view, binned[0], binned[1] == 0, binned[2:], rough[SIZE] / cell, seeing / cell)
    frame, scene, objection = _fitted(frame, (rough[POSITION] + 0.5) / cell - 0.5)

    weights, image = cell * scene.weights, frame.model.image(scene)
    weights[:2] += frame.tilts(np.full(2, (cell - 1) / 2))
    allowed_for = {
        "neighboring stars": len(scene.neighbors),
        "bad rows or columns": rows.size + columns.size,
        "a step in the sky": (abs(heights + scene.sky[PLANE:]) > _LEAST_STEP * np.ptp(image)).any(),
    }
    causes = [cause for cause, is_there in allowed_for.items() if is_there]
    return Donut(
        weights,
        cell**2 * frame.covariance(scene),
        (frame.counts, image),
        len(scene.neighbors) > 0,
        Finding(objection) if objection else "",
        Finding("allowed for", causes=causes) if causes else "",
    )


def _fitted(frame: DonutFrame, center: Array) -> tuple[DonutFrame, Scene, str]:
    """The best scene from a rough `center` (x, y), the frame that draws it, and the kind of any objection."""
    scene = frame.plain_scene(center, frame.size)
    for order, steps in STAGES:
        scene = frame.descend(scene, order, steps)
    objection = objection_to(frame, scene)
    if objection or may_be_crowded(frame, scene):
        # The free wavefront has bent toward any neighbor, so the search for one starts afresh.
        wider = replace(frame, margin=frame.margin + round(2.5 * frame.size))  # room for a whole donut
        crowd = fit_crowd(wider)
        if crowd:
            # The fresh start alone may have been the gain, so the neighbors must beat it too.
            alone = wider.descend(replace(crowd, neighbors=scene.neighbors), *STAGES[-1])
            if wider.squares(crowd) < _BETTER * min(frame.squares(scene), wider.squares(alone)):
                return wider, crowd, objection_to(wider, crowd)
    return frame, scene, objection
