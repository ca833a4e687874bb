"""A telescope's frames, of one defocused star or of many. Stars wander, so fringes are mere scatter to them.

Stars differ from frame to frame, so the moments of many are reduced to `patterns` over the sensor. A frame
gives either those patterns' weights, or all the moments of a lone star on the axis. The other half of its
reading is missing.
"""

from collections import Counter
from collections.abc import Mapping
from functools import cache, cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike

from alignlib.arrays import Array
from alignlib.optics.field import plate_scale, stars_in_view
from alignlib.optics.flaws import SENSOR_FLAWS, flaw_vector
from alignlib.optics.paraxial import working_state
from alignlib.optics.seeing import FIGURE_RAD, UNAVERAGED, figure_shares, seeing_mm, turbulence_rad
from alignlib.optics.system import System
from alignlib.optics.wavefront import ring_points, weighted_points
from alignlib.sensing.locate import Patch
from alignlib.sensing.misfit import side_by_side
from alignlib.sensing.moments import NAMES, POSITION, POWERS, SIZE, Reading
from alignlib.sensing.patch import frame_of
from alignlib.sensors.ray_model import field_response
from alignlib.sensors.regression import Regression, as_reading, regress
from alignlib.sensors.spot import ORDINARY_FLAWS, SpotSensor
from alignlib.sensors.stars.census import Census, take_census
from alignlib.sensors.stars.donut import Donut, fit_donut
from alignlib.sensors.stars.donut_model import DEFOCUS, pupil_modes
from alignlib.sensors.stars.donut_objection import RESOLVED
from alignlib.sensors.stars.patterns import GROUPS, PATTERNS, patterns_at
from alignlib.terms.optics import OpticalFlaws
from alignlib.terms.scales import AIR, FLAWS, PATTERN
from alignlib.terms.term import Term
from alignlib.verdict import Finding, Remark

_SAMPLED = ring_points(np.array([0.8]), 5)  # the fewest places that tell all the patterns apart
_AIR_WORTH = 4  # the assumed size of the air counts as much as so many residuals
_OUTLIER = 4.0  # in σ
_SPECKLE = 1e-3  # of a donut's size: the noise of its fit, in simulated frames
_UNSEEN = 30  # likewise: the noise of a value of which a frame says nothing
# The order and the turns of each kind of flaw.
_SHAPES = {"defocus": (2, 0), "astigmatism": (2, 2), "coma": (3, 1), "trefoil": (3, 3), "spherical": (4, 0)}


