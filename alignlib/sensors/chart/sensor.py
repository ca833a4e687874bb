"""A chart of dots, in focus or near it, through an imaging lens.

Each dot gives its place, spread and skew. Over the chart, each of those three is reduced to the weights of
the few patterns that misalignment and flaws can make: their Karhunen-Loève modes. So a missing dot only adds
to the weights' noise.
"""

from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from alignlib.arrays import Array
from alignlib.errors import AlignError, NoSpotError
from alignlib.optics.chart import QUICK_RINGS, dot_images, dots_of, ordinary_flaws
from alignlib.optics.dot_picture import draw_dot
from alignlib.optics.flaws import flaw_vector
from alignlib.optics.paraxial import numerical_aperture
from alignlib.optics.system import System
from alignlib.sensing.locate import Patch
from alignlib.sensing.misfit import side_by_side
from alignlib.sensing.patch import frame_of
from alignlib.sensors.chart.cumulants import ORDERS, ROUND, cumulants_of_dots
from alignlib.sensors.chart.dots import WIDEST_WINDOW, ChartFrame, window_for
from alignlib.sensors.chart.grid import GridError
from alignlib.sensors.regression import as_reading, regress
from alignlib.sensors.sensor import Quantities, Reading, Sensor
from alignlib.terms.optics import OpticalFlaws
from alignlib.terms.scales import COMA, FLAWS, JITTER, PIVOTS, SCATTER, Scale
from alignlib.terms.term import Constants, Noise, Term
from alignlib.verdict import Finding

PRINTING = Scale("printing", 0.01, 1.2)  # of a dot's diameter, in its place and its size
BLUR = Scale("blur", 0.5, 1.2, True)  # how much more the rays miss, in the shares below

_MODES = {"place": 14, "spread": 12, "skew": 8}  # the last of each is near the noise on the shipped lenses
_PLACE_MISSED, _BLUR_MISSED = 1e-4, 3e-3  # shares of a change that the rays miss, by assumption
_RECURRING = 4  # frames that lack the same dots, by assumption. Their errors do not average out
_DRAWS = 200  # benches from which the modes are found
_BATCH = 32  # points that are traced together; their rays then fit the cache


