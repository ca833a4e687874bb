"""All the terms of a bench, laid end to end as one vector θ.

The state is linear in θ. A frame reads the sensor's prediction at that state and θ's optical flaws, plus
what other terms add to the readings directly.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from alignlib.arrays import Array
from alignlib.errors import AlignError
from alignlib.estimation.history import History
from alignlib.optics.flaws import flaw_names
from alignlib.sensors.sensor import Misreading, Sensor
from alignlib.terms.scales import COMMON_SCALES, SLIP, START, Scales
from alignlib.terms.stages import Jumps, faulty_gains, stage_terms
from alignlib.terms.term import Stops, Term

# The names of the terms that depend on the history, and those that a run's results already have.
_RESERVED = {"fault", "starts", "slips", "start", "end", "gain", "flaw"}


class BenchModel:
    """What the estimator assumes of a bench: its sensor, and the terms that do not depend on the history."""

    def __init__(self, sensor: Sensor, extra_terms: Sequence[Term] = ()) -> None:
        _require_terms(extra_terms, sensor)
        self.sensor, self.system, self.extra_terms = sensor, sensor.system, tuple(extra_terms)
        self.terms = (*_own_terms(sensor), *extra_terms)
        self.flaw_count = len(flaw_names(self.system))
        self.aligned = sensor.predict(sensor.points(np.zeros((1, len(self.system.axes)))))[0]
        noises = sensor.noises(self.aligned[None], np.ones(1), ())
        scales = [*COMMON_SCALES, *(term.scale for term in self.terms), *(noise.scale for noise in noises)]
        self.typical: Scales = {scale: scale.typical for scale in scales if scale}


@cache
def _own_terms(sensor: Sensor) -> list[Term]:
    return [*sensor.terms(), *stage_terms(sensor.system, sensor.backlash)]


def _require_terms(terms: Sequence[Term], sensor: Sensor) -> None:
    """A user's terms are tried on one stop, so that a mistake in them shows before anything moves."""
    if not isinstance(terms, list | tuple) or not all(isinstance(term, Term) for term in terms):
        raise AlignError(f"terms is {terms!r}; give a list of instances of subclasses of alignlib.terms.Term")
    taken = {term.name for term in _own_terms(sensor)} | _RESERVED
    axes, names = len(sensor.system.axes), len(sensor.names)
    first, still = np.zeros(1, int), np.zeros((1, axes))
    for term in terms:
        label, name, sigma = type(term).__name__, getattr(term, "name", None), getattr(term, "sigma", None)
        if not isinstance(name, str) or name in taken:
            raise AlignError(f"the term {label} needs a `name` that is none of {', '.join(sorted(taken))}")
        taken.add(name)
        if not (
            isinstance(sigma, np.ndarray) and sigma.ndim == 1 and (np.isfinite(sigma) & (sigma >= 0)).all()
        ):
            raise AlignError(f"the term {label} needs `sigma`: a flat array with a prior 1σ for each unknown")
        effects = {
            "on_state": (term.on_state(Stops(first, first, still, still)), axes),
            "on_readings": (term.on_readings(np.zeros((1, names))), names),
        }
        for method, (effect, rows) in effects.items():
            if effect is not None and np.shape(effect) != (1, rows, len(sigma)):
                raise AlignError(
                    f"{label}.{method} returned the shape {np.shape(effect)} for one stop, "
                    f"and not {(1, rows, len(sigma))}"
                )


@dataclass(frozen=True)
class Fault:
    """A hypothesis about a run. With no field set it is a sound bench."""

    axes: tuple[int, ...] = ()  # whose gains are free
    misreading: Misreading | None = None
    outlier: bool = False  # one frame is spoilt
    onset: int = 0  # the first stop that it touches

    @property
    def is_lasting(self) -> bool:
        return bool(self.axes or self.misreading)


SOUND = Fault()


