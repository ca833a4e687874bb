"""From states to frames: the system, rays and diffraction."""

from alignlib.optics.field import GOOD_WAVES, off_axis_error, widest_field_deg
from alignlib.optics.flaws import flaw_names
from alignlib.optics.job import job_errors
from alignlib.optics.sampling import require_resolved_spot
from alignlib.optics.trace import beam_centers
from alignlib.optics.wavefront import wavefront_error

__all__ = [
    "GOOD_WAVES",
    "beam_centers",
    "flaw_names",
    "job_errors",
    "off_axis_error",
    "require_resolved_spot",
    "wavefront_error",
    "widest_field_deg",
]
