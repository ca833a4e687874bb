"""What "aligned" means for a system, in words."""

import numpy as np

from alignlib.optics.field import sees_field
from alignlib.optics.job import job_limits, with_default_tolerance
from alignlib.optics.system import System

_WORDS = {
    "pointing_mm": "the beam within {:g} mm of its place on each camera",
    "wavefront_waves": "the wavefront within {:g} waves RMS of the design's{where}",
    "distortion_percent": "at most {:g}% of added distortion",
    "angle_urad": "the beam within {:g} µrad of its direction",
    "coupling": "at least {:.0%} of the best coupling",
    "circularity": "a circularity of at least {:g}",
}


def tolerance_in_words(system: System) -> str:
    where = ", all over the field" if sees_field(system) else ""
    limits = [_WORDS[key].format(limit, where=where) for key, limit in job_limits(system).items()]
    if np.isfinite(with_default_tolerance(system).axis_tolerances).any():
        limits.insert(0, "every visible axis within its tolerance")
    return f"Aligned means {', and '.join(limits)}"
