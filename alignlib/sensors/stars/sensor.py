"""A telescope's frames: one star as `Star` reads it, or every usable star of a whole frame.

Stars differ from frame to frame, so their moments are reduced to patterns over the sensor. A misaligned
telescope has coma that is the same everywhere, and astigmatism and defocus that grow across the field. Its
design adds patterns that are symmetric about the axis. A frame gives either one star's moments or the
patterns' weights, and the other half of its reading is missing.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from alignlib.arrays import Array
from alignlib.method import Verdict
from alignlib.optics.field import plate_scale, stars_in_view
from alignlib.optics.flaws import SENSOR_FLAWS, flaw_vector
from alignlib.optics.system import System
from alignlib.optics.wavefront import ring_points
from alignlib.sensing.locate import Patch
from alignlib.sensing.moments import COMA, NAMES, POSITION, SIZE, STRETCH, frame_of, nominal_size
from alignlib.sensing.sources import side_by_side
from alignlib.sensors.regression import Regression, as_reading, regress
from alignlib.sensors.sensor import Misreading, Reading, Sensor
from alignlib.sensors.stars.census import Census, take_census
from alignlib.sensors.stars.donut import blindness
from alignlib.sensors.stars.star import Star, donut_reading
from alignlib.sensors.stars.star_field import fit_star
from alignlib.terms.optics import OpticalFlaws
from alignlib.terms.scales import AIR, FLAWS
from alignlib.terms.term import Noise, Term

# Each pattern, and the powers of x and y as which it mirrors.
PATTERNS = {
    "size": (0, 0),
    "size_along_x": (1, 0),
    "size_along_y": (0, 1),
    "size_outward": (0, 0),
    "stretch_0": (0, 0),
    "stretch_0_along_x": (1, 0),
    "stretch_0_along_y": (0, 1),
    "stretch_45": (1, 1),
    "stretch_45_along_x": (0, 1),
    "stretch_45_along_y": (1, 0),
    "stretch_outward": (0, 0),
    "coma_x": (1, 0),
    "coma_y": (0, 1),
    "coma_outward": (0, 0),
}

_GROUPS = (slice(SIZE, SIZE + 1), STRETCH, COMA)  # the moments that are fitted together
_ONE, _MANY = slice(len(NAMES)), slice(len(NAMES), None)
_SPREAD = np.array([[name == moment for moment in NAMES] for name in PATTERNS], float)  # the same everywhere
_SAMPLED = ring_points(np.array([0.8]), 5)  # the fewest places that tell all the patterns apart
_CENTRAL = 0.25  # of the way to the sensor's edge. A lone star that near its middle counts as on the axis
_AIR_WORTH = 4  # the assumed size of the air counts as much as so many residuals
_OUTLIER = 4.0  # in σ


class Stars(Sensor):
    quantities = (*NAMES, *(f"field.{name}" for name in PATTERNS))
    released_quantities = len(NAMES)
    is_blind_when_aligned = True
    blank = "No frame shows a usable star."

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self._star, camera = Star(system), system.camera
        self._reach = min(camera.shape) / 2  # pixels: the unit of a place in the patterns
        self._of_samples = [np.linalg.pinv(patterns) for patterns in _patterns(_SAMPLED)]
        self._is_of_field = np.append(np.zeros(len(system.axes)), flaw_vector(system, SENSOR_FLAWS)) > 0

    @staticmethod
    def suits(system: System) -> bool:
        return system.sees_star and not system.other_cameras

    def cut(self, view: System, frame: ArrayLike) -> Patch:
        """A field of stars is kept whole."""
        counts = frame_of(view, frame)
        if counts.shape == view.camera.shape and self._field_in(whole := Patch(counts.copy(), (0, 0))):
            return whole
        return self._star.cut(view, counts)

    def is_saturated(self, view: System, patch: Patch) -> bool:
        if census := self._field_in(patch):
            return not census.usable and "saturated" in census.left_out
        return patch.is_saturated

    def measure(self, view: System, patch: Patch) -> Reading:
        if not (census := self._field_in(patch)):
            one = self._star.measure(view, patch)
            return replace(one, values=_joined(one.values, np.nan), noise=_joined(one.noise, 0))
        stars, left_out = _measured(view, census)
        if not stars:
            objection = (
                f"No star on the frame is usable: {_listed(left_out)}. "
                "Point at a sparser field, and check the exposure and the size of the donuts."
            )
            return Reading(_joined(np.nan, np.nan), _joined(0, 0), objection)
        values, noise = np.array([(star.values, star.noise) for star in stars]).swapaxes(0, 1)
        fits, misfits = self._fitted(values, noise)
        while misfits.max() > _OUTLIER:
            values, noise = (np.delete(each, misfits.argmax(), axis=0) for each in (values, noise))
            left_out["unlike the others"] += 1
            fits, misfits = self._fitted(values, noise)
        remark = f"A frame had {len(values)} usable star{'s' * (len(values) > 1)}"
        return as_reading(
            [np.full(len(NAMES), np.nan), *(fit.weights for fit in fits)],
            [np.eye(len(NAMES)), *(fit.covariance for fit in fits)],
            f"{remark}, and left out were {_listed(left_out)}." if left_out else f"{remark}.",
        )

    def picture(self, view: System, patch: Patch, state: Array, flaws: Array) -> tuple[Patch, Array]:
        """Of a field, the nine brightest usable stars."""
        census = self._field_in(patch)
        shown = census.usable[:9] if census and census.usable else [self._star.cut(view, patch.counts)]
        pairs = [self._star.picture(view, each, state, flaws) for each in (shown if census else [patch])]
        counts, models = side_by_side([(seen.counts, model) for seen, model in pairs])
        return Patch(counts, patch.origin), models

    def predict(self, points: Array) -> Array:
        rays, pixel = self._star.rays, self.system.camera.pixel_mm
        one = rays(points * ~self._is_of_field)
        # A tilted mirror moves the image, so the sensor looks at another part of the sky.
        shifts = pixel * (self._reach * _SAMPLED - rays(points)[:, None, POSITION])
        leans = np.radians(shifts @ np.linalg.inv(plate_scale(self.system)).T).reshape(-1, 2)
        moments = rays(points.repeat(len(_SAMPLED), axis=0), leans).reshape(len(points), len(_SAMPLED), -1)
        groups = (moments[..., group].mT.reshape(len(points), -1) for group in _GROUPS)
        return np.hstack([one, *(each @ fit.T for each, fit in zip(groups, self._of_samples, strict=True))])

    def typical_noise(self) -> Array:
        one, count = self._star.typical_noise(), stars_in_view(self.system)
        if count == 1:
            return _joined(one, self._unseen)
        # Stars that are spread evenly, on a sunflower's spiral.
        places = np.sqrt((np.arange(count) + 0.5) / count) * np.exp(2.4j * np.arange(count))
        values = np.zeros((count, len(NAMES)))
        values[:, POSITION] = self._reach * np.column_stack([places.real, places.imag])
        fits = self._regressions(values, np.tile(np.hypot(one, self._air), (count, 1)), np.ones(len(_GROUPS)))
        return _joined(self._unseen, np.sqrt(np.concatenate([np.diag(fit.covariance) for fit in fits])))

    def terms(self) -> list[Term]:
        terms = [_OfOneStar(term) if term.flaws is None else term for term in self._star.terms()]
        return [*terms, OpticalFlaws(self.system, FLAWS, SENSOR_FLAWS, "sensor")]

    def noises(self, values: Array, exposures: Array, earlier: Sequence[Noise]) -> list[Noise]:
        """What one star suffers, all stars of a frame may suffer alike."""
        to_both = np.kron(np.eye(len(exposures)), np.vstack([np.eye(len(NAMES)), _SPREAD]))
        noises = self._star.noises(values[:, _ONE], exposures, earlier)
        return [Noise(noise.scale, to_both @ noise.factor) for noise in noises]

    def noise_at(self, values: Array) -> Array:
        near_focus = blindness(self.system, values[..., _MANY][..., :1]) * np.ones(len(PATTERNS))
        return np.concatenate([self._star.noise_at(values[..., _ONE]), near_focus], axis=-1)

    def starts(self) -> list[Array]:
        return self._star.starts()

    @cached_property
    def ignored(self) -> Array:
        return _joined(self._star.ignored, False)

    @cached_property
    def origin(self) -> Array:
        return _joined(self._star.origin, 0)

    @cached_property
    def places(self) -> Array:
        return _joined(self._star.places, False)

    def misreadings(self) -> list[Misreading]:
        return [_OfAllStars(each) for each in self._star.misreadings()]

    @cached_property
    def telling(self) -> Array:
        return _joined(self._star.telling, True)

    @cached_property
    def outlier_noise(self) -> Array:
        return _joined(self._star.outlier_noise, self._star.outlier_noise[SIZE])

    def is_in_view(self, values: Array, offset: Array, sigma: Array) -> Array:
        one = self._star.is_in_view(values[:, _ONE], offset[..., _ONE], sigma[:, _ONE])
        return one | (stars_in_view(self.system) > 1)

    def search_places(self, camera: int, held: Array) -> Array:
        return self._star.search_places(camera, held)

    @lru_cache(maxsize=2)  # noqa: B019  # a frame is cut, screened and measured, and a sensor lives for good
    def _field_in(self, patch: Patch) -> Census | None:
        """None for a cut-out, and for a frame whose only light is one star on the axis and its neighbors."""
        view = self.system
        if patch.counts.shape != view.camera.shape:
            return None
        census = take_census(view, patch.counts)
        if not len(stars := census.stars):
            return None
        is_alone = np.ptp(stars.centers, axis=0).max() < 3 * max(stars.radii.max(), 2 * nominal_size(view))
        is_off_axis = np.linalg.norm(stars.centers[0] - view.camera.axis_xy) > _CENTRAL * self._reach
        is_aimed = view.reference != "unknown"
        return census if not is_alone or (is_off_axis and census.usable and not is_aimed) else None

    def _fitted(self, values: Array, noise: Array) -> tuple[list[Regression], Array]:
        """The patterns in the stars' moments (stars, NAMES), and each star's worst residual in σ.

        The scatter of the stars about the patterns says how unsteady the air is.
        """
        noise = np.hypot(noise, self._air)
        factors, misfits = [], []
        for fit, group in zip(self._regressions(values, noise, np.ones(len(_GROUPS))), _GROUPS, strict=True):
            squares = (fit.residuals.reshape(-1, len(values)) / noise[:, group].T) ** 2
            # The mean of the variance's posterior, which allows for how few the stars are.
            factors.append(np.sqrt((_AIR_WORTH + squares.sum()) / (_AIR_WORTH + fit.freedom - 2)))
            others = squares.sum() - squares.sum(axis=0)
            misfits.append(np.sqrt(squares.max(axis=0) * (_AIR_WORTH + fit.freedom) / (_AIR_WORTH + others)))
        return self._regressions(values, noise, np.array(factors)), np.max(misfits, axis=0)

    def _regressions(self, values: Array, noise: Array, factors: Array) -> list[Regression]:
        patterns = _patterns(values[:, POSITION] / self._reach)
        return [
            regress(each, values[:, group].T.ravel(), factor * noise[:, group].T.ravel(), self._unseen)
            for each, group, factor in zip(patterns, _GROUPS, factors, strict=True)
        ]

    @cached_property
    def _air(self) -> Array:
        """The 1σ (NAMES,) that typical air adds to one star."""
        return AIR.typical * np.linalg.norm(self._star.air, axis=1)

    @cached_property
    def _unseen(self) -> float:
        """The noise, in pixels, of a value of which a frame says nothing."""
        return 30 * nominal_size(self.system)


class _OfOneStar(Term):
    """A term in one star's readings, which the patterns do not have."""

    def __init__(self, term: Term) -> None:
        self._term, self.name, self.sigma, self.scale = term, term.name, term.sigma, term.scale

    def on_readings(self, values: Array) -> Array | None:
        effect = self._term.on_readings(values[:, _ONE])
        return None if effect is None else np.pad(effect, ((0, 0), (0, len(PATTERNS)), (0, 0)))


