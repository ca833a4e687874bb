"""The model of the stages. It serves both the moves that were made and those being considered.

state = start + slips + travel + (gain errors + cross-talk + drag) travel - backlash direction / 2 + drift age
"""

from collections.abc import Sequence

import numpy as np

from alignlib.arrays import Array
from alignlib.optics.system import System
from alignlib.terms.scales import BACKLASH, CROSS_TALK, DRAG, DRIFT, GAINS, Scale
from alignlib.terms.term import Stops, Term

_ORDINARY_BACKLASH = 0.005, 0.01  # mm and degrees; the paper's actuators are specified to 0.008 mm
_LEVER = 0.25  # an assumed share of a tilt's move noise that is the actuator's; the rest is the mount's


def stage_terms(system: System, backlash: Array) -> list[Term]:
    """`backlash` (axes,) is the 1σ of its prior."""
    terms = [
        Gains(system),
        Backlash(backlash),
        StartInBacklash(backlash),
        CrossTalk(system),
        Drag(system),
        Drift(system),
    ]
    return [*terms, UnevenSteps(system)] if system.step_asymmetry else terms


def actuator_noise(system: System) -> Array:
    """The unit (axes,) of errors in an actuator's travel, in mm and degrees."""
    return system.move_noise * np.where(system.is_tilt, _LEVER, 1.0)


def typical_backlash(system: System) -> Array:
    """(axes,) in mm and degrees. An actuator has some, however well it repeats."""
    return np.maximum(actuator_noise(system), np.take(_ORDINARY_BACKLASH, system.is_tilt))


def possible_lag(backlash: Array, since_turning: Array) -> Array:
    """The 1σ (n, axes) of the `backlash` (axes,) that a stage has yet to take up, this far past a turn."""
    return (since_turning > 0) * (3 * backlash - since_turning).clip(0) / 3  # 3σ of the backlash's prior


def on_own_axis(amounts: Array) -> Array:
    """The effect (n, axes, axes) of unknowns that each move their own axis, by `amounts` (n, axes)."""
    return amounts[:, None] * np.eye(amounts.shape[1])


class Gains(Term):
    """Each stage moves 1 + g times as far as it is told."""

    name, scale = "gains", GAINS

    def __init__(self, system: System) -> None:
        self.sigma = np.ones(len(system.axes))

    def on_state(self, stops: Stops) -> Array:
        return on_own_axis(stops.travel)


class UnevenSteps(Term):
    """An open-loop stepper's forward steps are longer than its backward ones, by a share a.

    So it creeps forward by a / 2 of the distance that it has gone either way. Its steps' mean size is as
    uncertain as their difference.
    """

    name, scale = "uneven steps", Scale("uneven steps", 1.0, 0.5)

    def __init__(self, system: System) -> None:
        self.sigma = np.full(2 * len(system.axes), system.step_asymmetry)

    def on_state(self, stops: Stops) -> Array:
        distance = np.broadcast_to(stops.distance, stops.travel.shape)
        return np.concatenate([on_own_axis(distance), on_own_axis(stops.travel)], axis=2) / 2


class StepSize(Term):
    """All the stages move 1 + g times as far as they are told, as when a datasheet's step is only nominal."""

    name, scale, sigma = "step size", Scale("step size", 0.5, 0.4), np.ones(1)

    def on_state(self, stops: Stops) -> Array:
        return stops.travel[..., None]


class Backlash(Term):
    """A stage trails its drive by half of the backlash, whichever way it last moved."""

    name, scale = "backlash", BACKLASH

    def __init__(self, backlash: Array) -> None:
        self.sigma = backlash

    def on_state(self, stops: Stops) -> Array:
        return on_own_axis(-stops.direction / 2)


class StartInBacklash(Term):
    """Where in its backlash a drive stood at the start. The first move brings that out."""

    name, scale = "slack", BACKLASH

    def __init__(self, backlash: Array) -> None:
        self.sigma = backlash / np.sqrt(12)  # uniform across the backlash

    def on_state(self, stops: Stops) -> Array:
        return on_own_axis(abs(stops.direction))


class CrossTalk(Term):
    """Each axis follows a little of every other's travel. The unknowns run (follower, leader)."""

    name, scale = "cross-talk", CROSS_TALK

    def __init__(self, system: System) -> None:
        self._half_ranges, self._identity = system.half_ranges, np.eye(len(system.axes))
        self.sigma = (actuator_noise(system)[:, None] * (1 - self._identity)).ravel()

    def on_state(self, stops: Stops) -> Array:
        effect = np.einsum("af,nl->nafl", self._identity, stops.travel / self._half_ranges)
        return effect.reshape(*stops.travel.shape, -1)


class Drag(Term):
    """Cross-talk within one mount, which can be far larger: each tilt drags its element along each shift.

    A rigid mount does that too, but by one lever for both tilts, which is its pivot.
    """

    name, scale = "drag", DRAG

    def __init__(self, system: System) -> None:
        element = np.array([index for index, _ in system.axis_slots])
        is_sideways = ~system.is_tilt & ~system.is_focus
        pairs = (element[:, None] == element) & is_sideways[:, None] & system.is_tilt
        self._followers, self._leaders = np.nonzero(pairs)
        self.sigma = np.ones(len(self._leaders))

    def on_state(self, stops: Stops) -> Array:
        is_follower = np.arange(stops.travel.shape[1])[:, None] == self._followers
        return np.radians(stops.travel[:, None, self._leaders]) * is_follower


class Drift(Term):
    """Each axis creeps by a fixed amount from one frame to the next."""

    name, scale = "drift", DRIFT

    def __init__(self, system: System) -> None:
        self.sigma = actuator_noise(system)

    def on_state(self, stops: Stops) -> Array:
        return on_own_axis(stops.age[:, None] * np.ones(len(self.sigma)))


class FaultyGains(Term):
    """From the stop `onset` on, some axes may have any gain. `before` (axes,) is the travel up to then."""

    name = "fault"
    _SIGMA = 1.5  # covers a stuck axis, whose gain errs by -1, and a reversed one, which errs by -2

    def __init__(self, axes: Sequence[int], onset: int, before: Array) -> None:
        self.sigma = self._SIGMA * np.isin(range(len(before)), axes)
        self._onset, self._before = onset, before

    def on_state(self, stops: Stops) -> Array:
        return on_own_axis((stops.travel - self._before) * (stops.index >= self._onset)[:, None])


class Jumps(Term):
    """Errors that enter the state at the stops `at`, and stay: the start of a run, or the slip of a move.

    `sigma` is (stops, axes).
    """

    def __init__(self, name: str, scale: Scale, at: Array, sigma: Array) -> None:
        self.name, self.scale, self.at = name, scale, at
        self.sigma, self._axes = sigma.ravel(), sigma.shape[1]

    def on_state(self, stops: Stops) -> Array:
        has_entered = stops.index[:, None] >= self.at
        effect = has_entered[:, None, :, None] * np.eye(self._axes)[:, None]
        return effect.reshape(len(has_entered), self._axes, -1)

    def carried_over(self, earlier: Term, values: Array) -> Array:
        """New jumps are zero, and one that stands for several earlier ones is their sum."""
        assert isinstance(earlier, Jumps)
        belongs = np.arange(len(self.at))[:, None] == np.searchsorted(self.at, earlier.at)
        by_stop = values.reshape(*values.shape[:-1], len(earlier.at), self._axes)
        return (belongs @ by_stop).reshape(*values.shape[:-1], len(self.sigma))
