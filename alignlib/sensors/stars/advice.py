"""Whether a star's donut is large enough, and whether more stars would help."""

from dataclasses import replace

from alignlib.estimation.observability import visibility
from alignlib.optics.field import WIDE_FIELD_STARS, sees_field, sensor_reach_deg, stars_in_view
from alignlib.optics.paraxial import spot_radii_mm, working_state
from alignlib.optics.seeing import seeing_mm
from alignlib.optics.system import System
from alignlib.report.adviser import WORDS, Adviser
from alignlib.runtime.progress import counted

_DONUT_WIDTHS = 6.0  # the least, in widths of the seeing


def placement(system: System, view: System) -> str:
    widths, stars = 2 * spot_radii_mm(view)[0] / seeing_mm(view), sees_field(view) and stars_in_view(view)
    return WORDS.donut(view, widths, _DONUT_WIDTHS, working_state(view).any(), stars)


def more_field(system: System) -> str:
    """Whether more stars, on this sensor or a larger one, would show what one star cannot."""
    hidden, (rows, columns) = len(visibility(system).invisible), system.camera.shape
    if hidden and not system.other_cameras:
        source = replace(system.source, stars=max(stars_in_view(system), WIDE_FIELD_STARS))
        for factor in counted((1, 2, 4), "sensor"):
            camera = replace(
                system.camera, shape=(factor * rows, factor * columns), reference_pixel="unknown"
            )
            wider = replace(system, source=source, camera=camera)
            if len(visibility(wider).invisible) < hidden:
                return WORDS.more_field(source.stars, factor, 2 * sensor_reach_deg(wider).min())
    return ""


ON_STARS = Adviser(placement, additions=more_field, tolerance_rule=WORDS.star_rule, shows_spot=True)
