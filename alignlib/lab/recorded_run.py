"""A logged run, read back: inspect, report, replay or resume it, or drive the bench back to its start."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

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

_UNFINISHED = Status.UNFINISHED.because("log has no end")


class RecordedRun:
    """The run logged in `folder`, with every step that it had finished when it was loaded.

    Positions (axes,) are in mm and degrees: `seen_at` is that of the last frame, `position` is the last
    read-back, and `heading` is the target of a move that did not finish, or else `position`.
    `verdict` is the method's, or "stopped" after an error, or "unfinished" after a kill.
    """

    def __init__(self, folder: PathLike) -> None:
        self.log = log = RunLog(folder)
        self.folder, self.steps, self.verdict = log.folder, list[Step](), _UNFINISHED
        self._loop: Event = {}  # the limits and the frames that the loop had when it last started
        self._last_move = ""  # its purpose, if no frame has followed it
        with log.naming_trouble():
            header, *self.events = map(run_event, log.read())
            self.header, self.system, self.origin = header, System.from_json(header["system"]), log.origin()
            self.settings, self.notes, self._setup = header["settings"], header["notes"], header["setup"]
            self.method, self.seed = self.settings["method"], self.settings["seed"]
            self.simulated, self._needs_check = header["simulated"], header["check"]
            self._start = self.seen_at = self.position = self.heading = by_axis(
                header["position"], self.system
            )
            for event in self.events:
                self._follow(event)
        self.status, self.message = self.verdict.status, message(self.verdict)

    def outcome(self) -> Outcome:
        """The log's verdict and steps, with what a replay finds if the method needs no model."""
        found = self.replay(self.system) if self.steps and self.method in NEED_NO_MODEL else xr.Dataset()
        return Outcome(self.system, self.steps, self.verdict, found, [self.origin])

    def replay(self, model: Model | System, method: str | None = None, **options: Any) -> xr.Dataset:
        """What an estimator makes of the recorded frames and moves. No bench is touched."""
        model, settings = self._as_recorded(model), self.settings | self._loop
        if method not in (None, self.method):  # the recorded options are those of another method
            settings = {"method": method, "seed": self.seed}
        if settings["method"] == "estimate":
            return estimate_from(system_of(model), self.steps, settings.get("origin", 0.0))
        run = align(None, model, history=self.steps, **settings | options)
        if settings["method"] == self.method and not options and system_of(model) == self.system:
            run.attrs |= verdict_attributes(replayed_verdict(self.verdict, verdict_of(run)))
        return run

    def resume(
        self, bench: Any, model: Model | System, max_frames: int | None = None, watch: Watch = UNWATCHED
    ) -> xr.Dataset:
        """Go on from the last step. A move that was cut short is completed, never made twice."""
        model = self._as_recorded(model)
        settings = self.settings if max_frames is None else self.settings | {"max_frames": max_frames}
        with sole_writer(self.folder):
            run = RecordedRun(self.folder)  # the log may have grown
            return run_loop(run._take_up(bench, watch), model, settings, run.steps, run._needs_check)

    def report(self, path: PathLike | None = None) -> Path:
        """Write the run as one HTML page, by default report.html in its folder, and return its path."""
        path = as_path(path or self.log.report_path)
        write_report(path, self.outcome())
        return path

    def return_to_start(self, bench: Any, watch: Watch = UNWATCHED) -> None:
        """Drive every axis back to where the run began."""
        with sole_writer(self.folder):
            logged = RecordedRun(self.folder)._take_up(bench, watch)
            with recording_failure(logged):
                logged.drive_to(logged.start)

    def _follow(self, event: Event) -> None:
        system = self.system
        match event["event"]:
            case "move":
                self.heading, self._last_move = by_axis(event["target"], system), event["purpose"]
                if self._last_move == "step":
                    self.verdict = _UNFINISHED
            case "position":
                self.position = self.heading = by_axis(event["position"], system)
            case "check" if not event["faults"]:
                self._needs_check = False
            case "loop":
                self._loop = {key: event[key] for key in ("limits", "max_frames")}
            case "step":
                if event["index"] != len(self.steps):
                    raise ValueError(f"step {len(self.steps)} is missing")
                self.steps.append(self.log.read_step(event, system))
                self.seen_at, self._last_move = by_axis(event["position"], system), ""
            case "stopped":
                read = by_axis(event["position"], system)
                self.position = np.where(np.isnan(read), self.position, read)
                self.verdict = Verdict(Status.STOPPED, event["message"])
            case "end":
                self.verdict = verdict_of(xr.Dataset(attrs=event))

    def _take_up(self, bench: Any, watch: Watch) -> LoggedBench:
        if self.method == "estimate":
            raise AlignError(
                f"{self.folder} holds an estimate from saved frames, which has no bench to drive"
            )
        tracked = tracked_bench(bench, self.system)
        heading = self.position if self.simulated else self.heading  # a simulated move is all or nothing
        tracked.restore(self._setup, self.seen_at, self.position, heading)
        self.log.reopen()
        self.log.append("position", position=tracked.position, resumed=True)
        return LoggedBench(tracked, self.log, watch, self._start, self.seen_at, self._last_move)

    def _as_recorded(self, model: Model | System) -> Model | System:
        """What a model leaves unsaid of its cameras is taken as the run took it."""
        system = system_of(model)
        given, recorded = ([camera.shape for camera in each.cameras] for each in (system, self.system))
        if (system.axes, given) != (self.system.axes, recorded):
            raise AlignError(
                f"{self.folder} was recorded with other axes or another camera than this model's"
            )
        return with_system(model, system.completed_by(self.system))


load_run = RecordedRun
