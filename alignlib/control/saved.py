"""The self-calibrating estimator on frames that someone else has chosen. It asks for no move."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from alignlib.arrays import Array
from alignlib.control.screening import REJECTIONS
from alignlib.estimation.advice import advise, still_hidden, undetermined
from alignlib.estimation.findings import found_flaws
from alignlib.estimation.observability import describe, visible_projection
from alignlib.estimation.posterior import Posterior
from alignlib.estimation.probes import best_probe
from alignlib.estimation.table_slips import find_table_slip
from alignlib.estimation.tracker import Tracker
from alignlib.estimation.unknowns import BenchModel
from alignlib.estimation.verdict import MISMATCH, blindness, diagnose, objection_to
from alignlib.method import Belief, Patches, Status, Verdict
from alignlib.optics.system import System
from alignlib.paper.model import Model, system_of
from alignlib.sensors.choice import sensor_of
from alignlib.terms.scales import SLIP

_WILD = 3.1  # spreads above a scale's typical size, which one sound bench in 1000 exceeds
_UNRELATED = Verdict(
    Status.MODEL_MISMATCH,
    "The frames contradict the readings. Check that every row of the table belongs to its frame, and check "
    "its units and the order of its columns. Then check the system file (gaps, pixel size, stage noise), and "
    "that nothing else moved between the frames.",
)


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
        bench_model = BenchModel(sensor_of(self._system))
        self.measurement_names = bench_model.sensor.names
        self._tracker = Tracker(bench_model, bench_model.typical, wary=True, calibration=None)
        self._readings = [np.zeros(len(self._system.axes)) + origin]
        self._rejected: list[str] = []
        self._blank_cameras = ""  # sentences on the stops at which only the other cameras were used

    def observe(self, moved: Array, patches: Patches, rejected: str = "") -> Belief:
        self._readings.append(self._readings[-1] + moved)
        self._rejected.append(rejected)
        for camera, patch in zip(self._system.cameras, patches, strict=True):
            if any(patches) and patch is None:
                self._blank_cameras += f" Frame {len(self._rejected)} of {camera.label} is blank."
        return self._tracker.add(moved, patches)

    def decide(self, frames_left: int) -> Array | Verdict:
        system, posterior = self._system, self._tracker.posterior
        if frames_left:
            return np.zeros(len(system.axes))
        unused = [first or second for first, second in zip(self._rejected, self._tracker.unused, strict=True)]
        remark = f"{_listed(unused)}{self._blank_cameras} {self._tracker.remark}".rstrip()
        if posterior is None:
            verdict = self._objection() or self._no_usable_frame()
            return Verdict(verdict.cause, f"{verdict.message}{remark}")
        if doubt := self._objection() or _contradiction(system, posterior):
            return Verdict(doubt.cause, f"{doubt.message} Do not trust the estimate.{remark}", doubt.axes)
        if refusal := blindness(system):
            return refusal
        status, words = (
            Status.ESTIMATED,
            "These frames determine every combination of axes that the optics show.",
        )
        if len(untold := undetermined(system, posterior)):
            status, words = Status.UNDETERMINED, f"These frames cannot tell: {describe(system, *untold)}."
        if len(hidden := still_hidden(system, posterior)):
            words += f" No frame could tell: {describe(system, *hidden)}."
        if unchecked := advise(system, posterior).unchecked:
            words += (
                f" No move is given for {', '.join(unchecked)}, since a mirrored camera would reverse it. "
                "Take a frame with those axes moved, or check the camera and set camera.orientation_checked."
            )
        return Verdict(status, f"{words}{remark}{found_flaws(system, posterior)}")

    def findings(self) -> xr.Dataset:
        system, posterior = self._system, self._tracker.posterior
        found = self._tracker.findings().assign(reading=(("frame", "axis"), self._readings[1:]))
        if posterior is None:
            nothing = "axis", np.full(len(system.axes), np.nan)
            return found.assign(correction=nothing, correction_sigma=nothing, next_reading=nothing)
        stops, correction = range(len(self._rejected)), found["remaining_move"].values
        states, sigmas = (
            [posterior.state(stop)[0] for stop in stops],
            np.array([*map(posterior.sigma, stops)]),
        )
        errors = sigmas[-1], posterior.move_sigma(correction), posterior.move_home() - correction
        return found.assign(
            estimate=(("frame", "axis"), np.array(states), {"units": "mm or degree"}),
            sigma=(("frame", "axis"), sigmas, {"units": "mm or degree"}),
            correction=("axis", correction),
            correction_sigma=("axis", np.linalg.norm(errors, axis=0)),
            undetermined=(("untold", "axis"), undetermined(system, posterior)),
            next_reading=("axis", self._readings[-1] + self._next_move(posterior)),
        )

    def _objection(self) -> Verdict | None:
        """If half of the frames with a spot are unlike the model, the others may only seem to be like it."""
        objections = [each for each in self._tracker.objections if each]
        objections += [REJECTIONS["crowded"][1].message] * self._rejected.count("crowded")
        with_spot = sum(why in ("", "crowded") for why in self._rejected)
        return Verdict(Status.MODEL_MISMATCH, objections[0]) if 0 < with_spot <= 2 * len(objections) else None

    def _no_usable_frame(self) -> Verdict:
        if "saturated" in self._rejected:
            return REJECTIONS["saturated"][1]
        return Verdict(Status.NO_SPOT, self._tracker.model.sensor.blank)

    def _next_move(self, posterior: Posterior) -> Array:
        """To the place, within the half ranges about alignment, whose frame would teach the most."""
        state, ranges = posterior.state()[0], self._system.half_ranges
        visible = visible_projection(self._system)
        return best_probe(
            posterior.fit, lambda place: np.nan_to_num(place * ranges - state), visible, self._rng
        )[0]


def _contradiction(system: System, posterior: Posterior) -> Verdict | None:
    """A run would probe a doubt until it was settled. Here a bench that is too odd is itself the finding.

    The slip is left out, since a system file's default for it is often too small.
    """
    scales = posterior.fit.scales.items()
    is_wild = any(
        each.can_hide_a_fault and each != SLIP and each.excess(size) > _WILD for each, size in scales
    )
    doubt = diagnose(system, posterior)
    if not (doubt or is_wild) or objection_to(posterior.fit):
        return doubt
    slip = find_table_slip(posterior.unknowns.model, posterior.history)
    return slip or (_UNRELATED if is_wild or doubt == MISMATCH else doubt)


def _listed(unused: list[str]) -> str:
    return "".join(
        f" Frame {number} is {why}, and was not used." for number, why in enumerate(unused, 1) if why
    )
