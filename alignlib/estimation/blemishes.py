"""One beam's blemishes, as several cameras see them. Each sees the same ripples, after more diffraction.

A ripple exp(i q · u) across a Gaussian beam adds a Gaussian about the complex place A iq/4 + B q/2, in the
terms of `optics.paraxial`. So the moments' errors are alike on cameras that are near in phase, and their
difference, which tells collimation, is much better known than either.
"""

import numpy as np

from alignlib.arrays import Array
from alignlib.estimation.ray_model import ray_model
from alignlib.optics.paraxial import nominal
from alignlib.optics.system import System
from alignlib.sensing.moments import by_camera, ripple_response, width_matrix

_LATTICE = np.mgrid[-16:16, 0:16].reshape(2, -1).T + 0.5  # radians a beam radius
_WAVES = _LATTICE[(np.hypot(*_LATTICE.T) > 1) & (np.hypot(*_LATTICE.T) < 16)]
_SHARES = 1 / (_WAVES**2).sum(axis=1) / (1 / (_WAVES**2).sum(axis=1)).sum()  # the same in every octave
_AMPLITUDE, _PHASE = 2.5, 18.0  # RMS, over the "pattern" scale that such a beam shows near a focus


def blemish_factor(system: System) -> Array:
    """G (moments, moments): a pattern of scale s adds to the aligned moments with a covariance of s² G Gᵀ."""
    ahead, behind = (_response(system, sign * _WAVES) for sign in (1, -1))
    # A real ripple is a pair of waves: the real and imaginary parts belong to its cosine and its sine.
    amplitude, phase = _AMPLITUDE * (ahead + behind.conj()), _PHASE * (ahead - behind.conj())
    x, y = _WAVES.T
    sines, cosines = _without([x, y], phase.real), _without([x * x, x * y, y * y], phase.imag)
    parts = np.hstack([amplitude.real * _SHARES**0.5, _without([x, y], amplitude.imag), sines, cosines])
    variances, directions = np.linalg.eigh(parts @ parts.T)
    return directions * np.sqrt(variances.clip(0))


def _response(system: System, waves: Array) -> Array:
    """What the field exp(i q · u) adds to the moments (moments, waves), by beating with the beam."""
    responses = []
    for view, spot in zip(system.views, by_camera(ray_model(system).aligned), strict=True):
        a, b = (matrix / view.camera.pixel_mm for matrix in nominal(view)[:2])
        inverse = np.linalg.inv(width_matrix(spot))
        across = inverse @ (a / 4 - 0.5j * b) @ waves.T
        fading = np.exp((across**2).sum(axis=0) / 2 - (waves**2).sum(axis=1) / 8)
        responses.append(ripple_response(spot[None], (inverse @ across).T)[0] * fading)
    return np.vstack(responses)


def _without(aberrations: list[Array], responses: Array) -> Array:
    """A factor of the `responses` (moments, waves) to random ripples that have none of these `aberrations`.

    The beam's place, tilt and defocus are the state's, and its astigmatism is a flaw of its own.
    """
    basis = np.linalg.qr((aberrations * np.exp(-(_WAVES**2).sum(axis=1) / 8) * _SHARES**0.5).T)[0]
    factor = responses * _SHARES**0.5
    return factor - factor @ basis @ basis.T
