"""The rays that stand for a beam.

No family of rays follows a Gaussian beam both near its waist and far from it. Ours are normal to the true
wavefront in one plane, the pupil plane, and diffraction is reckoned from there. That plane is z = 0, unless
the waist lies elsewhere or the beam has spread by the first element; it is then that element's.
"""

from functools import cache

import numpy as np

from alignlib.arrays import Array
from alignlib.optics.system import Source


def central_lean(source: Source) -> Array:
    """The central ray's direction (3, 1), scaled to 1 along z."""
    return np.append(np.tan(np.radians(source.field_deg)), 1.0)[:, None]


def launch(source: Source, first_mm: float, pupil: Array) -> tuple[Array, Array, Array]:
    """Where rays cross z = 0 and their directions, both (n, 3, rays), and their optical paths (n, rays).

    `pupil` (n, rays, 2) names each by its place in the waist, in mm. Two more columns may deflect it in the
    pupil plane, as a phase of that slope in radians a mm would; its path is then not given.
    """
    plane, growth, spread = _ray_family(source, first_mm)
    # Each coordinate is contiguous in memory, which is quicker.
    place, slope = np.split(np.ascontiguousarray(np.moveaxis(pupil, 2, 0)).swapaxes(0, 1), [2], axis=1)
    point = np.zeros((3, *pupil.shape[:2])).swapaxes(0, 1)
    point[:, :2] = (growth - plane * spread) * place
    point[:, :2] += np.array(source.center_mm)[:, None]
    lean = central_lean(source)
    toward = point / source.distance_mm
    toward += lean
    length = np.sqrt(np.einsum("nir,nir->nr", toward, toward))
    # The distance from the point source less the central ray's, in a form that holds at infinity.
    path = np.einsum("nir,nir->nr", point, toward + lean) / (length + np.linalg.norm(lean))
    direction = toward / length[:, None]
    if plane or slope.size:
        path += (spread * place * point[:, :2]).sum(axis=1) / 2
        deflection = slope / (source.wavenumber * growth) if slope.size else 0.0
        point[:, :2] -= plane * deflection
        direction[:, :2] += spread * place + deflection
        direction[:, 2] = np.sqrt(1 - (direction[:, :2] ** 2).sum(axis=1))
    return point, direction, path


@cache
def _ray_family(source: Source, first_mm: float) -> tuple[float, Array, Array]:
    """The pupil plane's z, and a ray's height and direction cosine there (2, 1) for each mm in the waist."""
    rayleigh = source.wavenumber * source.radii_mm**2 / 2
    if not (source.is_laser and (any(source.waist_mm) or first_mm > rayleigh.min())):
        return 0.0, np.ones((2, 1)), np.zeros((2, 1))
    plane = max(first_mm, 1e-9)
    ranges = (plane - np.array(source.waist_mm)) / rayleigh
    growth = np.hypot(1, ranges)
    return plane, growth[:, None], (ranges / rayleigh / growth)[:, None]
