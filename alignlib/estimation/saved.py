"""The self-calibrating estimator on frames that someone else has chosen. It asks for no move."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from alignlib.arrays import Array
from alignlib.estimation.diagnosis import diagnose
from alignlib.estimation.estimator import Solution
from alignlib.estimation.findings import found_flaws
from alignlib.estimation.observability import as_combinations, describe, visibility, visible_projection
from alignlib.estimation.probes import best_probe
from alignlib.estimation.scales import TYPICAL
from alignlib.estimation.tracker import Tracker
from alignlib.method import Belief, Patches, Verdict
from alignlib.model import Model, system_of
from alignlib.optics.system import System
from alignlib.sensing.moments import measurement_names


class SavedFrames:
    """The first move counts from where alignment is most likely, at the readings `origin`."""

    default_frames = 1

    def __init__(
        self,
        model: Model | System,
        rng: np.random.Generator,
        max_frames: int,
        limits: Array,
        origin: Sequence[float] | float = 0.0,
    ) -> None:
        self._system, self._rng = system_of(model), rng
        self.measurement_names = measurement_names(self._system)
        self._tracker = Tracker(self._system, TYPICAL, wary=True, calibration=None)
        self._readings = [np.zeros(len(self._system.axes)) + origin]
        self._rejected: list[str] = []

    def observe(self, moved: Array, patches: Patches, rejected: str = "") -> Belief:
        self._readings.append(self._readings[-1] + moved)
        self._rejected.append(rejected)
        return self._tracker.add(moved, patches)

    def decide(self, frames_left: int) -> Array | Verdict:
        system, solution = self._system, self._tracker.solution
        if frames_left:
            return np.zeros(len(system.axes))
        unused = list(enumerate(self._rejected, 1))
        if solution is None:
            return Verdict("no spot", f"No frame shows a usable spot.{_listed(unused)}")
        remark = _listed(
            unused + [(int(k) + 1, "unlike the others") for k in np.flatnonzero(solution.outliers)]
        )
        if doubt := diagnose(system, solution):
            return Verdict(doubt.status, f"{doubt.message} Do not trust the estimate.{remark}")
        status, words = "estimated", "These frames determine every combination of axes that the optics show."
        if len(untold := self._undetermined(solution)):
            status, words = "undetermined", f"These frames cannot tell: {describe(system, *untold)}."
        if len(hidden := visibility(system).invisible):
            words += f" No frame could tell: {describe(system, *hidden)}."
        return Verdict(status, f"{words}{remark}{found_flaws(system, solution)}")

    def findings(self) -> xr.Dataset:
        system, solution = self._system, self._tracker.solution
        found = self._tracker.findings().assign(reading=(("frame", "axis"), self._readings[1:]))
        if solution is None:
            nothing = "axis", np.full(len(system.axes), np.nan)
            return found.assign(correction=nothing, correction_sigma=nothing, next_reading=nothing)
        states, covariances = zip(*map(solution.state, range(len(self._rejected))), strict=True)
        sigmas, correction = np.sqrt(np.einsum("kii->ki", covariances)), solution.move_home()
        return found.assign(
            estimate=(("frame", "axis"), np.array(states), {"units": "mm or degree"}),
            sigma=(("frame", "axis"), sigmas, {"units": "mm or degree"}),
            correction=("axis", correction),
            correction_sigma=("axis", np.hypot(sigmas[-1], solution.move_sigma(correction))),
            undetermined=(("untold", "axis"), self._undetermined(solution)),
            next_reading=("axis", self._readings[-1] + self._next_move(solution)),
        )

    def _undetermined(self, solution: Solution) -> Array:
        """Combinations (n, axes) of which the frames say less than the half ranges do."""
        ranges, visible = self._system.half_ranges, visible_projection(self._system)
        covariance = visible.T @ solution.state()[1] @ visible / np.outer(ranges, ranges)
        left, directions = np.linalg.eigh(covariance)
        untold = directions.T[left > 1 / (solution.fit.scales["start"] ** -2 + TYPICAL["start"] ** -2)][::-1]
        return as_combinations(self._system, untold)

    def _next_move(self, solution: Solution) -> Array:
        """To the place, within the half ranges about alignment, whose frame would teach the most."""
        state, ranges = solution.state()[0], self._system.half_ranges
        visible = visible_projection(self._system)
        return best_probe(
            solution.fit, lambda place: np.nan_to_num(place * ranges - state), visible, self._rng
        )[0]


def _listed(unused: list[tuple[int, str]]) -> str:
    return "".join(f" Frame {number} is {why}, and was not used." for number, why in unused if why)
