"""Everything that stays fixed or adds up during a run, as one vector θ. The state is linear in it:

    state = Σ (slip + move) + (gain errors + cross-talk) · travel - backlash · direction / 2 + drift · frames

The start is the first slip. A frame reads the optics' moments at (state, flaws), plus the beam's pattern.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from alignlib.arrays import Array
from alignlib.estimation.history import History
from alignlib.estimation.scales import TYPICAL, Scales
from alignlib.optics.flaws import ROUGH, flaw_vector
from alignlib.optics.system import System
from alignlib.sensing.moments import COMA, NAMES, POSITION, SIZE, nominal_size

REFERENCE_PX = 0.5  # 1σ error of a reference pixel
_RADIANS = TYPICAL["coma"] / TYPICAL["pattern"]  # of an aberration that changes a moment by the spot's size
_FAULT = 1.5  # 1σ of a faulty axis's gain


@dataclass(frozen=True)
class Fault:
    """A hypothesis about a run. With no field set it is a sound bench."""

    axes: tuple[int, ...] = ()  # whose gains are free
    mirrored: tuple[bool, bool] = (False, False)  # the frames, in x and in y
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
        knocked = history.knocked[:, None]
        # The kind and the unit of each block, and how it enters the states (frames, axes, block).
        blocks: dict[str, tuple[Array | str, Array, Array | int]] = {
            "flaws": (flaw_kinds, flaw_units, 0),
            "gains": ("gains", np.ones(axes), own * self.travel[:, None]),
            "fault": ("", _FAULT * np.isin(range(axes), fault.axes), own * faulty_travel[:, None]),
            "backlash": ("backlash", actuator_noise(system), own * self.direction[:, None] / -2),
            "leaks": ("cross-talk", (actuator_noise(system)[:, None] * (1 - own)).ravel(), leaks),
            "drift": ("drift", actuator_noise(system), own * age[:, None]),
            "reference": ("", np.full(2, REFERENCE_PX), 0),
            "pattern": (
                np.repeat(["pattern", "slide"], [6 * len(NAMES), 9 * len(NAMES)]),
                _pattern_units(system).ravel(),
                0,
            ),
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
        self._readings = history.readings

    @cached_property
    def to_readings(self) -> Array:
        return self.added(np.nan_to_num(self._readings))

    def prior(self, scales: Scales) -> Array:
        """The 1σ size (size,) of each unknown about zero."""
        return self.unit * np.array([scales.get(kind, 1.0) for kind in self.kinds.tolist()])

    def padded(self, theta: Array) -> Array:
        """The θ of a shorter history, with no slips in the frames since."""
        return np.pad(theta, (0, len(self.unit) - len(theta)))

    def states(self, theta: Array) -> Array:
        """The state (frames, axes) at each frame."""
        return self.travel + self.to_states @ theta

    def to_home(self, theta: Array) -> Array:
        """How the state after a move home depends on θ, (axes, size)."""
        slopes = self.to_states[-1].copy()
        slopes[:, self.blocks["gains"]] -= np.diag(self.states(theta)[-1])
        return slopes

    def points(self, states: Array, theta: Array) -> Array:
        """`states` (n, axes), each followed by the whole flaw vector."""
        flaws = flaw_vector(self.system, {})
        flaws[self.flaw_indices] = theta[self.blocks["flaws"]]
        return np.hstack([states, np.tile(flaws, (len(states), 1))])

    def added(self, moments: Array) -> Array:
        """How θ adds to the readings (n, NAMES, size) of spots with about these `moments` (n, NAMES).

        The pattern adds a constant to each, which changes in proportion to the spot's size, stretch and coma.
        One that does not stretch with the spot slides across it, which takes the widths and their squares.
        """
        shape = moments[:, SIZE : COMA.stop] / nominal_size(self.system) - [1, 0, 0, 0, 0]
        added = np.zeros((len(moments), len(NAMES), len(self.unit)))
        products = (shape[:, i] * shape[:, j] for i, j in zip(*np.triu_indices(3), strict=True))
        terms = np.column_stack([np.ones(len(moments)), shape, shape[:, :3], *products])
        added[..., self.blocks["pattern"]] = np.kron(terms[:, None], np.eye(len(NAMES)))
        added[:, POSITION, self.blocks["reference"]] = np.eye(2)
        return added


def actuator_noise(system: System) -> Array:
    """The unit (axes,) of errors in an actuator's travel, which a mount's lever arm shrinks."""
    return system.move_noise * np.where(system.is_tilt, 0.25, 1.0)


@cache
def _flaw_priors(system: System) -> tuple[Array, Array, Array]:
    """The index of each flaw that is estimated, its kind and its unit."""
    kinds = {
        "flaws": ROUGH | {"power": 0.005, "offset_z": 1.0},
        "pivots": {"pivot": 1.0},
        "coma": {"coma": 1.0},
        "pattern": {"trefoil": _RADIANS, "spherical": _RADIANS},
    }
    units = np.array([flaw_vector(system, sizes) for sizes in kinds.values()])
    indices = np.flatnonzero(units.any(axis=0))
    return indices, np.array(list(kinds))[units.argmax(axis=0)][indices], units.max(axis=0)[indices]


def _pattern_units(system: System) -> Array:
    """(15, NAMES): of the terms in `Unknowns.added`."""
    units = np.full((15, len(NAMES)), nominal_size(system))
    units[1:] *= 0.6  # these shares are those of simulated beams
    units[:, POSITION] *= 0.3
    units[0, SIZE + 1 : COMA.stop + 2] = 0  # the beam's astigmatism, coma and trefoil stand for these
    return units
