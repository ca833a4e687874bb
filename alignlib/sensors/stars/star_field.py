"""From a patch of a real night's frame to its donut: bad pixels are masked, and the sky is leveled."""

from dataclasses import replace

import numpy as np

from alignlib.arrays import Array
from alignlib.optics.system import System
from alignlib.sensing.gaussian import bin_frames
from alignlib.sensing.lines import bad_lines
from alignlib.sensing.moments import POSITION, SIZE, plain_moments
from alignlib.sensing.pixels import light_of, without_cosmic_rays
from alignlib.sensors.stars.donut import Donut, fit_donut
from alignlib.sensors.stars.sky import PLANE, rough_sky, sky_shapes

_LEAST_STEP = 0.01  # of the star's peak. A lower step is fitted, but may be only the edge of a halo


def fit_star(view: System, counts: Array) -> tuple[Donut, str]:
    """The donut in a patch's counts, and a sentence on what was set aside to fit it, if anything."""
    rows, columns = bad_lines(counts)
    light, is_hit = without_cosmic_rays(light_of(counts))
    is_bad = is_hit.copy()
    is_bad[rows] = is_bad[:, columns] = True
    shapes = sky_shapes(light)
    amounts = rough_sky(light, shapes)
    sky = np.tensordot(amounts, shapes, 1).astype(np.float32)
    rough = plain_moments(view, light - sky)
    donut = fit_donut(view, light - sky, is_bad, shapes, rough[POSITION], rough[SIZE])
    allowed_for = {
        "neighboring stars": donut.neighbors,
        "bad rows or columns": rows.size + columns.size,
        "a step in the sky": (abs(amounts + donut.sky)[PLANE:] > _LEAST_STEP * np.ptp(donut.image)).any(),
    }
    causes = " and ".join(cause for cause, is_there in allowed_for.items() if is_there)
    remark = f"The fit allowed for {causes}." if causes else ""
    return replace(donut, image=donut.image + bin_frames(sky[None], donut.cell)[0]), remark