@dataclass(frozen=True)
class _OfAllStars:
    """One star's misreading, carried over to the patterns."""

    misreading: Misreading

    @property
    def magnification(self) -> float:
        return self.misreading.magnification

    def undone(self, values: Array) -> Array:
        mirrored = getattr(self.misreading, "mirrored", (False, False))
        factors = self.magnification * (-1.0) ** (np.array(list(PATTERNS.values())) @ mirrored)
        return np.hstack([self.misreading.undone(values[:, _ONE]), factors * values[:, _MANY]])

    def verdict(self) -> Verdict:
        return self.misreading.verdict()


def _patterns(places: Array) -> list[Array]:
    """For each of the _GROUPS, its moments at `places` (stars, 2) one after another, by its PATTERNS."""
    x, y = places.T
    plane, level = np.column_stack([np.ones_like(x), x, y]), np.ones((len(x), 1))
    return [
        np.column_stack([plane, x * x + y * y]),
        np.column_stack([scipy.linalg.block_diag(plane, plane), np.append(x * x - y * y, 2 * x * y)]),
        np.column_stack([scipy.linalg.block_diag(level, level), np.append(x, y)]),
    ]


def _measured(view: System, census: Census) -> tuple[list[Reading], Counter[str]]:
    """The usable stars that are sound donuts once fitted, and the count of all others."""
    stars, left_out = [], Counter(census.left_out)
    for patch in census.usable:
        donut, _ = fit_star(view, patch.counts)
        if donut.neighbors or donut.objection:
            left_out["blended" if donut.neighbors else "unlike a donut"] += 1
        else:
            stars.append(donut_reading(view, donut, patch.origin))
    return stars, left_out


def _listed(left_out: Counter[str]) -> str:
    return ", ".join(f"{count} {why}" for why, count in left_out.items())


def _joined(one: Array | float, many: Array | float) -> Array:
    return np.append(np.broadcast_to(one, len(NAMES)), np.broadcast_to(many, len(PATTERNS)))