class Unknowns:
    """The layout of θ for a history. The slips of its first `folded` stops are held only as their sum."""

    def __init__(self, model: BenchModel, history: History, fault: Fault = SOUND, folded: int = 0) -> None:
        self.model, self.stops = model, history.stops(folded)
        starts = np.flatnonzero(history.knocked)
        terms = [
            *model.terms,
            faulty_gains(fault.axes, fault.onset, history.moves[: fault.onset].sum(axis=0)),
            Jumps("starts", START, starts, np.tile(model.system.half_ranges, (len(starts), 1))),
            _slips(history, model.sensor, folded),
        ]
        self.terms = {term.name: term for term in terms}
        self.sigma = np.concatenate([term.sigma for term in terms])
        ends = np.cumsum([len(term.sigma) for term in terms]).tolist()
        self.blocks = {t.name: slice(end - len(t.sigma), end) for t, end in zip(terms, ends, strict=True)}
        flaws = sorted(
            (flaw, self.blocks[term.name].start + place)
            for term in terms
            if term.flaws is not None
            for place, flaw in enumerate(term.flaws)
        )
        # The optical flaws that are estimated: their places in a flaw vector, and in θ.
        self.flaw_indices, self.flaw_columns = np.array(flaws, int).reshape(-1, 2).T

    def prior(self, scales: Scales) -> Array:
        """The 1σ size (size,) of each unknown about zero."""
        return np.concatenate([t.sigma * (scales[t.scale] if t.scale else 1) for t in self.terms.values()])

    def carried_over(self, earlier: "Unknowns", values: Array) -> Array:
        """`values` (..., size) in the layout of an earlier history, in this one."""
        parts = [
            term.carried_over(earlier.terms[name], values[..., earlier.blocks[name]])
            for name, term in self.terms.items()
        ]
        return np.concatenate(parts, axis=-1)

    def on_state(self, stops: Stops) -> Array:
        """How θ adds to the travel at these stops, to give the state: (n, axes, size)."""
        return self._side_by_side(stops.travel.shape, [term.on_state(stops) for term in self.terms.values()])

    def on_readings(self, values: Array) -> Array:
        """How θ adds directly to readings near `values` (n, names): (n, names, size)."""
        return self._side_by_side(values.shape, [term.on_readings(values) for term in self.terms.values()])

    @cached_property
    def to_states(self) -> Array:
        """`on_state` of the stops that are not folded."""
        return self.on_state(self.stops)

    def flaws(self, theta: Array) -> Array:
        """The whole flaw vector."""
        return np.bincount(self.flaw_indices, theta[self.flaw_columns], self.model.flaw_count).astype(float)

    def points(self, states: Array, theta: Array) -> Array:
        """`states` (n, axes), each followed by the whole flaw vector."""
        return np.hstack([states, self.flaws(theta)[None].repeat(len(states), axis=0)])

    def predicted(self, points: Array, to_states: Array) -> tuple[Array, Array, Array]:
        """The sensor's values (n, names) at `points`, and their slopes along the state and along θ.

        The slopes along θ leave out `on_readings`.
        """
        axes = to_states.shape[1]
        variables = np.append(np.arange(axes), axes + self.flaw_indices)
        values, slopes = self.model.sensor.with_slopes(points, variables)
        slopes = np.where(np.isfinite(slopes), slopes, 0)
        along_theta = slopes[..., :axes] @ to_states
        along_theta[..., self.flaw_columns] += slopes[..., axes:]
        return values, slopes[..., :axes], along_theta

    def _side_by_side(self, shape: tuple[int, ...], effects: list[Array | None]) -> Array:
        whole = np.zeros((*shape, len(self.sigma)))
        for block, effect in zip(self.blocks.values(), effects, strict=True):
            if effect is not None:
                whole[..., block] = effect
        return whole


def _slips(history: History, sensor: Sensor, folded: int) -> Jumps:
    """An axis that is not moved does not slip, and a new start takes the place of a slip.

    A short move may end inside the backlash. That spoils it, and the next one, which makes up the rest.
    """
    # The 1σ of the backlash that is yet to be taken up. It vanishes once the move has gone 3σ past a turn.
    lag = (history.since_turning > 0) * (3 * sensor.backlash - history.since_turning).clip(0) / 3
    lost = np.minimum(np.hypot(lag, np.vstack([0 * lag[:1], lag[:-1]])), abs(history.moves))
    variance = sensor.system.move_noise**2 + lost**2
    variance *= (history.moves != 0) * ~history.knocked[:, None]
    at = history.slip_stops[history.slip_stops >= folded - 1]
    return Jumps("slips", SLIP, at, np.sqrt(np.add.reduceat(variance, np.append(0, at[:-1] + 1))))
