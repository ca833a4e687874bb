"""Whether a fitted frame is a donut of this telescope at all.

A free wavefront can bend the rays into many shapes. So the fit is judged both by what it leaves over, and by
how far it had to bend. The limits pass a real pair, and all but about 2% of simulated nights' frames.
"""

import numpy as np
from scipy import ndimage

from alignlib.arrays import Array
from alignlib.sensing.clipping import plateau_of
from alignlib.sensing.pixels import pixel_noise
from alignlib.sensors.stars.donut_frame import STAGES, DonutFrame
from alignlib.sensors.stars.donut_model import DEFOCUS, ORDER, Scene
from alignlib.sensors.stars.neighbors import sharpest_donut

_RESOLVED = 2.5  # a donut's size in widths of the seeing, below which the air alone can give it any shape
_MISFIT = 0.2  # of the star's RMS. Speckle leaves up to 0.1
_GROSS_MISFIT = 0.7  # anywhere in the patch, and at any focus. The fit of a focused star leaves up to 0.4
_WIDEST_BLUR = 5.0  # times the system file's seeing, which is only a guess
_ZONES = 0.06  # of the donut's size, in the highest round mode. The real pair has 0.045, and no shadow 0.11
_LEVEL = 0.015  # 1σ of a smoothed ceiling over its height. Simulated rings that were not clipped had more
_SECTORS = 6  # around the ring. Each is wide enough to average speckle and a spider's vane

_NO_DONUT = (
    "The frame is not the donut of one star in this telescope. "
    "Look for overlapping stars, a trailed exposure, stray light or a frame from another instrument."
)
_BLOCKED = "Part of the donut's ring is dark. Look for a dome, a cover or a baffle that blocks the pupil."
_WRONG_RING = (
    "The donut's hole or outline is not this telescope's. "
    "Check the obstruction and the apertures in the system file, and that the frame shows one star."
)
_CLIPPED = (
    "The donut's brightest part is cut off at one level, so it was probably saturated before calibration. "
    "Shorten the exposure."
)
_BLURRED = (
    "The frame shows a blur far wider than the seeing, and no donut. "
    "Check blur_arcsec in the system file, and that the frame shows a star."
)


def objection_to(frame: DonutFrame, scene: Scene) -> str:
    """How the frame is unlike a donut of this telescope, and the likely causes; empty if it is like one."""
    modes, spreads = frame.modes, abs(scene.weights) * frame.reach  # how far each mode moves the rays
    size, blur = spreads[DEFOCUS], np.exp(scene.log_blur)
    # Misalignment makes defocus, astigmatism and coma, and a wrong conic makes spherical aberration.
    is_coma = (modes.orders == 3) & (modes.turns == 1)
    warp = np.linalg.norm(spreads[(modes.orders > 2) & (modes.turns > 0) & ~is_coma])
    (zones,) = spreads[(modes.orders == ORDER) & (modes.turns == 0)]
    near, anywhere = _misfits(frame, scene, size)

    if blur > max(_WIDEST_BLUR * frame.seeing, size):
        return _BLURRED
    if anywhere > _GROSS_MISFIT:
        return _NO_DONUT
    # A blocked pupil is fitted as a smaller donut, much warped. The air warps by a quarter of the seeing.
    if warp > 0.1 * size and frame.size > 1.5 * frame.seeing and not len(scene.neighbors) and _has_gap(frame):
        return _BLOCKED
    if size < _RESOLVED * frame.seeing and not len(scene.neighbors):
        return ""
    if near > _MISFIT or warp > 0.1 * size + 0.6 * max(frame.seeing, blur / 2):
        return _NO_DONUT
    if _is_clipped(frame, scene):
        return _CLIPPED
    # Air that warps the other modes has a share in this one too.
    return _WRONG_RING if zones > _ZONES * size + 0.2 * warp else ""


def _misfits(frame: DonutFrame, scene: Scene, size: float) -> tuple[float, float]:
    """The RMS of the residuals beyond noise, over the stars' own: on the stars, and in the whole patch."""
    width = max(1, size / 5)  # this smooths speckle away, but not the ring
    residuals = (frame.counts - frame.model.image(scene)) * frame.is_good
    left, stars = ndimage.gaussian_filter([residuals, frame.model.stars(scene)], width, axes=(1, 2))
    excess = left**2 - pixel_noise(frame.counts) ** 2 / (4 * np.pi * width**2)
    sums = np.array([excess[stars > 0.1 * stars.max()].sum(), excess.sum()])
    near, anywhere = np.sqrt(sums.clip(0) / (np.sum(stars**2) + 1e-300))
    return near, anywhere


def _is_clipped(frame: DonutFrame, scene: Scene) -> bool:
    """Whether a donut that is fitted without its plateau rises above it, and cut off there fits better.

    This finds clipping that is too mild to show in the shape of the edges alone.
    """
    counts = ndimage.gaussian_filter(frame.counts, 1)  # a flat field roughens a plateau pixel by pixel
    if not (plateau := plateau_of(counts)):
        return False
    floor, level, spread = plateau
    is_top = counts > level - max(2 * spread, 0.01) * (level - floor)
    share = is_top.sum() / np.count_nonzero(counts > (level + floor) / 2)
    if spread > _LEVEL or share < 0.05:  # too rough for a ceiling, or too small to bend the fit
        return False
    below = frame.without(is_top).descend(scene, *STAGES[-1])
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
    if ring.weights[DEFOCUS] * frame.reach[DEFOCUS] < _RESOLVED * frame.seeing:
        return False
    (x, y), (down, across) = frame.center(ring), np.indices(frame.counts.shape)
    # Half sectors are summed in pairs, so that a gap need not line up with one.
    halves = (np.arctan2(down - y, across - x) / np.pi * _SECTORS % (2 * _SECTORS)).astype(int) % (
        2 * _SECTORS
    )
    star = frame.model.stars(ring) * frame.is_good

    def by_sector(image: Array) -> Array:
        sums = np.bincount(halves.ravel(), (image * star).ravel(), 2 * _SECTORS)
        return sums + np.roll(sums, 1)

    seen, expected = by_sector(frame.counts), by_sector(star)
    is_in_view = expected > 0.3 * expected.max()  # neither masked nor past the sensor's edge
    brightness = seen[is_in_view] / expected[is_in_view]
    return bool(brightness.size and brightness.min() < 0.15 * brightness.max())  # coma leaves 0.3 or more
