"""How a chart's dots lie on the sensor, and whether they are in focus."""

import numpy as np

from alignlib.optics.camera_position import camera_gap_mm, focus_gap_mm, with_camera_gap
from alignlib.optics.chart import dot_images
from alignlib.optics.clearance import on_sensor
from alignlib.optics.focus import radius_px
from alignlib.optics.system import System
from alignlib.report.adviser import WORDS, Adviser


def placement(system: System, view: System) -> str:
    images = dot_images(view, 0 * view.half_ranges[None])[0]
    light = images.shares.sum(axis=1)[on_sensor(view, images.landings[..., 0].T)]
    width = 2 * np.nanmedian(np.linalg.norm(images.radii, axis=1)) / view.camera.pixel_mm
    blur, gaps = 2 * radius_px(view), (focus_gap_mm(view), camera_gap_mm(view))
    # Defocus of under half a dot's width leaves it a flat top, and room for the blur of misalignment.
    is_blurred = blur > 2 * radius_px(with_camera_gap(view, gaps[0])) + width / 2
    return WORDS.chart(
        np.count_nonzero(light), len(images.shares), width, blur, light.min(), is_blurred and gaps
    )


ON_CHART = Adviser(placement)
