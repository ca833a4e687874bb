"""How a run with cameras has gone so far, and the moves that its policies may make."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from alignlib.arrays import Array
from alignlib.control.run import Run
from alignlib.errors import AlignError
from alignlib.estimation.diagnosis import diagnose
from alignlib.estimation.observability import visible_part, visible_projection
from alignlib.estimation.posterior import Posterior
from alignlib.estimation.smoother import standard_deviations
from alignlib.estimation.tracker import Tracker
from alignlib.estimation.unknowns import BenchModel
from alignlib.method import Belief, Patches
from alignlib.optics.system import System
from alignlib.sensors.choice import sensor_of
from alignlib.terms.scales import BACKLASH
from alignlib.terms.term import Term
from alignlib.verdict import Verdict

# Each ingredient of the method, and the scales that are zero without it.
INGREDIENTS = {
    "self-calibration": ("flaws", "pivots", "coma", "gains", "backlash"),
    "chosen probes": (),
    "nuisance terms": (
        *("pattern", "slide", "coma", "lopsided", "response", "cross-talk", "drag", "drift"),
        *("fringes", "jitter", "air", "smear", "scatter", "settling", "stretching", "shading"),
    ),
    "fault checks": (),
}
FEWEST_FRAMES = 4  # one to start from, two swings of each axis, and one to check the result
MOST_TRIMS = 5  # moves home. Each lands within the tolerance more often than not, so more would only wander

# These are limits for safety, in half ranges. They are assumptions, and not tuned for accuracy.
_LEAP = 1.5  # by which one frame may move home. Until a fault shows, it can pass for a distant start
_SWING = 0.4  # by which each axis must have moved twice, to show that it works
_LEAST_PROBE, _MOST_PLAY = 0.15, 0.8  # a smaller probe teaches nothing, and backlash may excuse no larger one


class CameraRun(Run):
    def __init__(
        self,
        system: System,
        rng: np.random.Generator,
        limits: Array,
        resolution: Array,
        without: Sequence[str] = (),
        calibration: Any = None,
        terms: Sequence[Term] = (),
    ) -> None:
        """`without` switches off some INGREDIENTS, to show their worth. `calibration` is an earlier run.

        `terms` are further unknowns.
        """
        super().__init__(system, rng, limits, resolution)
        self.without = {without} if isinstance(without, str) else set(without)
        strangers = self.without - INGREDIENTS.keys()
        if strangers:
            raise AlignError(
                f"without names {min(strangers)!r}; the ingredients are {', '.join(INGREDIENTS)}"
            )
        self.sensor = sensor_of(system)
        self.names, model = self.sensor.names, BenchModel(self.sensor, terms)
        zero = {kind for name in self.without for kind in INGREDIENTS[name]}
        scales = {scale: 0.0 if scale.name in zero else size for scale, size in model.typical.items()}
        self.tracker = Tracker(model, scales, "fault checks" not in self.without, calibration)
        self.last_seen = self.position  # where the latest usable frame was taken
        self.home = self.position  # where alignment lies, by the latest fit of a sound bench
        self.seen, self.missed = 0, 0  # usable frames in all, and rejected ones in a row
        self.dark = np.zeros(len(system.cameras), int)  # frames in a row with no spot, on each camera
        self.doubts: list[Verdict] = []  # one for each of the latest frames in a row that suggest a fault
        self.trims = 0  # moves home so far
        self.stride = 1.0  # the share of the half ranges that probes use
        self.reach = 1.0  # the share of the next probe to make: home may be wrong if the last lost the spot
        self._swings_owed = 2 * (np.diag(visible_projection(system)) > 0.1)

    @property
    def posterior(self) -> Posterior:
        """Once the spot has been seen."""
        assert self.tracker.posterior is not None
        return self.tracker.posterior

    def observe(self, moved: Array, patches: Patches, rejected: str, earlier: Belief | None) -> Belief:
        belief = self.tracker.add(moved, patches)
        if self.tracker.objections[-1]:
            patches, rejected = (None,) * len(patches), "unlike the model"
        self.position, self.rejected = self.position + moved, rejected
        self.dark = (self.dark + 1) * [patch is None for patch in patches]
        if self.sensor.is_blind_when_aligned and self.trims and rejected == "saturated":
            self.dark[:] = 0  # an exposure that suits a donut saturates at the focus
        elif not any(patches):
            self.missed += 1
        else:
            swing = abs(self.position - self.last_seen) / self.system.half_ranges
            self._swings_owed -= swing > 0.75 * _SWING  # a stage may report a move that is a little short
            self.reach = self.reach if self.missed else 1.0
            self.seen, self.missed, self.last_seen = self.seen + 1, 0, self.position
        if any(patches):
            self._follow_posterior()
        return belief

    def findings(self) -> xr.Dataset:
        return self.tracker.findings()

    def _follow_posterior(self) -> None:
        """`home` follows it only while there is no doubt about the bench."""
        doubt = diagnose(self.posterior) if self.tracker.seeks_faults else None
        if doubt:
            self.doubts.append(doubt)
            return
        self.doubts = []
        home = self.position + self.posterior.move_home()
        leap = _LEAP * self.system.half_ranges if self.seen > 1 else np.inf
        self.home = visible_part(self.system, np.clip(home, self.home - leap, self.home + leap))

    def move_toward(self, place: Array) -> Array:
        """The move to the nearest allowed place."""
        return np.clip(place, *self.limits) - self.position

    def move_in_box(self, places: Array) -> Array:
        """The moves to `places` (..., axes) in a box about home, from -1 to 1. NaN asks an axis to stay.

        The box shrinks by up to a half while home is uncertain. A sensor may limit it, by `longest_probes`.
        """
        ranges, offset = self.system.half_ranges, self.position - self.home
        sigma = standard_deviations(self.posterior.state()[1]) / ranges
        box = np.minimum(self.stride * ranges * np.clip(1 - sigma, 0.5, 1), self.sensor.longest_probes)
        move = np.where(np.isnan(places), offset.clip(-1.1 * ranges, 1.1 * ranges), places * box) - offset

        backlash = self.posterior.fit.scales[BACKLASH] * self.posterior.unknowns.terms["backlash"].sigma
        play = (2 * backlash).clip(_LEAST_PROBE * ranges, _MOST_PLAY * ranges)
        swing = np.maximum(_SWING * ranges, 1.2 * play)
        # The second swing is forced only late, since most probes make it unasked.
        must_swing = (self._swings_owed > (self.seen < FEWEST_FRAMES)) & (abs(move) < swing)
        move = np.where(must_swing, -np.copysign(swing, offset), move)
        move = self.move_toward(self.position + visible_part(self.system, move))
        return np.where(abs(move) > play, move, 0.0)  # a smaller one might end inside the backlash
