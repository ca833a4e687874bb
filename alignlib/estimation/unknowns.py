"""Everything that stays fixed or adds up during a run, as one vector θ. The state is linear in it:

    state = Σ (slip + move) + (gain errors + cross-talk) · travel - backlash · direction / 2 + drift · frames

The start is the first slip, and an axis's first move also meets what slack it had.
A frame reads the optics' moments at (state, flaws), plus the beam's pattern.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from alignlib.arrays import Array
from alignlib.estimation.blemishes import blemish_factor
from alignlib.estimation.history import History
from alignlib.estimation.ray_model import ray_model
from alignlib.estimation.scales import TYPICAL, Scales
from alignlib.optics.flaws import ROUGH, flaw_vector
from alignlib.optics.seeing import FIGURE_RAD, figure_shares
from alignlib.optics.system import System
from alignlib.sensing.donut import as_flaws, pupil_modes
from alignlib.sensing.moments import COMA, NAMES, POSITION, SIZE, by_camera

REFERENCE_PX = 0.5  # 1σ error of a reference pixel
_RADIANS = TYPICAL["coma"] / TYPICAL["pattern"]  # of an aberration that changes a moment by the spot's size
_BACKLASH = 0.005, 0.01  # mm and degrees: an ordinary actuator's, however well it repeats
_FAULT = 1.5  # 1σ of a faulty axis's gain


@dataclass(frozen=True)
class Fault:
    """A hypothesis about a run. With no field set it is a sound bench."""

    axes: tuple[int, ...] = ()  # whose gains are free
    mirrored: tuple[bool, bool] = (False, False)  # the frames, in x and in y
    cameras: tuple[int, ...] = (0,)  # whose frames those are
    outlier: bool = False  # one frame is spoilt
    onset: int = 0  # the first frame that it touches


class Unknowns:
    """The layout of θ. Each entry has a kind, and a prior of `unit` times that kind's scale."""

    def __init__(self, system: System, history: History, fault: Fault = Fault()) -> None:  # noqa: B008
        self.system = system
        frames, axes = history.moves.shape
        self.flaw_indices, flaw_kinds, flaw_units = _flaw_priors(system)
        self.variables = np.append(np.arange(axes), axes + self.flaw_indices)
        self.travel, moved = history.moves.cumsum(axis=0), history.moves != 0
        last_move = np.maximum.accumulate(moved * np.arange(frames)[:, None])
        self.direction = np.sign(np.take_along_axis(history.moves, last_move, axis=0))
        age = (np.arange(frames) - history.first)[:, None]
        faulty_travel = (history.moves * (np.arange(frames) >= fault.onset)[:, None]).cumsum(axis=0)
        own, others = np.eye(axes), np.kron(np.eye(axes), np.ones(axes))
        leaks = others * np.tile(self.travel / system.half_ranges, axes)[:, None]
        steps = np.kron(np.tri(frames)[:, None], own)
        knocked, cameras = history.knocked[:, None], len(system.cameras)
        play = self.play = typical_backlash(system)
        # The kind and the unit of each block, and how it enters the states (frames, axes, block).
        blocks: dict[str, tuple[Array | str, Array, Array | int]] = {
            "flaws": (flaw_kinds, flaw_units, 0),
            "gains": ("gains", np.ones(axes), own * self.travel[:, None]),
            "fault": ("", _FAULT * np.isin(range(axes), fault.axes), own * faulty_travel[:, None]),
            "backlash": ("backlash", play, own * self.direction[:, None] / -2),
            "slack": ("backlash", 0.3 * play, own * abs(self.direction[:, None])),
            "leaks": ("cross-talk", (actuator_noise(system)[:, None] * (1 - own)).ravel(), leaks),
            "drift": ("drift", actuator_noise(system), own * age[:, None]),
            "reference": ("", np.full(2 * cameras, REFERENCE_PX), 0),
            "pattern": (
                np.tile(np.repeat(["pattern", "slide"], [6 * len(NAMES), 9 * len(NAMES)]), cameras),
                _pattern_units(system).ravel(),
                0,
            ),
            "blemishes": ("pattern", np.ones(_blemishes(system).shape[1]), 0),
            "slips": (
                np.where(knocked, "start", "slip").repeat(axes),
                np.where(knocked, system.half_ranges, system.move_noise * moved).ravel(),
                steps,
            ),
        }
        self.unit = np.concatenate([unit for _, unit, _ in blocks.values()])
        self.kinds = np.concatenate([np.broadcast_to(kind, len(unit)) for kind, unit, _ in blocks.values()])
        self.to_states, self.blocks, end = np.zeros((frames, axes, len(self.unit))), {}, 0
        for name, (_, unit, effect) in blocks.items():
            self.blocks[name] = slice(end, end := end + len(unit))
            self.to_states[..., self.blocks[name]] = effect
        # A camera that saw nothing is given a spot, which its noise then makes worthless.
        self.readings = np.where(np.isnan(history.readings), ray_model(system).aligned, history.readings)

    @cached_property
    def to_readings(self) -> Array:
        return self.added(self.readings)

    def prior(self, scales: Scales) -> Array:
        """The 1σ size (size,) of each unknown about zero."""
        names, places = self._kinds_in_use
        return self.unit * np.array([scales.get(name, 1.0) for name in names.tolist()])[places]

    @cached_property
    def _kinds_in_use(self) -> tuple[Array, Array]:
        return np.unique(self.kinds, return_inverse=True)

    def padded(self, theta: Array) -> Array:
        """The θ of a shorter history, with no slips in the frames since."""
        return np.pad(theta, (0, len(self.unit) - len(theta)))

    def states(self, theta: Array) -> Array:
        """The state (frames, axes) at each frame."""
        return self.travel + self.to_states @ theta

    def flaws(self, theta: Array) -> Array:
        flaws = flaw_vector(self.system, {})
        flaws[self.flaw_indices] = theta[self.blocks["flaws"]]
        return flaws

    def points(self, states: Array, theta: Array) -> Array:
        """`states` (n, axes), each followed by the whole flaw vector."""
        return np.hstack([states, np.tile(self.flaws(theta), (len(states), 1))])

    def added(self, moments: Array) -> Array:
        """How θ adds to the readings (n, moments, size) of spots with about these `moments` (n, moments).

        The pattern adds a constant to each, which changes in proportion to the spot's size, stretch and coma.
        One that does not stretch with the spot slides across it, which takes the widths and their squares.
        """
        model = ray_model(self.system)
        cameras = len(model.sizes)
        shape = by_camera(moments - model.aligned)[..., SIZE : COMA.stop] / model.sizes[:, None]
        first, second = np.triu_indices(3)
        terms = np.dstack(
            [shape[..., :1] ** 0, shape, shape[..., :3], shape[..., first] * shape[..., second]]
        )
        own = (np.eye(cameras)[..., None] * terms[:, None]).reshape(len(moments), cameras, -1)
        added = np.zeros((*moments.shape, len(self.unit)))
        added[..., self.blocks["pattern"]] = np.kron(own, np.eye(len(NAMES)))
        added[..., self.blocks["blemishes"]] = _blemishes(self.system)
        added[..., self.blocks["reference"]] = np.kron(np.eye(cameras), np.eye(len(NAMES))[:, POSITION])
        return added


