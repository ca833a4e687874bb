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
from alignlib.sensing.gaussian import bin_frames
from alignlib.sensors.stars.donut_frame import STAGES, DonutFrame
from alignlib.sensors.stars.donut_model import CELLS, pupil_modes
from alignlib.sensors.stars.donut_objection import objection_to
from alignlib.sensors.stars.neighbors import fit_crowd, may_be_crowded

# The most that neighbors may leave of the squared residuals. False ones left 0.86 in real speckle.
_BETTER = 0.7


@dataclass(frozen=True)
class Donut:
    """A ray from the pupil lands at the sum of `weights` times the slopes of `pupil_modes`, in pixels."""

    weights: Array  # (modes,)
    covariance: Array  # (modes, modes)
    blur: float  # the seeing's FWHM in pixels
    cell: int  # pixels along a cell's side
    image: Array  # the fitted counts, in cells
    sky: Array  # (shapes,) how much of each of the sky's shapes was fitted
    neighbors: int  # other stars that were fitted with it
    objection: str  # why the frame is no donut of this telescope, if it is not


def as_flaws(system: System, sizes: Array) -> dict[str, float]:
    """From the RMS (modes,) of each of `pupil_modes` to the size of each kind of the beam's flaws."""
    modes = pupil_modes(system)
    by_shape = dict(zip(zip(modes.orders, modes.turns, strict=True), sizes * modes.leading, strict=True))
    shapes = {
        "defocus": (2, 0),
        "astigmatism": (2, 2),
        "coma": (3, 1),
        "trefoil": (3, 3),
        "spherical": (4, 0),
    }
    return {kind: float(by_shape[shape]) for kind, shape in shapes.items()}


def blindness(system: System, size: Array | float) -> Array:
    """The noise in pixels that seeing adds to a moment of a donut of this `size`; vast near focus."""
    blur = seeing_mm(system) / system.camera.pixel_mm
    return blur / (2 + (np.asarray(size) / (0.9 * blur + 1e-9)) ** 3)


def fit_donut(
    system: System, light: Array, is_bad: Array, sky_shapes: Array, center: Array, size: float
) -> Donut:
    """From a rough `center` (x, y) and standard deviation `size`, in pixels. `is_bad` pixels are left out.

    The sky should be near zero. What is left of it is fitted as a sum of `sky_shapes` (n, rows, columns).
    """
    cell = max(1, int(np.ceil(2 * size / CELLS)))
    counts, bad, *shapes = bin_frames(np.array([light, is_bad, *sky_shapes], np.float32), cell)
    frame = DonutFrame(system, counts, bad == 0, np.array(shapes), cell, size / cell)
    scene = frame.plain_scene((center + 0.5) / cell - 0.5, frame.size)
    for order, steps in STAGES:
        scene = frame.descend(scene, order, steps)
    objection = objection_to(frame, scene)
    if objection or may_be_crowded(frame, scene):
        # The free wavefront has bent toward any neighbor, so the search for one starts afresh.
        wider = frame.widened()
        if crowd := fit_crowd(wider):
            # The fresh start alone may have been the gain, so the neighbors must beat it too.
            alone = wider.descend(replace(crowd, neighbors=scene.neighbors), *STAGES[-1])
            if wider.squares(crowd) < _BETTER * min(frame.squares(scene), wider.squares(alone)):
                frame, scene = wider, crowd
                objection = objection_to(frame, scene)

    weights = cell * scene.weights
    weights[:2] += frame.tilts(np.full(2, (cell - 1) / 2))
    return Donut(
        weights,
        cell**2 * frame.covariance(scene),
        cell * float(np.exp(scene.log_blur)),
        cell,
        frame.model.image(scene),
        scene.sky,
        len(scene.neighbors),
        objection,
    )
