"""How a chart's dots lie on the sensor."""

import numpy as np

from alignlib.optics.chart import dot_images
from alignlib.optics.clearance import on_sensor
from alignlib.optics.focus import radius_px
from alignlib.optics.system import System
from alignlib.report.adviser import WORDS, Adviser


def placement(system: System, view: System) -> str:
    images = dot_images(view, 0 * view.half_ranges[None])[0]
    light = images.shares.sum(axis=1)[on_sensor(view, images.landings[..., 0].T)]
    width = 2 * np.nanmedian(np.linalg.norm(images.radii, axis=1)) / view.camera.pixel_mm
    return WORDS.chart(np.count_nonzero(light), len(images.shares), width, 2 * radius_px(view), light.min())


ON_CHART = Adviser(placement)
