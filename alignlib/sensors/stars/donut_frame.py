"""The least squares that fit a scene of stars and sky to the good cells of a frame."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import ndimage

from alignlib.arrays import Array
from alignlib.optics.system import System
from alignlib.sensors.stars.donut_model import (
    DEFOCUS,
    ORDER,
    PLANE,
    DonutModel,
    Scene,
    pupil_modes,
    pupil_slopes,
)

STAGES = ((2, 4), (3, 2), (ORDER, 12))  # the highest order that is free, and the most steps
_SMOOTH = 1.0  # cells by which frame and model are both smoothed, which hides the rays' grain
_GRAIN = 4 * np.pi * _SMOOTH**2  # smoothing leaves one independent value in this many cells
_LOOSE = 0.1  # of the donut's size: the prior on how far each mode moves the rays
_GAIN = 0.1  # the prior on how much the gains of two amplifiers differ


@dataclass
class DonutFrame:
    """A patch in cells of several pixels. Lengths are in cells."""

    system: System
    counts: Array  # (rows, columns)
    is_good: Array  # likewise
    steps: Array  # (n, rows, columns) in the sky
    size: float  # the light's rough standard deviation
    seeing: float  # the system file's FWHM
    margin: int = 8  # how far past the edges stars are drawn

    def __post_init__(self) -> None:
        self.model, self._blur = DonutModel(self.system, self.steps, self.margin), min(self.seeing, self.size)
        self.modes, (self._slopes, share) = pupil_modes(self.system), pupil_slopes(self.system)
        self.reach = np.sqrt((self._slopes**2).sum(axis=0) @ share / 2)  # the rays' spread for a weight of 1
        self._is_loose = (self.modes.orders > 2) | (self.modes.turns == 2)

    def tilts(self, place: Array) -> Array:
        """The first two weights of a star at `place` (x, y)."""
        return np.linalg.solve(self._slopes[:, :2, 0], place)

    def center(self, scene: Scene) -> Array:
        """Where the star lies, (x, y)."""
        return self._slopes[:, :2, 0] @ scene.weights[:2]

    def plain_scene(self, center: Array, size: float) -> Scene:
        """One star with no aberration but defocus, which has all the light."""
        weights = np.zeros(len(self.reach))
        weights[:2] = self.tilts(center)
        weights[DEFOCUS] = np.sqrt(max(size**2 - self._blur**2 / 4, size**2 / 4)) / self.reach[DEFOCUS]
        sky = np.zeros(PLANE + len(self.steps))
        return Scene(weights, np.log(self._blur), self.counts.sum(), sky, sky[PLANE:], np.zeros((0, 3)))

    def squares(self, scene: Scene) -> float:
        return self.squares_of(self.model.image(scene))

    def squares_of(self, image: Array) -> float:
        """The sum of the squared residuals, once smoothed."""
        return float(np.sum(self._residuals(image) ** 2))

    def descend(self, scene: Scene, order: int, steps: int) -> Scene:
        """Gauss-Newton steps in the modes up to `order`. SciPy's solver takes about twice as long."""
        is_free_mode = (self.modes.orders <= order) & (~self._is_loose | (order > 2))
        others = len(scene.vector) - len(is_free_mode)
        is_free, stiffness = np.append(is_free_mode, np.ones(others, bool)), self._stiffness(scene)
        expected = replace(
            scene, weights=0 * scene.weights, log_blur=np.log(self._blur), gains=0 * scene.gains
        ).vector
        residuals = self._residuals(self.model.image(scene))
        for _ in range(steps):
            jacobian, squares = self._smoothed(self.model.slopes(scene, is_free_mode)), residuals @ residuals
            variance = _GRAIN * squares / max(self.is_good.sum(), 1) + 1e-12  # speckle and all
            offset, step = scene.vector - expected, np.zeros(len(expected))
            curvature = jacobian @ jacobian.T / variance + np.diag(stiffness[is_free])
            curvature += 1e-9 * np.diag(np.diag(curvature))  # two neighbors may come to coincide
            pull = jacobian @ residuals / variance - (stiffness * offset)[is_free]
            step[is_free] = np.linalg.solve(curvature, pull)
            if step[is_free] @ pull < 0.1:
                break
            step /= max(1, abs(step[len(is_free_mode)]) / 0.7)  # the blur may at most double
            for share in (1, 0.4, 0.1):
                trial = scene.moved(share * step)
                left = self._residuals(self.model.image(trial))
                gain = (squares - left @ left) / variance
                if gain + stiffness @ (offset**2 - (offset + share * step) ** 2) > 0:
                    scene, residuals = trial, left
                    break
            else:
                break
        return scene

    def covariance(self, scene: Scene) -> Array:
        """Of the weights (modes, modes), by Laplace's approximation."""
        modes, stiffness = len(scene.weights), self._stiffness(scene)
        slopes = self.model.slopes(scene, np.ones(modes, bool))
        squares = self._residuals(self.model.image(scene)) ** 2
        mean_square = squares.sum() / max(self.is_good.sum(), 1) + 1e-12

        def inverse(jacobian: Array) -> Array:
            curvature = jacobian @ jacobian.T / (_GRAIN * mean_square) + np.diag(stiffness[: len(jacobian)])
            scales = np.outer(*2 * [np.sqrt(np.diag(curvature))])  # the parameters' units differ vastly
            return (np.linalg.pinv(curvature / scales, hermitian=True) / scales)[:modes, :modes]

        covariance, plain = inverse(self._smoothed(slopes)), modes + 2 + PLANE
        if self.is_good.all() and len(slopes) == plain:
            return covariance
        # The estimator learns how much speckle scatters whole donuts, but not what masks, steps and
        # neighbors add. That part takes the residuals on the star, which far exceed those on the sky.
        light = (self.model.stars(scene) * self.is_good).ravel() ** 2
        on_star = squares @ light / (light.sum() + 1e-30)
        return covariance + max(on_star / mean_square - 1, 0) * (
            covariance - inverse(_blurred(slopes[:plain]))
        )

    def _stiffness(self, scene: Scene) -> Array:
        """The priors' inverse variances, along the scene's vector. The tiny ones keep the steps solvable."""
        return Scene(
            weights=self._is_loose * (self.reach / (_LOOSE * self.size)) ** 2 + 1e-12,
            log_blur=1,
            flux=1e-30,
            sky=np.full_like(scene.sky, 1e-30),
            gains=np.full_like(scene.gains, _GAIN**-2),
            neighbors=np.full_like(scene.neighbors, 1e-6),
        ).vector

    def _residuals(self, image: Array) -> Array:
        return self._smoothed(self.counts[None] - image)[0]

    def _smoothed(self, images: Array) -> Array:
        """From (n, rows, columns) to (n, cells). All weigh the same, since speckle outweighs shot noise."""
        return _blurred(images * self.is_good)


def _blurred(images: Array) -> Array:
    down, across = map(_gaussian_filter, images.shape[1:])
    return (down.T @ images @ across).reshape(len(images), -1).astype(float)


@cache
def _gaussian_filter(side: int) -> Array:
    """As a matrix, which on so few cells is several times quicker."""
    return ndimage.gaussian_filter1d(np.eye(side, dtype=np.float32), _SMOOTH)