def actuator_noise(system: System) -> Array:
    """The unit (axes,) of errors in an actuator's travel, which a mount's lever arm shrinks."""
    return system.move_noise * np.where(system.is_tilt, 0.25, 1.0)


def typical_backlash(system: System) -> Array:
    """(axes,) in mm and degrees."""
    return np.maximum(actuator_noise(system), np.take(_BACKLASH, system.is_tilt))


@cache
def _flaw_priors(system: System) -> tuple[Array, Array, Array]:
    """The index of each flaw that is estimated, its kind and its unit."""
    kinds = {
        "flaws": ROUGH | {"power": 0.005, "offset_z": 1.0},
        "pivots": {"pivot": 1.0},
        "coma": {"coma": 1.0},
        "pattern": {"trefoil": _RADIANS, "spherical": _RADIANS},
    }
    if system.sees_star:  # the pattern is then the mirrors' own figure
        figure = figure_shares(system, pupil_modes(system)) * FIGURE_RAD / TYPICAL["pattern"]
        kinds |= {
            "flaws": kinds["flaws"] | {"astigmatism": 0},
            "coma": {},
            "pattern": as_flaws(system, figure),
        }
    elif system.other_cameras:  # their shared blemishes hold these
        del kinds["coma"], kinds["pattern"]
    units = np.array([flaw_vector(system, sizes) for sizes in kinds.values()])
    indices = np.flatnonzero(units.any(axis=0))
    return indices, np.array(list(kinds))[units.argmax(axis=0)][indices], units.max(axis=0)[indices]


@cache
def _blemishes(system: System) -> Array:
    return (
        blemish_factor(system)
        if system.other_cameras and not system.sees_star
        else np.zeros((len(NAMES) * len(system.cameras), 0))
    )


def _pattern_units(system: System) -> Array:
    """(cameras, 15, NAMES): of the terms in `Unknowns.added`."""
    model, units = ray_model(system), np.ones((15, len(NAMES)))
    units[1:] *= 0.6  # these shares are those of simulated beams
    units[:, POSITION] *= 0.3
    if system.other_cameras:  # they share the most of it
        units[0] *= 0.4
    else:  # the beam's astigmatism, coma and trefoil stand for these, unless the plane is far from focus
        explained = _RADIANS * np.abs(model.air[SIZE]).max() / model.sizes[0] / 1.5
        units[0, SIZE + 1 : COMA.stop + 2] = max(1 - explained**2, 0) ** 0.5
    return np.multiply.outer(model.sizes, units * (not system.sees_star))
