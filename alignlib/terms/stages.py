"""The model of the stages. It serves both the moves that were made and those being considered.

state = start + slips + travel + (gain errors + cross-talk + drag) travel - backlash direction / 2 + drift age
"""

from collections.abc import Callable, Sequence

import numpy as np

from alignlib.arrays import Array
from alignlib.optics.system import System
from alignlib.terms.scales import BACKLASH, CROSS_TALK, DRAG, DRIFT, GAINS, Scale
from alignlib.terms.term import Stops, Term, on_each

_ORDINARY_BACKLASH = 0.005, 0.01  # mm and degrees; the paper's actuators are specified to 0.008 mm
_LEVER = 0.25  # an assumed share of a tilt's move noise that is the actuator's; the rest is the mount's
_FAULTY_GAIN = 1.5  # 1σ. It covers a stuck axis, whose gain errs by -1, and a reversed one, which errs by -2


class StageError(Term):
    """Unknowns that each move one axis. `amounts(stops)` (n, unknowns) is how far a unit of each does.

    `axes` (axes, unknowns) has a 1 for that axis. By default there is one unknown for each axis.
    """

    def __init__(
        self,
        name: str,
        scale: Scale | None,
        sigma: Array,
        amounts: Callable[[Stops], Array],
        axes: Array | None = None,
    ) -> None:
        self.name, self.scale, self.sigma, self._amounts = name, scale, sigma, amounts
        self._axes = np.eye(len(sigma)) if axes is None else axes

    def on_state(self, stops: Stops) -> Array:
        return self._amounts(stops)[:, None] * self._axes


def stage_terms(system: System, backlash: Array) -> list[Term]:
    """`backlash` (axes,) is the 1σ of its prior."""
    terms = [
        # Each stage moves 1 + g times as far as it is told.
        StageError("gains", GAINS, np.ones_like(backlash), lambda stops: stops.travel),
        # It trails its drive by half of the backlash, whichever way it last moved.
        StageError("backlash", BACKLASH, backlash, lambda stops: -stops.direction / 2),
        # The drive began anywhere in its backlash, uniformly. The first move brings that out.
        StageError("slack", BACKLASH, backlash / np.sqrt(12), lambda stops: abs(stops.direction)),
        _cross_talk(system),
        _drag(system),
        # Each axis creeps by a fixed amount from one frame to the next.
        StageError("drift", DRIFT, actuator_noise(system), lambda stops: stops.age[:, None]),
    ]
    return [*terms, UnevenSteps(system)] if system.step_asymmetry else terms


def _cross_talk(system: System) -> Term:
    """Each axis follows a little of every other's travel. The unknowns run (follower, leader)."""
    followers, leaders = np.indices(2 * system.half_ranges.shape).reshape(2, -1)
    sigma, ranges = actuator_noise(system)[followers] * (followers != leaders), system.half_ranges
    return StageError(
        "cross-talk",
        CROSS_TALK,
        sigma,
        lambda stops: (stops.travel / ranges)[:, leaders],
        np.eye(len(ranges))[:, followers],
    )


def _drag(system: System) -> Term:
    """Cross-talk within one mount, which can be far larger: each tilt drags its element along each shift.

    A rigid mount does that too, but by one lever for both tilts, which is its pivot.
    """
    element = np.array([index for index, _ in system.axis_slots])
    is_sideways = ~system.is_tilt & ~system.is_focus
    shifts, tilts = np.nonzero((element[:, None] == element) & is_sideways[:, None] & system.is_tilt)
    axes = np.eye(len(element))[:, shifts]
    return StageError(
        "drag", DRAG, np.ones(len(tilts)), lambda stops: np.radians(stops.travel[:, tilts]), axes
    )


def faulty_gains(axes: Sequence[int], onset: int, before: Array) -> Term:
    """From the stop `onset` on, some `axes` may have any gain. `before` (axes,) is the travel up to then."""
    sigma = np.zeros(len(before))
    sigma[list(axes)] = _FAULTY_GAIN
    return StageError(
        "fault", None, sigma, lambda stops: (stops.travel - before) * (stops.index >= onset)[:, None]
    )


def actuator_noise(system: System) -> Array:
    """The unit (axes,) of errors in an actuator's travel, in mm and degrees."""
    return system.move_noise * np.where(system.is_tilt, _LEVER, 1.0)


def typical_backlash(system: System) -> Array:
    """(axes,) in mm and degrees. An actuator has some, however well it repeats."""
    return np.maximum(actuator_noise(system), np.take(_ORDINARY_BACKLASH, system.is_tilt))


class UnevenSteps(Term):
    """An open-loop stepper's forward steps are longer than its backward ones, by a share a.

    So it creeps forward by a / 2 of the distance that it has gone either way. Its steps' mean size is as
    uncertain as their difference.
    """

    name, scale = "uneven steps", Scale("uneven steps", 1.0, 0.5)

    def __init__(self, system: System) -> None:
        self.sigma = np.full(2 * len(system.axes), system.step_asymmetry)

    def on_state(self, stops: Stops) -> Array:
        own = np.eye(stops.travel.shape[1]) / 2
        amounts = np.broadcast_arrays(stops.distance, stops.travel)
        return np.dstack([each[:, None] * own for each in amounts])


class StepSize(Term):
    """All the stages move 1 + g times as far as they are told, as when a datasheet's step is only nominal."""

    name, scale, sigma = "step size", Scale("step size", 0.5, 0.4), np.ones(1)

    def on_state(self, stops: Stops) -> Array:
        return stops.travel[..., None]


class Jumps(Term):
    """Errors that enter the state at the stops `at`, and stay: the start of a run, or the slip of a move.

    `sigma` is (stops, axes).
    """

    def __init__(self, name: str, scale: Scale, at: Array, sigma: Array) -> None:
        self.name, self.scale, self.at = name, scale, at
        self.sigma, self._axes = sigma.ravel(), sigma.shape[1]

    def on_state(self, stops: Stops) -> Array:
        has_entered = stops.index[:, None] >= self.at
        return on_each(has_entered, self._axes)

    def carried_over(self, earlier: Term, values: Array) -> Array:
        """New jumps are zero, and one that stands for several earlier ones is their sum."""
        assert isinstance(earlier, Jumps)
        belongs = np.arange(len(self.at))[:, None] == np.searchsorted(self.at, earlier.at)
        by_stop = values.reshape(*values.shape[:-1], len(earlier.at), self._axes)
        return (belongs @ by_stop).reshape(*values.shape[:-1], len(self.sigma))
