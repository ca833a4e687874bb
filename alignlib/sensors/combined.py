"""The sensors of several detectors as one, whose readings are theirs end to end.

Each detector has unknowns and noise of its own. But all see the same optics, and a term or a noise that
`is_shared`, such as the air, is the same for all that have it.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from alignlib.arrays import Array
from alignlib.optics.flaws import view_flaws
from alignlib.optics.system import System
from alignlib.sensing.locate import Patch
from alignlib.sensing.moments import Reading
from alignlib.sensors.sensor import Misreading, Quantities, Sensor
from alignlib.terms.optics import OpticalFlaws
from alignlib.terms.term import Noise, Term
from alignlib.verdict import Remark


class Combined(Sensor):
    def __init__(self, system: System, parts: tuple[Sensor, ...]) -> None:
        self.quantities = tuple(f"{part.system.camera.name}.{name}" for part in parts for name in part.names)
        super().__init__(system)
        self.parts, self.blank = parts, parts[0].blank
        self.is_blind_when_aligned = parts[0].is_blind_when_aligned
        self.owners = np.repeat(range(len(parts)), [len(part.names) for part in parts])
        axes = len(system.axes)
        # For each part, where the variables of its points stand in the whole system's.
        self._columns = [np.append(np.arange(axes), axes + own) for own in view_flaws(system)]

    @staticmethod
    def suits(system: System) -> bool:
        return len(system.cameras) > 1

    def measure(self, view: System, patch: Patch) -> Reading:
        return self.parts[self.system.views.index(view)].measure(view, patch)

    def predict(self, points: Array) -> Array:
        return np.hstack([part.predict(own) for part, own in self._points_by_part(points)])

    def typical_noise(self) -> Array:
        return np.hstack([part.typical_noise() for part in self.parts])

    @cached_property
    def table(self) -> Quantities:
        return Quantities(*map(np.hstack, zip(*(part.table for part in self.parts), strict=True)))

    def with_slopes(self, points: Array, variables: Array) -> tuple[Array, Array]:
        values, slopes = [], []
        for part, columns in zip(self.parts, self._columns, strict=True):
            wanted, own = np.nonzero(variables[:, None] == columns)
            own_values, own_slopes = part.with_slopes(points[:, columns], own)
            values.append(own_values)
            slopes.append(own_slopes @ np.eye(len(variables))[wanted])
        return np.hstack(values), np.hstack(slopes)

    def model_error(self, points: Array) -> Array:
        return np.hstack([part.model_error(own) for part, own in self._points_by_part(points)])

    @cached_property
    def typical_model_error(self) -> Array:
        return np.hstack([part.typical_model_error for part in self.parts])

    def terms(self) -> list[Term]:
        by_name: dict[str, dict[int, Term]] = defaultdict(dict)
        for index, part in enumerate(self.parts):
            for term in part.terms():
                by_name[term.name][index] = term
        return [self._merged(terms) for terms in by_name.values()]

    def noises(self, values: Array, exposures: Array, earlier: Sequence[Noise]) -> list[Noise]:
        by_kind: dict[tuple, dict[int, Noise]] = defaultdict(dict)
        for index, (part, own) in enumerate(zip(self.parts, self._split(values), strict=True)):
            before = [each.of[index] for each in earlier if isinstance(each, _Noises) and index in each.of]
            for noise in part.noises(own, exposures, before):
                by_kind[noise.scale, noise.is_shared][index] = noise
        return [_Noises(noises, np.tile(self.owners, len(values))) for noises in by_kind.values()]

    def noise_at(self, values: Array) -> Array:
        return np.hstack(
            [part.noise_at(own) for part, own in zip(self.parts, self._split(values), strict=True)]
        )

    def starts(self) -> list[Array]:
        return max((part.starts() for part in self.parts), key=len)

    @cached_property
    def best_case(self) -> System:
        return self.system.with_cameras(*(part.best_case.camera for part in self.parts))

    def objection_to(self, values: Array, points: Array) -> Remark:
        pairs = zip(self._points_by_part(points), self._split(values), strict=True)
        return next(filter(None, (part.objection_to(own, at) for (part, at), own in pairs)), "")

    @cached_property
    def misreadings(self) -> list[Misreading]:
        """Each on one camera alone, and on all of them alike."""
        by_kind: dict[str, list[Misreading]] = defaultdict(list)
        for index, part in enumerate(self.parts):
            is_own = self.owners == index
            for each in part.misreadings:
                factors, offsets = np.ones(len(is_own)), np.zeros(len(is_own))
                factors[is_own], offsets[is_own] = each.factors, each.offsets
                by_kind[each.kind].append(replace(each, factors=factors, offsets=offsets))
        found = []
        for alike in by_kind.values():
            if len(alike) > 1:
                factors = np.prod([each.factors for each in alike], axis=0)
                offsets = np.sum([each.offsets for each in alike], axis=0)
                cameras = tuple(each.cameras[0] for each in alike)
                found.append(replace(alike[0], cameras=cameras, factors=factors, offsets=offsets))
            found += alike
        return found

    @cached_property
    def longest_probes(self) -> Array:
        return np.min([part.longest_probes for part in self.parts], axis=0)

    def is_in_view(self, values: Array, offset: Array, sigma: Array) -> Array:
        each = zip(self.parts, *map(self._split, (values, offset, sigma)), strict=True)
        return np.all([part.is_in_view(*own) for part, *own in each], axis=0)

    def _split(self, values: Array) -> list[Array]:
        return [values[..., self.owners == index] for index in range(len(self.parts))]

    def _points_by_part(self, points: Array) -> list[tuple[Sensor, Array]]:
        return [(part, points[:, columns]) for part, columns in zip(self.parts, self._columns, strict=True)]

    def _merged(self, terms: dict[int, Term]) -> Term:
        """One term for those of one name, which are given by the index of their sensor."""
        first = next(iter(terms.values()))
        if not isinstance(first, OpticalFlaws):
            return _Terms(terms, self.owners)
        # The whole can have flaws that no view has: a focus axis takes up only one camera's place.
        return OpticalFlaws(self.system, first.scale, first.sizes, first.label)


class _Terms(Term):
    """Errors of several sensors' readings. `owners` (names,) has the index of each reading's sensor."""

    def __init__(self, terms: dict[int, Term], owners: Array) -> None:
        first = next(iter(terms.values()))
        self.name, self.scale, self.is_shared = first.name, first.scale, first.is_shared
        self.sigma = first.sigma if first.is_shared else np.hstack([term.sigma for term in terms.values()])
        self._terms, self._owners = terms, owners

    def on_readings(self, values: Array) -> Array:
        effects = {i: term.on_readings(values[:, self._owners == i]) for i, term in self._terms.items()}
        return _stacked(effects, self._owners, self.is_shared)


class _Noises(Noise):
    """Likewise of their noises, for `owners` (stops x names,)."""

    def __init__(self, noises: dict[int, Noise], owners: Array) -> None:
        first = next(iter(noises.values()))
        factors = {index: noise.factor for index, noise in noises.items()}
        super().__init__(first.scale, _stacked(factors, owners, first.is_shared))
        self.of, self._owners = noises, owners

    def refitted(self, size: float, inverse: Array, weights: Array) -> tuple[Noise, float]:
        noises, sizes = {}, np.zeros(len(self.of))
        for place, (index, noise) in enumerate(self.of.items()):
            own = self._owners == index
            noises[index], sizes[place] = noise.refitted(size, inverse[np.ix_(own, own)], weights[own])
        return _Noises(noises, self._owners), float(np.sqrt(np.mean(sizes**2)))


def _stacked(effects: dict, owners: Array, is_shared: bool) -> Array:
    """Each sensor's effects (..., its rows, columns) in its rows, and in shared or new columns."""
    blocks = []
    for index, effect in effects.items():
        blocks.append(np.zeros((*effect.shape[:-2], len(owners), effect.shape[-1])))
        blocks[-1][..., owners == index, :] = effect
    return np.sum(blocks, axis=0) if is_shared else np.concatenate(blocks, axis=-1)
