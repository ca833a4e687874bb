"""The self-calibrating method: one posterior, and the policies that take turns to act on it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from alignlib.arrays import Array, as_state
from alignlib.control.homing import Homing
from alignlib.control.inquiry import Inquiry
from alignlib.control.policy import Course, Policy
from alignlib.control.probing import Probing, RandomProbing
from alignlib.control.refusal import Refusal
from alignlib.control.search import Search
from alignlib.errors import AlignError
from alignlib.estimation.tracker import Tracker
from alignlib.estimation.unknowns import BenchModel
from alignlib.estimation.verdict import diagnose
from alignlib.method import Belief, Patches, Verdict
from alignlib.optics.system import System
from alignlib.paper.model import Model, system_of
from alignlib.sensors.choice import sensor_of
from alignlib.terms.term import Term

# Each ingredient, and the scales that are zero without it.
INGREDIENTS = {
    "self-calibration": ("flaws", "pivots", "coma", "gains", "backlash"),
    "chosen probes": (),
    "nuisance terms": (
        "pattern",
        "slide",
        "coma",
        "lopsided",
        "response",
        "cross-talk",
        "drag",
        "drift",
        "fringes",
        "jitter",
        "air",
        "smear",
        "scatter",
        "settling",
        "stretching",
        "shading",
    ),
    "fault checks": (),
}
_FORMER_NAMES = {"allowances": "nuisance terms"}  # in programs and run logs of 0.1.0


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
        terms: Sequence[Term] = (),
    ) -> None:
        """`without` switches off some INGREDIENTS, to show their worth. `calibration` is an earlier run.

        `resolution` is the least move of each axis that is turned by hand. `terms` are further unknowns.
        """
        names = [without] if isinstance(without, str) else without
        off = {_FORMER_NAMES.get(name, name) for name in names}
        if strangers := sorted(off - INGREDIENTS.keys()):
            raise AlignError(f"without names {strangers[0]!r}; the ingredients are {', '.join(INGREDIENTS)}")
        system = system_of(model)
        bench_model = BenchModel(sensor_of(system), terms)
        zero = {kind for name in off for kind in INGREDIENTS[name]}
        scales = {scale: size * (scale.name not in zero) for scale, size in bench_model.typical.items()}
        self.measurement_names, self._is_wary = bench_model.sensor.names, "fault checks" not in off
        self._course = Course(Tracker(bench_model, scales, self._is_wary, calibration), limits, rng)
        self.policies: list[Policy] = [  # the first that has something to say decides
            Refusal(),
            Search(),
            Inquiry(),
            RandomProbing() if "chosen probes" in off else Probing(),
            Homing(as_state(np.zeros(len(system.axes)) + resolution, system.axes, "resolution")),
        ]

    def observe(self, moved: Array, patches: Patches, rejected: str = "") -> Belief:
        course = self._course
        belief = course.tracker.add(moved, patches)
        if course.tracker.objections[-1]:
            patches, rejected = (None,) * len(patches), "unlike the model"
        course.note_stop(moved, patches, rejected)
        if any(patches):
            course.note_doubt(diagnose(course.system, course.posterior) if self._is_wary else None)
        return belief

    def decide(self, frames_left: int) -> Array | Verdict:
        choices = (policy.next_move(self._course, frames_left) for policy in self.policies)
        return next(choice for choice in choices if choice is not None)

    def findings(self) -> xr.Dataset:
        return self._course.tracker.findings()
