"""What a camera at a sharp focus can do."""

from alignlib.optics.focus import LEAST_SHARP_PIXELS, is_sharp, radius_px, rayleigh_moves_mm
from alignlib.optics.job import only_steers
from alignlib.optics.system import System
from alignlib.report.adviser import WORDS, Adviser
from alignlib.sensors.laser import advice as laser

_RAYLEIGH_RANGES = (1.0, 5.0)  # half ranges within which the probes can lie one Rayleigh range from a focus


def placement(system: System, view: System) -> str:
    if radius_px(view) < LEAST_SHARP_PIXELS:
        return laser.placement(system, view)
    focusing = None
    if view.can_focus:
        moves = rayleigh_moves_mm(view)
        ranges = view.is_focus * view.half_ranges / moves
        axis = ranges.argmax()
        focusing = view.axes[axis], moves[axis], ranges[axis], _RAYLEIGH_RANGES
    tilts_a_lens = any(axis.endswith(("tilt_x", "tilt_y")) for axis in view.axes) and not only_steers(system)
    words = WORDS.sharp_focus(view.camera, radius_px(view), focusing, is_sharp(system.views[0]), tilts_a_lens)
    return words + laser.suggestion(system, view)


ON_FOCUS = Adviser(placement, additions=laser.second_camera, tolerance_rule=WORDS.focus_rule, shows_spot=True)
