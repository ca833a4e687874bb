"""A camera at a sharp focus: which systems have one, and what "aligned" means for them."""

from dataclasses import replace

import numpy as np

from alignlib.arrays import Array, significant
from alignlib.optics.paraxial import spot_growth, spot_radii_mm
from alignlib.optics.system import System

MIN_SPOT_PIXELS = 5.0  # the least radius that shows a spot's shape
# A spot of one pixel's radius still gives each neighbour a fifth of what its own pixel gets, which tells it
# from a hot pixel. This is one pixel, less what rounding a system file's numbers may cost.
LEAST_SHARP_PIXELS = 0.95
# RMS. A Gaussian beam has z / 4πz_R waves of defocus, so this is a quarter of the Rayleigh range z_R,
# where its radius is 3% over the waist's.
FOCUSED_WAVES = 0.02
_LEAST_POINTING_PIXELS = 2.0  # the reference pixel errs by half a pixel each way, so less cannot be shown


def radius_px(view: System) -> float:
    """The aligned spot's lesser radius on a view's camera, at 1/e² for a Gaussian."""
    return float(spot_radii_mm(view)[0] / view.camera.pixel_mm)


def is_sharp(view: System) -> bool:
    """Whether a view's camera sees a laser's spot that is too small to show its shape."""
    if not view.camera.takes_images or view.sees_star or view.source.dots:
        return False
    return radius_px(view) < MIN_SPOT_PIXELS


def has_sharp_focus(system: System) -> bool:
    return any(map(is_sharp, system.views))


def rayleigh_moves_mm(view: System) -> Array:
    """(axes,) The move of each axis that doubles a focused spot's area; for a `shift_z`, a Rayleigh range."""
    steps = np.diag(view.half_ranges)
    growth = np.nan_to_num((spot_growth(view, steps) + spot_growth(view, -steps)) / 2 - 1)
    return view.half_ranges / np.sqrt(growth.clip(1e-12))


def with_focus_tolerance(system: System) -> System:
    """The default for a system with a sharp focus: in focus, and in place to the spot's own radius.

    On another camera the place need be no better than a fifth of the larger spot's radius.
    """
    places_mm = [
        max(_LEAST_POINTING_PIXELS, radius_px(view) / (1 if is_sharp(view) else 5)) * view.camera.pixel_mm
        for view in system.views
    ]
    return replace(system, tolerance_pointing_mm=significant(max(places_mm)), tolerance_waves=FOCUSED_WAVES)