class Chart(Sensor):
    blank = "no chart"

    def __init__(self, system: System) -> None:
        sizes = flaw_vector(system, ordinary_flaws(system) | {"pivot": PIVOTS.typical, "coma": COMA.typical})
        usual, self._dots = np.append(system.half_ranges, sizes), dots_of(system)
        self._design = _cumulants(system, 0 * usual[None])[0]
        self._radius, blur = _radii(system)
        self._drawn = usual * np.random.default_rng(0).uniform(-1, 1, (_DRAWS, len(usual)))
        self._changes = _cumulants(system, self._drawn) - self._design
        self._modes = _modes_of(self._changes)
        counts = dict(zip(_MODES, (modes.shape[2] for modes in self._modes), strict=True))
        self.quantities = tuple(f"{name}_{n + 1}" for name, count in counts.items() for n in range(count))
        self._orders = np.repeat([1, 2, 3], list(counts.values()))
        # By order, what a cumulant changes by if a dot moves or grows by its own diameter.
        self._units = np.array([0, 2 * self._radius, self._radius**2 / 2, self._radius**3 / 8])
        widest = WIDEST_WINDOW * 2 * self._radius * self._dots.pitch_mm / self._dots.diameter_mm
        self._window = min(float(window_for(self._design).max()) + blur, widest)
        super().__init__(system)

    @staticmethod
    def suits(system: System) -> bool:
        return system.source.dots is not None

    def cut(self, frame: ArrayLike) -> Patch:
        """The frame is kept whole."""
        patch = Patch(frame_of(self.system, frame, is_whole=True).copy(), (0, 0))
        if not len(self._frame(patch).spots):
            raise NoSpotError("no chart: no dot stands out from the frame's background; check that it is lit")
        return patch

    def is_saturated(self, patch: Patch) -> bool:
        return self._frame(patch).is_saturated

    def measure(self, view: System, patch: Patch) -> Reading:
        try:
            dots = self._frame(patch).dots
        except GridError as error:
            objection = Finding(error.kind, rows=self._dots.rows, columns=self._dots.columns, **error.figures)
            return Reading(np.full(len(self.names), np.nan), np.zeros(len(self.names)), objection)
        changes = np.array([dot.cumulants - self._design[number] for number, dot in dots.items()])
        noise, weights, covariances = np.array([dot.noise for dot in dots.values()]), [], []
        for order, modes in enumerate(self._modes, 1):
            own, patterns = order == ORDERS, modes[list(dots)].reshape(-1, modes.shape[2])
            # Every dot weighs the same, so that its printing errors count alike in every frame.
            sigma = np.full(len(patterns), np.sqrt(np.mean(noise[:, own] ** 2)))
            fit = regress(patterns, changes[:, own].ravel(), sigma, max(view.camera.shape) ** order)
            # What is left over is mostly those errors. They change the weights when a dot goes missing.
            usual = (PRINTING.typical * self._units[order]) ** 2
            left = max(fit.residuals @ fit.residuals / max(fit.freedom, 1), usual)
            of_missing = fit.covariance / sigma[0] ** 2 - np.eye(len(fit.weights)) / len(modes)
            # So do the finer patterns of misalignment, which are strongest at the edges where dots get lost.
            drawn = self._changes[..., own]
            with_all = np.tensordot(drawn, modes, 2) / len(modes)
            aliased = (
                np.tensordot(drawn[:, list(dots)], modes[list(dots)], 2) @ fit.covariance / sigma[0] ** 2
                - with_all
            )
            weights.append(fit.weights)
            covariances.append(
                fit.covariance + _RECURRING * (left * of_missing + aliased.T @ aliased / _DRAWS)
            )
        remark = Finding("missing dots", count=len(self._design)) if len(dots) < len(self._design) else ""
        values, covariance = np.concatenate(weights), scipy.linalg.block_diag(*covariances)
        covariance += np.diag(self.noise_at(values) ** 2)
        return as_reading([values], [covariance], remark)

    def picture(self, patch: Patch, state: Array, flaws: Array) -> tuple[Patch, Array]:
        """Nine dots from across the chart."""
        view = self.system
        try:
            dots = self._frame(patch).dots
        except GridError:
            raise AlignError("the frame is not of the system file's chart; check source.dots") from None
        images, places, pairs = dot_images(view, state[None], flaws[None], 12), self._dots.places_mm, []
        for target in places.max(axis=0) * (np.indices((3, 3))[::-1].reshape(2, -1).T - 1):
            number = min(dots, key=lambda number: float(np.linalg.norm(places[number] - target)))
            light = dots[number].light
            model = draw_dot(view, images[0, number], dots[number].center, len(light))
            pairs.append((light, np.polyval(np.polyfit(model.ravel(), light.ravel(), 1), model)))
        counts, models = side_by_side(pairs)
        return Patch(counts, patch.origin), models

    def predict(self, points: Array) -> Array:
        return self._weights(_cumulants(self.system, points) - self._design)

    def model_error(self, points: Array) -> Array:
        """What more rays add."""
        return self._weights(_cumulants(self.system, points, rings=8) - _cumulants(self.system, points))

    @cached_property
    def typical_model_error(self) -> Array:
        return np.sqrt(np.mean(self.model_error(self._drawn[:12]) ** 2, axis=0))

    def typical_noise(self) -> Array:
        """For frames whose noise is a thousandth of a sharp dot's height."""
        area, window_area = (np.pi * radius**2 for radius in (self._radius, self._window))
        return 1e-3 / area * (self._window / 2) ** self._orders * np.sqrt(window_area / len(self._design))

    def noise_at(self, values: Array) -> Array:
        """Rays miss a share of each change. The estimator's slopes are no better, so this is never learnt."""
        changes = [np.linalg.norm(values[..., self._orders == order], axis=-1) for order in self._orders]
        return np.stack(changes, axis=-1) * np.where(self._orders == 1, _PLACE_MISSED, _BLUR_MISSED)

    def terms(self) -> list[Term]:
        system = self.system
        softness = np.array([ROUND, [0, 0, 0.2, 0, -0.2, 0, 0, 0, 0]])  # of the pixels, in pixels²
        return [
            OpticalFlaws(system, FLAWS, ordinary_flaws(system)),
            OpticalFlaws(system, PIVOTS, {"pivot": 1.0}),
            OpticalFlaws(system, COMA, {"coma": 1.0}),
            Constants("printing", np.diag(self._units[self._orders] / len(self._design) ** 0.5), PRINTING),
            Constants("softness", self._of_every_dot(softness)),
            Wings(self),
        ]

    def noises(self, values: Array, exposures: Array, earlier: Sequence[Noise]) -> list[Noise]:
        return [
            Noise(JITTER, np.kron(np.diag(exposures**-0.5), self._of_every_dot(np.eye(len(ORDERS))[:2]))),
            Noise(SCATTER, np.diag(np.tile(self._units[self._orders], len(exposures)))),
            Noise(BLUR, np.diag(self.noise_at(values).ravel())),
        ]

    def of_windows(self, values: Array) -> Array:
        """The weights (n, names) of a round blur whose variance is each dot's window, at these `values`."""
        spreads = np.tensordot(values[:, self._orders == 2], self._modes[1], (1, 2))
        cumulants = self._design + np.pad(spreads, ((0, 0), (0, 0), (2, 4)))
        return self._weights(window_for(cumulants)[..., None] * ROUND)

    @cached_property
    def table(self) -> Quantities:
        is_place = self._orders == 1
        outlier = np.where(is_place, max(self.system.camera.shape) / 10, (self._window / 2) ** self._orders)
        return super().table._replace(is_place=is_place, outlier_noise=outlier)

    def _weights(self, changes: Array) -> Array:
        """Of the modes (..., names), in these `changes` (..., dots, 9) of every dot's cumulants."""
        parts = (np.tensordot(changes[..., n == ORDERS], modes, 2) for n, modes in enumerate(self._modes, 1))
        return np.concatenate(list(parts), axis=-1) / len(self._design)

    def _of_every_dot(self, changes: Array) -> Array:
        """What each of these `changes` (n, 9) adds to the weights, (names, n), if all dots have it."""
        return self._weights(changes[:, None].repeat(len(self._design), axis=1)).T

    @lru_cache(maxsize=2)  # noqa: B019  # a frame is cut, screened and measured, and a sensor lives for good
    def _frame(self, patch: Patch) -> ChartFrame:
        return ChartFrame(self.system, patch.counts, self._design[:, :2], self._radius, self._window)


