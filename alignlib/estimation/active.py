"""The self-calibrating method: probe while it pays, go home, and check the result on a frame."""

from bisect import bisect_left
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from alignlib.arrays import Array, as_state, rounded_to
from alignlib.errors import AlignError
from alignlib.estimation.diagnosis import MISMATCH, conclude, diagnose
from alignlib.estimation.estimator import Solution
from alignlib.estimation.findings import summary
from alignlib.estimation.observability import visible_part, visible_projection
from alignlib.estimation.probes import WORTHWHILE, best_probe, final_errors, search_place
from alignlib.estimation.scales import NOISES, TYPICAL
from alignlib.estimation.tolerance import CONFIDENCE, chance_aligned
from alignlib.estimation.tracker import Tracker
from alignlib.method import Belief, Patches, Verdict
from alignlib.model import Model, system_of
from alignlib.optics.job import aims_beam, only_steers
from alignlib.optics.paraxial import working_state
from alignlib.optics.system import System
from alignlib.sensing.moments import measurement_names

# Each ingredient, and the scales that are zero without it.
INGREDIENTS = {
    "self-calibration": ("flaws", "pivots", "coma", "gains", "backlash"),
    "chosen probes": (),
    "nuisance terms": ("pattern", "slide", "coma", "cross-talk", "drift", *NOISES),
    "fault checks": (),
}
_FORMER_NAMES = {"allowances": "nuisance terms"}  # in programs and run logs of 0.1.0

_FEWEST_FRAMES = 4
_FURTHEST = 8.0  # half ranges from the start
_LEAP = 1.5  # half ranges that one frame may move home
_SWING = 0.4  # half ranges by which each axis must have moved twice, to show that it works
_DOUBTS = 4  # frames in a row that contradict the model before the run gives up
_TRIMS = 5  # moves home
# What a probe must save, in WORTHWHILE, by the room in the tolerance. It is least when that is nearly met.
_THRIFT = {2.0: 1.0, 1.0: 0.65, 0.6: 0.2, 0.0: 0.65}
_HASTE = 2.5  # times more again by hand, and with little to learn: after a calibration, or of flat mirrors
_SPOILT = 3.0  # χ² for each axis that the stages may add to a move home before it is planned as two
_FUSSY = 0.2  # of the usual χ² that a trim must save, where the last move's error is what spoils the job
_SEARCH = 0.3 * np.array([[1, 1], [1, -1], [-1, -1], [-1, 1], [0, 0]])  # spot moves, in sensor sizes


