"""A logged run, read back: inspect, report, replay or resume it, or drive the bench back to its start."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from alignlib.arrays import Array
from alignlib.control.loop import NEED_NO_MODEL, align
from alignlib.control.saved import estimate_from
from alignlib.errors import AlignError
from alignlib.lab.event_log import Event
from alignlib.lab.logged_bench import LoggedBench, Watch, tracked_bench
from alignlib.lab.logged_run import UNWATCHED, recording_failure, run_loop
from alignlib.lab.run_log import RunLog, by_axis
from alignlib.method import Status, Step, Verdict
from alignlib.migrations import replayed_verdict, run_event
from alignlib.optics.system import System
from alignlib.paper.model import Model, system_of, with_system
from alignlib.report.messages import message, verdict_attributes
from alignlib.report.outcome import Outcome
from alignlib.report.page import write_report
from alignlib.result import verdict_of
from alignlib.runtime.files import PathLike, as_path, sole_writer

_HEADER_KEYS = {"time", "settings", "simulated", "check", "notes", "setup"}
_UNFINISHED = Status.UNFINISHED.because("log has no end")


@dataclass(frozen=True)
class RecordedRun:
    """A log as it was when loaded. Positions are in mm and degrees from the start."""

    folder: Path
    header: Event
    events: list[Event]
    system: System
    steps: tuple[Step, ...]
    verdict: Verdict  # the method's, "stopped" after an error, or "unfinished" after a kill
    seen_at: Array  # at the last frame
    position: Array  # the last read-back
    heading: Array  # the target of a move that did not finish, or else `position`

    @property
    def method(self) -> str:
        return self.header["settings"]["method"]

    @property
    def simulated(self) -> bool:
        return self.header["simulated"]

    @property
    def status(self) -> str:
        return self.verdict.status

    @property
    def message(self) -> str:
        return message(self.verdict)

    def outcome(self) -> Outcome:
        """The log's verdict and steps, with what a replay finds if the method needs no model."""
        found = self.replay(self.system) if self.steps and self.method in NEED_NO_MODEL else xr.Dataset()
        return Outcome(self.system, self.steps, self.verdict, found, [RunLog(self.folder).origin()])

    def replay(self, model: Model | System, method: str | None = None, **options: Any) -> xr.Dataset:
        """What an estimator makes of the recorded frames and moves. No bench is touched."""
        model = self._as_recorded(model)
        # The verdict depends on the limits and the frames that the loop had when it last started.
        loop = self._last("loop")
        settings = self.header["settings"] | {
            key: loop[key] for key in loop.keys() & {"limits", "max_frames"}
        }
        if method not in (None, self.method):  # the recorded options are those of another method
            settings = {"method": method, "seed": settings["seed"]}
        if settings["method"] == "estimate":
            return estimate_from(system_of(model), self.steps, settings.get("origin", 0.0))
        run = align(None, model, history=self.steps, **settings | options)
        is_same = settings["method"] == self.method and not options and system_of(model) == self.system
        if is_same:
            run.attrs |= verdict_attributes(replayed_verdict(self.verdict, verdict_of(run)))
        return run

    def resume(
        self, bench: Any, model: Model | System, max_frames: int | None = None, watch: Watch = UNWATCHED
    ) -> xr.Dataset:
        """Go on from the last step. A move that was cut short is completed, never made twice."""
        model = self._as_recorded(model)
        with sole_writer(self.folder):
            run = load_run(self.folder)
            logged = run._take_up(bench, watch)
            settings = run.header["settings"] | ({} if max_frames is None else {"max_frames": max_frames})
            passed = any(event["event"] == "check" and not event["faults"] for event in run.events)
            return run_loop(logged, model, settings, run.steps, run.header["check"] and not passed)

    def report(self, path: PathLike | None = None) -> Path:
        """Write the run as one HTML page, by default report.html in its folder, and return its path."""
        path = RunLog(self.folder).report_path if path is None else as_path(path)
        write_report(path, self.outcome())
        return path

    def return_to_start(self, bench: Any, watch: Watch = UNWATCHED) -> None:
        """Drive every axis back to where the run began."""
        with sole_writer(self.folder):
            logged = load_run(self.folder)._take_up(bench, watch)
            with recording_failure(logged):
                logged.drive_to(logged.start)

    def _take_up(self, bench: Any, watch: Watch) -> LoggedBench:
        if self.method == "estimate":
            raise AlignError(
                f"{self.folder} holds an estimate from saved frames, which has no bench to drive"
            )
        tracked, log = tracked_bench(bench, self.system), RunLog(self.folder)
        heading = self.position if self.simulated else self.heading  # a simulated move is all or nothing
        tracked.restore(self.header["setup"], self.seen_at, self.position, heading)
        log.reopen()
        log.append("position", position=tracked.position, resumed=True)
        logged = LoggedBench(tracked, log, np.array(self.header["position"]), watch)
        logged.known = self.seen_at
        last = self._last("move", "step")
        logged.is_astray = last.get("event") == "move"
        logged.purpose = last.get("purpose", "step")
        return logged

    def _last(self, *kinds: str) -> Event:
        return next((event for event in reversed(self.events) if event["event"] in kinds), {})

    def _as_recorded(self, model: Model | System) -> Model | System:
        """What a model leaves unsaid of its cameras is taken as the run took it."""
        system = system_of(model)
        given, recorded = ([camera.shape for camera in each.cameras] for each in (system, self.system))
        if (system.axes, given) != (self.system.axes, recorded):
            raise AlignError(
                f"{self.folder} was recorded with other axes or another camera than this model's"
            )
        return with_system(model, system.completed_by(self.system))


def load_run(folder: PathLike) -> RecordedRun:
    """The run logged in `folder`, with every step that it finished."""
    log = RunLog(folder)
    with log.naming_trouble():
        header, *events = map(run_event, log.read())
        system = System.from_json(header["system"])
        if missing := _HEADER_KEYS - header.keys() or {"method", "seed"} - header["settings"].keys():
            raise KeyError(missing.pop())
        steps: list[Step] = []
        seen_at = position = heading = by_axis(header["position"], system)
        verdict = _UNFINISHED
        for event in events:
            match event["event"]:
                case "move":
                    heading = by_axis(event["target"], system)
                    if event["purpose"] == "step":
                        verdict = _UNFINISHED
                case "position":
                    position = heading = by_axis(event["position"], system)
                case "stopped":
                    read = by_axis(event["position"], system)
                    position = np.where(np.isnan(read), position, read)
                    verdict = Verdict(Status.STOPPED, event["message"])
                case "end":
                    verdict = verdict_of(xr.Dataset(attrs=event))
                case "step":
                    if event["index"] != len(steps):
                        raise ValueError(f"step {len(steps)} is missing")
                    steps.append(log.read_step(event, system))
                    seen_at = by_axis(event["position"], system)
    return RecordedRun(log.folder, header, events, system, tuple(steps), verdict, seen_at, position, heading)