class Wings(Term):
    """Diffraction's wings add λ N R / π² to a dot's variance in a window of radius R."""

    name = "wings"

    def __init__(self, chart: Chart) -> None:
        system, self._chart = chart.system, chart
        waves_a_pixel = numerical_aperture(system) * system.source.wavenumber * system.camera.pixel_mm
        self.sigma = np.array([1.5 / (np.pi * waves_a_pixel)])

    def on_readings(self, values: Array) -> Array:
        return self._chart.of_windows(values)[..., None]


def _cumulants(system: System, points: Array, rings: int = QUICK_RINGS) -> Array:
    """Of each dot at each of `points`, (n, dots, 9)."""
    batches = (
        np.split(points[at : at + _BATCH], [len(system.axes)], axis=1) for at in range(0, len(points), _BATCH)
    )
    images = (dot_images(system, states, flaws, rings) for states, flaws in batches)
    return np.concatenate([cumulants_of_dots(each, system.camera.pixel_mm) for each in images])


def _radii(system: System) -> tuple[float, float]:
    """In pixels: that of a sharp dot, and that of the blur which the axes' ranges can give it."""
    images, pixel = dot_images(system, np.diag(system.half_ranges)), system.camera.pixel_mm
    blurs = np.linalg.norm(images.landings - images.landings[..., :1], axis=2) * (images.shares > 0)
    sharp = np.sqrt(np.nanmedian(abs(np.linalg.det(images.radii))))
    return float(sharp / pixel), float(np.linalg.norm(np.nanmax(blurs, axis=(1, 2))) / pixel)


def _modes_of(changes: Array) -> list[Array]:
    """For each order, the chief patterns (dots, its cumulants, modes) in `changes` (benches, dots, 9).

    Each has an RMS of 1 over the dots. Its sign follows a fixed rule, so that a calibration can be stored.
    """
    modes = []
    for order, most in enumerate(_MODES.values(), 1):
        own = changes[..., order == ORDERS]
        found = scipy.linalg.svd(own.reshape(len(own), -1), full_matrices=False)[2][:most]
        found *= np.copysign(np.sqrt(own.shape[1]), found @ own[0].ravel())[:, None]
        modes.append(found.T.reshape(*own.shape[1:], -1))
    return modes
