"""Whether a fitted frame is a donut of this telescope at all.

A free wavefront can bend the rays into many shapes. So the fit is judged both by what it leaves over, and by
how far it had to bend. The limits pass a real pair, and all but about 2% of simulated nights' frames.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from alignlib.arrays import Array
from alignlib.sensing.clipping import plateau_of
from alignlib.sensing.misfit import misplaced_light
from alignlib.sensing.pixels import pixel_noise
from alignlib.sensors.stars.donut_frame import STAGES, DonutFrame
from alignlib.sensors.stars.donut_model import DEFOCUS, ORDER, Scene
from alignlib.sensors.stars.neighbors import sharpest_donut

RESOLVED = 2.5  # a donut's size in widths of the seeing, below which the air alone can give it any shape
_MISPLACED = 0.08  # share of the light, on the star. Speckle misplaces up to 0.04
_GROSSLY_MISPLACED = 0.35  # anywhere in the patch, and at any focus. A focused star's fit misplaces half that
_WIDEST_BLUR = 5.0  # times the system file's seeing, which is only a guess
_ZONES = 0.06  # of the donut's size, in the highest round mode. The real pair has 0.045, and no shadow 0.11
_LEVEL = 0.015  # 1σ of a smoothed ceiling over its height. Simulated rings that were not clipped had more
_SECTORS = 6  # around the ring. Each is wide enough to average speckle and a spider's vane


def objection_to(frame: DonutFrame, scene: Scene) -> str:
    """The kind of finding that says how the frame is unlike a donut of this telescope; or nothing."""
    modes, spreads = frame.modes, abs(scene.weights) * frame.reach  # how far each mode moves the rays
    size, blur = spreads[DEFOCUS], np.exp(scene.log_blur)
    # Misalignment makes defocus, astigmatism and coma, and a wrong conic makes spherical aberration.
    is_coma = (modes.orders == 3) & (modes.turns == 1)
    warp = np.linalg.norm(spreads[(modes.orders > 2) & (modes.turns > 0) & ~is_coma])
    (zones,) = spreads[(modes.orders == ORDER) & (modes.turns == 0)]
    near, anywhere = _misplaced(frame, scene, size)

    if blur > max(_WIDEST_BLUR * frame.seeing, size):
        return "wide blur"
    if anywhere > _GROSSLY_MISPLACED:
        return "no donut"
    # A blocked pupil is fitted as a smaller donut, much warped. The air warps by a quarter of the seeing.
    if warp > 0.1 * size and frame.size > 1.5 * frame.seeing and not len(scene.neighbors) and _has_gap(frame):
        return "blocked pupil"
    if size < RESOLVED * frame.seeing and not len(scene.neighbors):
        return ""
    if near > _MISPLACED or warp > 0.1 * size + 0.6 * max(frame.seeing, blur / 2):
        return "no donut"
    if _is_clipped(frame, scene):
        return "clipped donut"
    # Air that warps the other modes has a share in this one too.
    return "wrong ring" if zones > _ZONES * size + 0.2 * warp else ""


def _misplaced(frame: DonutFrame, scene: Scene, size: float) -> tuple[float, float]:
    """The share of the stars' light that the fit misplaces: on the stars, and in the whole patch."""
    width = max(1, size / 5)  # this smooths speckle away, but not the ring
    residuals = (frame.counts - frame.model.image(scene)) * frame.is_good
    left, stars = ndimage.gaussian_filter([residuals, frame.model.stars(scene)], width, axes=(1, 2))
    light, noise = stars + left, pixel_noise(frame.counts) / (2 * np.pi**0.5 * width)
    is_near = stars > 0.1 * stars.max()
    return misplaced_light(light[is_near], stars[is_near], noise), misplaced_light(light, stars, noise)


def _is_clipped(frame: DonutFrame, scene: Scene) -> bool:
    """Whether a donut that is fitted without its plateau rises above it, and cut off there fits better.

    This finds clipping that is too mild to show in the shape of the edges alone.
    """
    counts = ndimage.gaussian_filter(frame.counts, 1)  # a flat field roughens a plateau pixel by pixel
    plateau = plateau_of(counts)
    if not plateau:
        return False
    floor, level, spread = plateau
    is_top = counts > level - 2 * _LEVEL * (level - floor)
    share = is_top.sum() / np.count_nonzero(counts > (level + floor) / 2)
    if spread > _LEVEL or share < 0.05:  # too rough for a ceiling, or too small to bend the fit
        return False
    below = replace(frame, is_good=frame.is_good & ~is_top).descend(scene, *STAGES[-1])
    image, changes = frame.model.image(below), (below.weights - scene.weights) * frame.reach
    coma = np.linalg.norm(changes[(frame.modes.orders == 3) & (frame.modes.turns == 1)])
    # A perfect ring is flat all round, and then its top hides no coma.
    if share > 1 / 3 and coma < 0.01 * abs(scene.weights * frame.reach)[DEFOCUS]:
        return False
    rises = np.mean(image[is_top] - level) > 0.05 * (level - floor)  # less than that does no harm
    return bool(rises and frame.squares_of(image.clip(max=level)) < frame.squares(scene))


def _has_gap(frame: DonutFrame) -> bool:
    """Whether the frame has the edges of a resolved donut, of which one sector is dark."""
    ring = sharpest_donut(frame)
    if ring.weights[DEFOCUS] * frame.reach[DEFOCUS] < RESOLVED * frame.seeing:
        return False
    (x, y), (down, across) = frame.center(ring), np.indices(frame.counts.shape)
    # Half sectors are summed in pairs, so that a gap need not line up with one.
    halves = np.floor(np.arctan2(down - y, across - x) / np.pi * _SECTORS).astype(int) % (2 * _SECTORS)
    star = frame.model.stars(ring) * frame.is_good

    def by_sector(image: Array) -> Array:
        sums = np.bincount(halves.ravel(), (image * star).ravel(), 2 * _SECTORS)
        return sums + np.roll(sums, 1)

    seen, expected = by_sector(frame.counts), by_sector(star)
    is_in_view = expected > 0.3 * expected.max()  # neither masked nor past the sensor's edge
    brightness = seen[is_in_view] / expected[is_in_view]
    return bool(brightness.size and brightness.min() < 0.15 * brightness.max())  # coma leaves 0.3 or more