class Stars(SpotSensor):
    quantities = (*NAMES, *(f"field.{name}" for name in PATTERNS))
    # What one star suffers, all stars of a frame may suffer alike.
    of_moments = np.equal.outer([*NAMES, *PATTERNS], NAMES).astype(float)
    powers = np.vstack([POWERS, *PATTERNS.values()])
    flaw_sizes = ORDINARY_FLAWS | {"astigmatism": 0}  # that is part of the mirrors' figure
    is_blind_when_aligned = True
    blank = "no usable star"

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self._reach = min(system.camera.shape) / 2  # pixels: the unit of a place in the patterns
        self._of_samples = [np.linalg.pinv(patterns) for patterns in patterns_at(_SAMPLED)]
        self._is_of_field = np.append(np.zeros(len(system.axes)), flaw_vector(system, SENSOR_FLAWS)) > 0
        self._unseen = _UNSEEN * self.rays.size

    @staticmethod
    def suits(system: System) -> bool:
        return system.sees_star

    def cut(self, frame: ArrayLike) -> Patch:
        """A field of stars is kept whole."""
        whole = Patch(frame_of(self.system, frame).copy(), (0, 0))
        census = self._census(whole)
        return whole if census.is_field else census.main

    def is_saturated(self, patch: Patch) -> bool:
        census = self._field_in(patch)
        if census:
            return not census.usable and "saturated" in census.left_out
        return patch.is_saturated

    def measure(self, view: System, patch: Patch) -> Reading:
        census = self._field_in(patch)
        if not census:
            one = _donut_reading(view, fit_donut(view, patch), patch.origin)
            return Reading(_joined(one.values, np.nan), _joined(one.noise, 0), one.objection, one.remark)
        stars, left_out, objection = _measured(view, census)
        if objection:
            return Reading(_joined(np.nan, np.nan), _joined(0, 0), objection)
        values, noise = np.array([(star.values, star.noise) for star in stars]).swapaxes(0, 1)
        fits, misfits = self._fitted(values, noise)
        while misfits.max() > _OUTLIER:
            values, noise = (np.delete(each, misfits.argmax(), axis=0) for each in (values, noise))
            left_out["unlike the others"] += 1
            fits, misfits = self._fitted(values, noise)
        kind, noun = "stars left out" if left_out else "stars used", "stars" if len(values) > 1 else "star"
        return as_reading(
            [np.full(len(NAMES), np.nan), *(fit.weights for fit in fits)],
            [np.eye(len(NAMES)), *(fit.covariance for fit in fits)],
            Finding(kind, count=len(values), stars=noun, left_out=left_out),
        )

    def picture(self, patch: Patch, state: Array, flaws: Array) -> tuple[Patch, Array]:
        """Each donut has its own fit, for which it is binned. Of a field, the nine brightest usable ones."""
        census = self._field_in(patch)
        stars = (census.usable[:9] or [census.main]) if census else [patch]
        counts, models = side_by_side([fit_donut(self.system, star).pictures for star in stars])
        return Patch(counts, patch.origin), models

    def predict(self, points: Array) -> Array:
        rays, pixel = self.rays, self.system.camera.pixel_mm
        one = rays(points * ~self._is_of_field)
        # A tilted mirror moves the image, so the sensor looks at another part of the sky.
        shifts = pixel * (self._reach * _SAMPLED - rays(points)[:, None, POSITION])
        leans = np.radians(shifts @ np.linalg.inv(plate_scale(self.system)).T).reshape(-1, 2)
        moments = rays(points.repeat(len(_SAMPLED), axis=0), leans).reshape(len(points), len(_SAMPLED), -1)
        groups = (moments[..., group].mT.reshape(len(points), -1) for group in GROUPS)
        return np.hstack([one, *(each @ fit.T for each, fit in zip(groups, self._of_samples, strict=True))])

    def typical_noise(self) -> Array:
        one, count = np.full(len(NAMES), _SPECKLE * self.rays.size), stars_in_view(self.whole)
        if count == 1:
            return _joined(one, self._unseen)
        # Stars that are spread evenly, on a sunflower's spiral.
        places = np.sqrt((np.arange(count) + 0.5) / count) * np.exp(2.4j * np.arange(count))
        values = np.zeros((count, len(NAMES)))
        values[:, POSITION] = self._reach * np.column_stack([places.real, places.imag])
        fits = self._regressions(values, np.tile(np.hypot(one, self._air), (count, 1)), np.ones(len(GROUPS)))
        return _joined(self._unseen, np.sqrt(np.concatenate([np.diag(fit.covariance) for fit in fits])))

    def terms(self) -> list[Term]:
        """The mirrors' own figure takes the place of a beam's pattern."""
        figure = figure_shares(self.system, pupil_modes(self.system)) * FIGURE_RAD / PATTERN.typical
        return [
            *super().terms(),
            OpticalFlaws(self.system, PATTERN, _as_flaws(self.system, figure)),
            OpticalFlaws(self.system, FLAWS, SENSOR_FLAWS, "sensor"),
        ]

    def air_sizes(self) -> Mapping[str, float]:
        turbulence = turbulence_rad(self.system, pupil_modes(self.system).orders)
        return _as_flaws(self.system, turbulence * UNAVERAGED / AIR.typical)

    def noise_at(self, values: Array) -> Array:
        """The seeing's, which is vast near focus."""
        sizes = values[..., [SIZE, len(NAMES)]]  # of a lone star, and of a field
        return _seeing_noise(self.system, sizes).repeat([len(NAMES), len(PATTERNS)], axis=-1)

    def starts(self) -> list[Array]:
        """A donut hides its side of focus, so these lie on both sides."""
        return [share * working_state(self.system) for share in np.linspace(-1.5, 1.5, 6)]

    @cached_property
    def best_case(self) -> System:
        """Nobody can measure where a star ought to land."""
        return self.system

    def is_in_view(self, values: Array, offset: Array, sigma: Array) -> Array:
        """Where the reference pixel is unknown, the telescope is pointed anew for each frame."""
        if stars_in_view(self.whole) > 1:
            return np.ones(len(values), bool)
        if self.system.reference == "unknown":
            return values[:, SIZE] > 0
        return super().is_in_view(values, offset, sigma)

    @lru_cache(maxsize=2)  # noqa: B019  # a frame is cut, screened and measured, and a sensor lives for good
    def _census(self, patch: Patch) -> Census:
        return take_census(self.system, patch.counts)

    def _field_in(self, patch: Patch) -> Census | None:
        is_field = patch.counts.shape == self.system.camera.shape and self._census(patch).is_field
        return self._census(patch) if is_field else None

    def _fitted(self, values: Array, noise: Array) -> tuple[list[Regression], Array]:
        """The patterns in the stars' moments (stars, NAMES), and each star's worst residual in σ.

        The scatter of the stars about the patterns says how unsteady the air is.
        """
        noise = np.hypot(noise, self._air)
        factors, misfits = [], []
        for fit, group in zip(self._regressions(values, noise, np.ones(len(GROUPS))), GROUPS, strict=True):
            squares = (fit.residuals.reshape(-1, len(values)) / noise[:, group].T) ** 2
            # The mean of the variance's posterior, which allows for how few the stars are.
            factors.append(np.sqrt((_AIR_WORTH + squares.sum()) / (_AIR_WORTH + fit.freedom - 2)))
            others = squares.sum() - squares.sum(axis=0)
            misfits.append(np.sqrt(squares.max(axis=0) * (_AIR_WORTH + fit.freedom) / (_AIR_WORTH + others)))
        return self._regressions(values, noise, np.array(factors)), np.max(misfits, axis=0)

    def _regressions(self, values: Array, noise: Array, factors: Array) -> list[Regression]:
        patterns = patterns_at(values[:, POSITION] / self._reach)
        return [
            regress(each, values[:, group].T.ravel(), factor * noise[:, group].T.ravel(), self._unseen)
            for each, group, factor in zip(patterns, GROUPS, factors, strict=True)
        ]

    @cached_property
    def _air(self) -> Array:
        """The 1σ (NAMES,) that typical air adds to one star."""
        return AIR.typical * np.linalg.norm(self.air, axis=1)


