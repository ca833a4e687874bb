"""A laser beam's fixed blemishes, as terms. They add nearly the same error to every frame's moments."""

from collections.abc import Callable
from functools import cache

import numpy as np

from alignlib.arrays import Array
from alignlib.optics.paraxial import nominal
from alignlib.optics.system import System
from alignlib.sensing.moments import COMA, NAMES, POSITION, SIZE, WIDTHS, ripple_response, width_matrix
from alignlib.sensors.ray_model import RayModel, ray_model
from alignlib.terms import scales
from alignlib.terms.term import Constants, Term, on_each

RADIANS = scales.COMA.typical / scales.PATTERN.typical  # of an aberration that changes a moment by the size
# As shares of a pattern's constant error in the spot's shape. They were measured on simulated beams.
_WITH_SHAPE = 0.6  # the error that goes with a change of the spot's shape
_IN_PLACE = 0.3  # the error in the spot's place
UNSHARED = 0.4  # the error that one camera does not share with the others
# Off its center, coma adds defocus and astigmatism: these are the widths' changes for a unit of each. Then
# comes a beam's offset over its coma, and the scatter of that. All were measured on the patterns of real
# lasers and on clipped beams, laid on simulated spots.
_OFF_CENTER = np.array([0.92, 0.65, 0.65])
_TIED, _UNTIED = 1.2, 0.6

_LATTICE = np.mgrid[-16:16, 0:16].reshape(2, -1).T + 0.5  # radians a beam radius
_WAVES = _LATTICE[(np.hypot(*_LATTICE.T) > 1) & (np.hypot(*_LATTICE.T) < 16)]
_SHARES = 1 / (_WAVES**2).sum(axis=1) / (1 / (_WAVES**2).sum(axis=1)).sum()  # the same in every octave
_AMPLITUDE, _PHASE = 2.5, 18.0  # RMS, over the "pattern" scale that such a beam shows near a focus


class Pattern(Term):
    """The moments err by a sum of `functions` of the spot's shape, each with unknown weights.

    They map the change (n, 5) in size, stretch and coma, in spot sizes, to (n, functions). `shares`
    (functions, NAMES) is the prior of the weights, in spot sizes.
    """

    def __init__(
        self, scale: scales.Scale, rays: RayModel, shares: Array, functions: Callable[[Array], Array]
    ) -> None:
        self.name, self.scale, self._rays, self._functions = scale.name, scale, rays, functions
        self.sigma = rays.size * (shares * np.where(np.arange(len(NAMES)) < SIZE, _IN_PLACE, 1)).ravel()

    def on_readings(self, values: Array) -> Array:
        functions = self._functions((values - self._rays.aligned)[:, SIZE : COMA.stop] / self._rays.size)
        return on_each(functions, len(NAMES))


def beam_pattern(rays: RayModel, constant: Array) -> Pattern:
    """One that stretches with the spot adds a `constant` (NAMES,), which changes in step with the shape."""
    shares = np.vstack([constant, np.full((5, len(NAMES)), _WITH_SHAPE)])
    return Pattern(scales.PATTERN, rays, shares, lambda shape: np.column_stack([np.ones(len(shape)), shape]))


def sliding_pattern(rays: RayModel) -> Pattern:
    """One that does not stretch with the spot slides across it. That takes the widths and their products."""
    first, second = np.triu_indices(3)

    def functions(shape: Array) -> Array:
        return np.hstack([shape[:, :3], shape[:, first] * shape[:, second]])

    return Pattern(scales.SLIDE, rays, np.full((9, len(NAMES)), _WITH_SHAPE), functions)


def response_errors(rays: RayModel) -> Pattern:
    """Whatever else makes the moments answer a change of coma unlike the model's, as a lopsided pattern does.

    Coma changes with a shift, so these errors pass for one. Their size is learnt from the part that does not.
    """
    return Pattern(scales.RESPONSE, rays, np.ones((2, len(NAMES))), lambda shape: shape[:, -2:])


class LopsidedBeam(Term):
    """A beam that is brighter on one side has its center of light off its axis.

    The frames show the optics' alignment to that center, so its offset passes for a shift. What gives it away
    is a coma that grows with the spot, as the coma of a wavefront does not. The first two unknowns are that
    coma along x and y, with the offset that usually goes with it. The other two are the rest of the offset.
    """

    name, scale, sigma = "lopsided", scales.LOPSIDED, np.ones(4)

    def on_readings(self, values: Array) -> Array:
        x, y = values[:, COMA].T
        offset, skew = np.zeros((2, *values.shape, 2))
        offset[:, POSITION] = width_matrix(values)
        offset[:, WIDTHS] = np.array([[x, y], [x, -y], [y, x]]).transpose(2, 0, 1) * _OFF_CENTER[:, None]
        skew[:, COMA] = values[:, SIZE, None, None] * np.eye(2)
        return np.dstack([skew + _TIED * offset, _UNTIED * offset])


class SharedBlemishes(Constants):
    """Several cameras see the same ripples, each after more diffraction.

    A ripple exp(i q · u) across a Gaussian beam adds a Gaussian about the complex place A iq/4 + B q/2, in
    the terms of `optics.paraxial`. So the moments' errors are alike on cameras that are near in phase, and
    their difference, which tells collimation, is much better known than either.
    """

    is_shared = True

    def __init__(self, whole: System, view: System) -> None:
        by_camera = np.split(_blemish_factor(whole), len(whole.views))
        super().__init__("blemishes", by_camera[whole.views.index(view)], scales.PATTERN)


@cache
def _blemish_factor(system: System) -> Array:
    """G (names, names): a pattern of scale s adds to the aligned moments with a covariance of s² G Gᵀ."""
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
    for view in system.views:
        spot = ray_model(view).aligned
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
