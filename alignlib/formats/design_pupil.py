"""The beam that fills a Zemax design's pupil, from its system aperture and a paraxial ray trace."""

import math

import numpy as np

from alignlib.formats.design import Design

_GUESS_MM = 5.0  # for a design with no system aperture: a beam that common optics pass
_GUESS_F_NUMBER = 5.0  # likewise for the cone from a near object: an NA of 0.1, as from a fiber


def beam_diameter_mm(design: Design, lead_mm: float) -> tuple[float, str]:
    """The axial beam's diameter `lead_mm` before the first part, and words that say where it comes from."""
    object_mm, header = design.path_mm(0, 1), design.header
    # The marginal ray's height and slope at surface 1, but for a scale that the system aperture sets.
    ray = np.array([1.0, 0.0] if math.isinf(object_mm) else [object_mm, 1.0])
    to_stop, to_image = map(design.lens.ray_matrix, (design.stop, design.image))
    with np.errstate(all="ignore"):
        at_pupil = (to_stop @ ray)[0] / to_stop[0, 0] if ray[1] else 1.0  # its height at the entrance pupil
        if "ENPD" in header:
            size = header.mm("ENPD")
            scale, origin = size / 2 / at_pupil, f"the design's entrance pupil of {size:.6g} mm"
        elif "FNUM" in header:
            size, is_working = header.number("FNUM"), header.number("FNUM", 1)
            slope = (to_image @ ray)[1] if is_working else to_image[1, 0] * at_pupil
            scale, origin = 1 / (2 * size * slope), f"the design's F-number of {size:.6g}"
        elif "OBNA" in header:
            size, is_angle = header.number("OBNA"), header.number("OBNA", 1)
            angle = np.radians(size) if is_angle else np.arcsin(size)
            scale, origin = np.tan(angle) / ray[1], f"the design's object-space NA of {np.sin(angle):.6g}"
        elif "FLOA" in header:
            size = 2 * design.blocks[design.stop].mm("DIAM")
            scale, origin = size / 2 / (to_stop @ ray)[0], f"the design's stop of {size:.6g} mm"
        else:
            guess_mm = min(_GUESS_MM, (design.object_mm - lead_mm) / _GUESS_F_NUMBER)
            return guess_mm, "a guess, because the design gives no aperture"
        diameter = abs(2 * scale * (ray[0] + ray[1] * (design.path_mm(1, design.parts[0].first) - lead_mm)))
    if not 0 < diameter < math.inf:
        header.refuse(f"{origin} gives no beam of a finite width; give the design an entrance pupil diameter")
    return float(diameter), f"from {origin}"