def _donut_reading(view: System, donut: Donut, origin: tuple[int, int]) -> Reading:
    """The moments of the donut's rays, with no seeing and no aberration past the spherical."""
    modes = pupil_modes(view)
    side = np.where(modes.orders % 2, 1, np.copysign(1, donut.weights[DEFOCUS]))
    is_kept = (modes.orders < 4) | ((modes.orders == 4) & (modes.turns == 0))
    response = _mode_response(view) * side * is_kept
    values = response @ donut.weights
    values[POSITION] += origin - view.camera.axis_xy
    noise = np.sqrt(np.diag(response @ donut.covariance @ response.T).clip(0))
    return Reading(values, np.hypot(noise, _seeing_noise(view, values[SIZE])), donut.objection, donut.remark)


@cache
def _mode_response(view: System) -> Array:
    """What a unit of each of the `pupil_modes` adds to the moments of a donut, (NAMES, modes)."""
    points, share = weighted_points(view, arms=24)
    return field_response(points, share, pupil_modes(view)(*points.T)[1:].swapaxes(0, 1)).T


def _measured(view: System, census: Census) -> tuple[list[Reading], Counter[str], Remark]:
    """The usable stars that are sound donuts once fitted, the count of all others, and any objection."""
    seeing = seeing_mm(view) / view.camera.pixel_mm
    stars, left_out, objections = list[Reading](), Counter(census.left_out), list[Remark]()
    for patch in census.usable:
        donut = fit_donut(view, patch)
        if donut.has_neighbors or donut.objection:
            left_out["blended" if donut.has_neighbors else "unlike a donut"] += 1
            objections += [] if donut.has_neighbors else [donut.objection]
        else:
            stars.append(_donut_reading(view, donut, patch.origin))
        # Any small dot passes for a star near focus, so only a resolved donut can vouch for a grid.
        if census.is_grid and not (stars and stars[0].values[SIZE] > RESOLVED * seeing):
            stars = []
            break
    if census.is_grid and not stars:
        return [], left_out, Finding("grid of spots")
    if objections and len(objections) >= len(stars):  # the others may then only seem to be donuts
        return [], left_out, objections[0]
    return stars, left_out, "" if stars else Finding("all stars left out", left_out=left_out)


def _as_flaws(system: System, sizes: Array) -> dict[str, float]:
    """From the RMS (modes,) of each of `pupil_modes` to the size of each kind of the beam's flaws."""
    modes = pupil_modes(system)
    by_shape = dict(zip(zip(modes.orders, modes.turns, strict=True), sizes * modes.leading, strict=True))
    return {kind: by_shape[shape] for kind, shape in _SHAPES.items()}


def _seeing_noise(system: System, size: Array) -> Array:
    """In pixels, on each moment of a donut of this `size`; vast near focus."""
    blur = seeing_mm(system) / system.camera.pixel_mm
    return blur / (2 + (size / (0.9 * blur + 1e-9)) ** 3)


def _joined(one: Array | float, many: Array | float) -> Array:
    return np.append(np.broadcast_to(one, len(NAMES)), np.broadcast_to(many, len(PATTERNS)))
