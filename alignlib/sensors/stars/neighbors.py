"""Other stars in the patch. Each is a copy of the donut, found by a matched filter and fitted with it."""

from dataclasses import replace

import numpy as np
from scipy.fft import irfft2, rfft2

from alignlib.arrays import Array
from alignlib.sensors.stars.donut_frame import STAGES, DonutFrame
from alignlib.sensors.stars.donut_model import DonutModel, Scene

_MOST = 6  # neighbors; a grid of dots must not pass for a crowd
_FAINTEST = 0.01  # of the star's flux. A fainter neighbor moves the answer by less than the air does
_NEAREST = 2.0  # widths of the seeing. A copy that is closer only mimics the seeing
_WORTH = 0.07  # the share of the squared residuals that a neighbor must explain. Speckle gives about 0.03


def may_be_crowded(frame: DonutFrame, scene: Scene) -> bool:
    """Whether the fit of one star has left a copy of it, or has hidden one in a wide blur."""
    if frame.size < _NEAREST * frame.seeing:  # all the light is that near, as in focus
        return False
    return bool(scene.log_blur > np.log(_NEAREST * frame.seeing) or _with_one_more(frame, scene))


def fit_crowd(frame: DonutFrame) -> Scene | None:
    """The patch's brightest star with its neighbors; None if it has none."""
    scene = sharpest_donut(frame)
    for order, steps in (*STAGES, STAGES[-1]):
        for _ in range(_MOST - len(scene.neighbors)):
            more = _with_one_more(frame, scene)
            if not more:
                break
            scene = more
        scene = frame.descend(scene, order, steps)
        shares, distances = scene.neighbors[:, 0], np.hypot(*scene.neighbors[:, 1:].T)
        is_real = (shares > _FAINTEST) & (distances > _NEAREST * frame.seeing)
        scene = replace(scene, neighbors=scene.neighbors[is_real])
        if order > 2 and not is_real.any():
            return None
    stars = np.vstack([[1, 0, 0], scene.neighbors])
    places = frame.center(scene) + stars[:, 1:]
    is_inside = ((places >= 0) & (places < frame.counts.shape[::-1])).all(axis=1)
    stars = stars[np.argsort(-stars[:, 0] * is_inside, kind="stable")]
    share, offset = stars[0, 0], stars[0, 1:]
    weights = scene.weights + np.pad(frame.tilts(offset), (0, len(scene.weights) - 2))
    neighbors = (stars[1:] - [0, *offset]) / [share, 1, 1]
    scene = replace(scene, weights=weights, flux=share * scene.flux, neighbors=neighbors)
    return frame.descend(scene, *STAGES[-1])


def sharpest_donut(frame: DonutFrame) -> Scene:
    """The one star, with no aberration but defocus, whose edges are most like those in the frame.

    Overlapping donuts together look like one wider donut, but each keeps its own edges.
    """
    # Neighbors can double the rough size, and a blocked pupil shrinks it. A step is about an edge wide.
    sizes, model = frame.size * np.geomspace(0.4, 1.5, 18), frame.model
    middle, sharpening = np.array(frame.counts.shape[::-1]) / 2, np.hypot(*model.waves)
    edges = sharpening * [model.spectrum(frame.plain_scene(middle, size)) for size in sizes]
    seen = sharpening * rfft2(frame.counts, model.shape)
    overlaps = irfft2(seen * edges.conj(), model.shape).reshape(len(sizes), -1)
    norms = (irfft2(edges, model.shape) ** 2).sum(axis=(1, 2))
    best = (overlaps.max(axis=1) / np.sqrt(norms)).argmax()
    at = overlaps[best].argmax()
    scene = frame.plain_scene(middle + _offsets(model)[:, at], sizes[best])
    return replace(scene, flux=float(overlaps[best, at] / norms[best]))


def _with_one_more(frame: DonutFrame, scene: Scene) -> Scene | None:
    """The scene with another neighbor, if a copy of the star explains enough of the good residuals.

    The copy may lie partly outside the patch.
    """
    model, spectrum = frame.model, frame.model.spectrum(scene)

    def correlated(image: Array, spectrum: Array) -> Array:
        return irfft2(rfft2(image, model.shape) * spectrum.conj(), model.shape).ravel()

    overlaps = correlated((frame.counts - model.image(scene)) * frame.is_good, spectrum)
    norms = correlated(frame.is_good, rfft2(irfft2(spectrum, model.shape) ** 2))
    norms = norms.clip(0.02 * norms.max() + 1e-30)  # a mere halo in the patch does not place its star
    offsets = _offsets(model)
    at = (overlaps / np.sqrt(norms) * (np.hypot(*offsets) > _NEAREST * frame.seeing)).argmax()
    flux = overlaps[at] / norms[at]
    if not flux > _FAINTEST * scene.flux > 0:
        return None
    more = replace(scene, neighbors=np.vstack([scene.neighbors, [flux / scene.flux, *offsets[:, at]]]))
    return more if frame.squares(more) < (1 - _WORTH) * frame.squares(scene) else None


def _offsets(model: DonutModel) -> Array:
    """The shift (2, cells) as (x, y) for which each cell of a circular correlation stands."""
    down, across = (np.fft.fftfreq(side, 1 / side) for side in model.shape)
    return np.array(np.meshgrid(across, down)).reshape(2, -1)