class ActiveMethod:
    """Estimates the state with the bench's flaws, from the whole history, and chooses each move."""

    default_frames = 30

    def __init__(
        self,
        model: Model | System,
        rng: np.random.Generator,
        max_frames: int,
        limits: Array,
        without: Sequence[str] = (),
        calibration: Any = None,
        resolution: Sequence[float] | float = 0.0,
    ) -> None:
        """`without` switches off some INGREDIENTS, to show their worth. `calibration` is an earlier run.

        `resolution` is the least move of each axis that is turned by hand, where every move is a chore.
        """
        names = [without] if isinstance(without, str) else without
        off = {_FORMER_NAMES.get(name, name) for name in names}
        if strangers := sorted(off - INGREDIENTS.keys()):
            raise AlignError(f"without names {strangers[0]!r}; the ingredients are {', '.join(INGREDIENTS)}")
        self._system, self._rng = system_of(model), rng
        self.measurement_names = measurement_names(self._system)
        self._is_wary, self._chooses = "fault checks" not in off, "chosen probes" not in off
        scales = {**TYPICAL, **{kind: 0.0 for name in off for kind in INGREDIENTS[name]}}
        self._tracker = Tracker(self._system, scales, self._is_wary, calibration)
        furthest = _FURTHEST * self._system.half_ranges
        self._limits = np.clip(limits, -furthest, furthest)
        self._resolution = as_state(np.zeros_like(furthest) + resolution, self._system.axes, "resolution")
        self._position = np.zeros(len(self._system.axes))  # travel since the start
        self._last_seen = self._position  # where the latest usable frame was taken
        self._home = self._position  # where alignment lies, by the latest fit of a sound bench
        self._swings_owed = 2 * (np.diag(visible_projection(self._system)) > 0.1)
        self._seen, self._missed = 0, 0  # usable frames in all, and rejected ones in a row
        self._dark = np.zeros(len(self._system.cameras), int)  # frames in a row with no spot, on each
        self._rejected = ""  # why the latest frame was
        self._stride = 1.0  # share of the range that probes use
        self._reach = 1.0  # share of the next probe to make: home may be wrong if the last lost the spot
        self._doubts: list[Verdict] = []  # one for each of the latest frames in a row that cast doubt
        self._trims = 0
        self._giving_up: Verdict | None = None

    def observe(self, moved: Array, patches: Patches, rejected: str = "") -> Belief:
        self._position, self._rejected = self._position + moved, rejected
        belief = self._tracker.add(moved, patches)
        self._dark = (self._dark + 1) * [patch is None for patch in patches]
        if self._system.sees_star and self._trims and rejected == "saturated":
            self._dark[:] = 0  # an exposure that suits a donut saturates at the focus
        elif not any(patches):
            self._missed += 1
        else:
            swing = np.abs(self._position - self._last_seen) / self._system.half_ranges
            self._swings_owed -= swing > 0.75 * _SWING
            self._reach = self._reach if self._missed else 1.0
            self._seen, self._missed, self._last_seen = self._seen + 1, 0, self._position
        if any(patches) and (solution := self._tracker.solution) is not None:
            self._judge(solution)
        return belief

    def decide(self, frames_left: int) -> Array | Verdict:
        system, solution = self._system, self._tracker.solution
        if self._giving_up:
            return self._giving_up
        if solution is None or self._missed:
            return self._find_spot(frames_left)
        if self._dark.any():
            return self._find_on_camera(int(self._dark.argmax()), frames_left)
        if self._doubts:
            self._trims = min(self._trims, _TRIMS - 2)  # should the doubt clear, the way home is still open
            return self._settle_doubt(solution.is_clear, frames_left)

        room = self._room(solution)
        # A star that has come home is in focus, where probes show nothing.
        if frames_left > 1 and self._trims < (1 if room >= 1 or system.sees_star else _TRIMS - 1):
            visible = visible_projection(system)
            probe, saving = best_probe(solution.fit, self._move_to, visible, self._rng)
            if not self._chooses:
                probe = self._move_to(self._rng.uniform(-1, 1, len(visible)))
            if self._needs_trim(solution, home := self._home - self._position):  # so home is a probe as well
                saving = 1 - (1 - saving) / min(final_errors(solution.fit, home[None], visible)[0], 1)
            is_hasty = self._tracker.is_calibrated or only_steers(system) or self._resolution.any()
            haste = _HASTE if is_hasty and room >= 1 else 1
            if saving > haste * WORTHWHILE * _THRIFT[room] or self._seen < _FEWEST_FRAMES - 1:
                return self._reach * probe
        return self._go_home(solution, frames_left)

    def findings(self) -> xr.Dataset:
        return self._tracker.findings()

    def _needs_trim(self, solution: Solution, move: Array) -> bool:
        """Whether the doubt about the stages would spoil this move by much more than all else does."""
        return bool(np.mean(np.diag(self._weight(solution)) * solution.move_sigma(move) ** 2) > _SPOILT)

    def _weight(self, solution: Solution) -> Array:
        """The inverse covariance of the state that a perfectly planned move would leave."""
        noise = solution.fit.scales["slip"] * self._system.move_noise
        return np.linalg.inv(solution.state()[1] + np.diag(noise**2))

    def _room(self, solution: Solution) -> float:
        """The largest factor in _THRIFT by which the error bars could grow, and still fit the tolerance."""
        covariance, flaws = solution.state()[1], solution.flaws

        def is_too_wide(factor: float) -> bool:
            return chance_aligned(self._system, 0 * self._home, factor**2 * covariance, flaws) < CONFIDENCE

        factors = sorted(_THRIFT)
        return factors[bisect_left(factors, True, lo=1, key=is_too_wide) - 1]

    def _judge(self, solution: Solution) -> None:
        """Note a doubt about the bench, or else move `home` to where this fit puts it."""
        if self._is_wary and (doubt := diagnose(self._system, solution)):
            self._doubts.append(doubt)
            return
        self._doubts = []
        home = self._position + solution.move_home()
        # Until a fault shows, it can pass for a distant start. So once placed, home moves by steps.
        leap = _LEAP * self._system.half_ranges if self._seen > 1 else np.inf
        self._home = visible_part(self._system, np.clip(home, self._home - leap, self._home + leap))

    def _settle_doubt(self, is_clear: bool, frames_left: int) -> Array | Verdict:
        """Move every axis until the fault is plain, then leave the bench where it was found."""
        doubt = self._doubts[-1]
        named_twice = doubt != MISMATCH and [each.status for each in self._doubts[-2:]] == [doubt.status] * 2
        if not frames_left:
            return doubt
        if (named_twice and is_clear and self._seen >= 5) or (
            len(self._doubts) >= _DOUBTS * (2 - is_clear) and self._seen >= 8
        ):
            self._giving_up = doubt
            return -self._position
        side = np.sign(self._position - self._home + 1e-9 * self._rng.normal(size=len(self._home)))
        return self._move_to(0.7 * side * self._rng.choice([-1, -1, 1], len(side)))

    def _move_to(self, places: Array) -> Array:
        """The moves to `places` (..., axes) in a box about home, which is smaller while home is uncertain."""
        solution = self._tracker.solution
        assert solution is not None
        ranges, offset = self._system.half_ranges, self._position - self._home
        doubt = np.sqrt(np.diag(solution.state()[1])) / ranges
        box = self._stride * ranges * np.clip(1 - doubt, 0.5, 1)
        move = np.where(np.isnan(places), offset.clip(-1.1 * ranges, 1.1 * ranges), places * box) - offset
        # The second swing is forced only late, since most probes make it unasked.
        play = (2 * solution.fit.scales["backlash"] * solution.unknowns.play).clip(
            0.15 * ranges, 0.8 * ranges
        )
        swing = np.maximum(_SWING * ranges, 1.2 * play)
        must_swing = (self._swings_owed > (self._seen < _FEWEST_FRAMES)) & (np.abs(move) < swing)
        move = np.where(must_swing, -np.copysign(swing, offset), move)
        move = np.clip(self._position + visible_part(self._system, move), *self._limits) - self._position
        # A small move adds noise and teaches nothing, and may end inside the backlash.
        return np.where(np.abs(move) > play, move, 0.0)

    def _go_home(self, solution: Solution, frames_left: int) -> Array | Verdict:
        system, (state, covariance) = self._system, solution.state()
        noise = solution.fit.scales["slip"] * system.move_noise
        wanted, reachable = self._home - self._position, np.clip(self._home, *self._limits) - self._position
        reachable = rounded_to(reachable, self._resolution)
        # A move adds noise of its own, so an axis that is already this close is better left alone.
        move = np.where(np.abs(reachable) > 1.5 * noise, reachable, 0.0)
        weight, doubt = self._weight(solution), solution.move_sigma(move)
        now, left = visible_part(system, np.array([state, state * (move == 0)]))
        added = np.diag(weight) @ ((move != 0) * noise**2 + doubt**2)
        saved = now @ weight @ now - left @ weight @ left - added
        is_checked = not solution.outliers[-1] and self._seen >= _FEWEST_FRAMES
        is_aligned = is_checked and chance_aligned(system, state, covariance, solution.flaws) >= CONFIDENCE
        if is_aligned:
            pays = saved > len(move) * (_FUSSY if aims_beam(system) and not only_steers(system) else 1)
        else:
            move = np.where(np.abs(reachable) > noise, reachable, 0.0)
            pays = not is_checked or move.any()
        if frames_left and pays and self._trims < _TRIMS:
            self._trims += 1
            # A move that is sure to need a trim stops short, so that the trim meets no backlash.
            is_short = self._trims == 1 and frames_left > 1 and self._needs_trim(solution, move)
            short = np.minimum(1.5 * np.hypot(doubt, noise), np.abs(state) / 2)
            return move - is_short * np.sign(move) * short

        status, words = conclude(
            system, solution, is_aligned, np.abs(wanted - reachable) - self._resolution, frames_left
        )
        return Verdict(status, " ".join([words, summary(system, solution), self._tracker.remark]).strip())

    def _find_spot(self, frames_left: int) -> Array | Verdict:
        """Search if the spot was never seen; otherwise go back to where it was."""
        if not frames_left or self._missed > (2 if self._seen else len(_SEARCH)):
            return Verdict(
                "no spot", "No frame shows a usable spot: check for a dead laser or a blocked beam."
            )
        if self._seen:
            self._stride, self._reach = 0.8 * self._stride, self._reach / 2
            # Coarse stages may not find the same place again, and then home is the safer one.
            is_astray = self._missed > 1 and self._rejected == "saturated"
            back = (np.clip(self._home, *self._limits) if is_astray else self._last_seen) - self._position
            return np.where(np.abs(back) > self._system.move_noise, back, 0.0)
        if self._rejected == "saturated":  # the spot is there, so a search would gain nothing
            return np.clip(working_state(self._system), *self._limits) - self._position
        target = search_place(self._system, _SEARCH[self._missed - 1])
        return np.clip(target, *self._limits) - self._position

    def _find_on_camera(self, camera: int, frames_left: int) -> Array | Verdict:
        """Only other cameras see the spot: go home by them, then search with the spot still on them."""
        if not frames_left or self._dark[camera] > len(_SEARCH):
            label = self._system.cameras[camera].label
            return Verdict(
                "no spot", f"No usable spot reaches {label}: check its place, and for a blocked beam."
            )
        self._stride *= 0.9
        aside = search_place(self._system, _SEARCH[self._dark[camera] - 2], camera, self._dark == 0)
        return np.clip(self._home + aside, *self._limits) - self._position
