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
from alignlib.formats.frame_file import read_frame
from alignlib.lab.logged_bench import LoggedBench
from alignlib.lab.logged_run import (
    PER_AXIS,
    UNWATCHED,
    Watch,
    provenance,
    recording_failure,
    run_loop,
    tracked_bench,
)
from alignlib.lab.run_log import Event, RunLog
from alignlib.method import Status, Step, Verdict
from alignlib.migrations import run_settings
from alignlib.optics.system import System
from alignlib.paper.model import Model, system_of, with_system
from alignlib.report.messages import message, verdict_attributes
from alignlib.report.outcome import Outcome
from alignlib.result import verdict_of
from alignlib.runtime.files import PathLike, as_path, sole_writer
from alignlib.runtime.interrupts import heeding_interrupts
from alignlib.sensing.locate import Patch

HEADER_KEYS = {"time", "settings", "simulated", "check", "notes", "setup"}
_UNFINISHED = Verdict(Status.UNFINISHED, "The log ends before the run did.")


@dataclass(frozen=True)
class RecordedRun:
    """A log as it was when loaded. Positions are in mm and degrees from the start."""

    folder: Path
    header: Event
    events: tuple[Event, ...]
    system: System
    steps: tuple[Step, ...]
    verdict: Verdict  # the method's, "stopped" after an error, or "unfinished" after a kill
    seen_at: Array  # at the last frame
    position: Array  # the last read-back
    heading: Array  # the target of a move that did not finish, or else `position`

    @property
    def method(self) -> str:
        return str(self.header["settings"]["method"])

    @property
    def simulated(self) -> bool:
        return bool(self.header["simulated"])

    @property
    def status(self) -> str:
        return self.verdict.status

    @property
    def message(self) -> str:
        return message(self.verdict)

    def outcome(self) -> Outcome:
        """The log's verdict and steps, with what a replay finds if the method needs no model."""
        found = self.replay(self.system) if self.steps and self.method in NEED_NO_MODEL else xr.Dataset()
        return Outcome(self.system, self.steps, self.verdict, found, provenance(self.header))

    def replay(self, model: Model | System, method: str | None = None, **options: Any) -> xr.Dataset:
        """What an estimator makes of the recorded frames and moves. No bench is touched."""
        model = self._as_recorded(model)
        # The verdict depends on the limits and the frames that the loop had when it last started.
        loop = next((event for event in self.events[::-1] if event["event"] == "loop"), {})
        settings = self.header["settings"] | {
            key: loop[key] for key in loop.keys() & {"limits", "max_frames"}
        }
        if method not in (None, self.method):  # the recorded options are those of another method
            settings = {"method": method, "seed": settings["seed"]}
        if settings["method"] == "estimate":
            return estimate_from(system_of(model), self.steps, settings.get("origin", 0.0))
        run = align(None, model, history=self.steps, **settings | options)
        is_same = settings["method"] == self.method and not options and system_of(model) == self.system
        if is_same and (run.attrs["status"], self.status) == (Status.UNFINISHED, Status.ALIGNED):
            # The release that made the run asked for less evidence than this one, which finds no fault.
            return run.assign_attrs(verdict_attributes(self.verdict))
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
            return run_loop(logged, model, settings, run.steps, run.header["check"] and not passed, watch)

    def report(self, path: PathLike | None = None) -> Path:
        """Write the run as one HTML page, by default report.html in its folder, and return its path."""
        from alignlib.report.page import write_report  # Matplotlib takes a second to load

        path = self.folder / "report.html" if path is None else as_path(path)
        write_report(path, self.outcome())
        return path

    def return_to_start(self, bench: Any, watch: Watch = UNWATCHED) -> None:
        """Drive every axis back to where the run began."""
        with sole_writer(self.folder):
            logged = load_run(self.folder)._take_up(bench, watch)
            with recording_failure(logged), heeding_interrupts():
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
        logged = LoggedBench(tracked, log, np.array(self.header["position"]), watch.confirm, watch.pause_s)
        logged.known = self.seen_at
        last = next((event for event in self.events[::-1] if event["event"] in ("move", "step")), None)
        logged.is_astray = last is not None and last["event"] == "move"
        logged.purpose = last.get("purpose", "step") if last else "step"
        return logged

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
    header, *events = log.read()
    try:
        return _digest(log, header, events)
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise AlignError(f"{log.path} is damaged ({error!r}); restore the file from a copy") from None


def _digest(log: RunLog, header: Event, events: list[Event]) -> RecordedRun:
    system = System.from_json(header["system"])
    if missing := HEADER_KEYS - header.keys() or {"method", "seed"} - header["settings"].keys():
        raise KeyError(missing.pop())

    header["settings"] = run_settings(header["settings"])

    def per_axis(event: Event, key: str) -> Array:
        return np.array(event[key], float).reshape(len(system.axes))

    steps: list[Step] = []
    seen_at = position = heading = per_axis(header, "position")
    verdict = _UNFINISHED
    for event in events:
        match event["event"]:
            case "move":
                heading = per_axis(event, "target")
                if event["purpose"] == "step":
                    verdict = _UNFINISHED
            case "position":
                position = heading = per_axis(event, "position")
            case "stopped":
                position = np.where(np.isnan(read := per_axis(event, "position")), position, read)
                verdict = Verdict(Status.STOPPED, event["message"])
            case "end":
                verdict = verdict_of(xr.Dataset(attrs=event))
            case "step":
                if event["index"] != len(steps):
                    raise ValueError(f"step {len(steps)} is missing")
                views = zip(range(len(system.cameras)), [event, *event.get("other_cameras", [])], strict=True)
                patches = tuple(
                    _patch(log.frame_path(len(steps), camera), view, system.cameras[camera].is_meter)
                    for camera, view in views
                )
                fields = {key: per_axis(event, key) for key in PER_AXIS}
                fields["measurement"] = np.array(event["measurement"], float)
                steps.append(Step(patches=patches, rejected=event["rejected"], **fields))
                seen_at = per_axis(event, "position")
    return RecordedRun(
        log.folder, header, tuple(events), system, tuple(steps), verdict, seen_at, position, heading
    )


def _patch(path: Path, view: Event, is_meter: bool) -> Patch | None:
    """A step of format 1 has one exposure, and so no scatter."""
    if not view["origin"]:
        return None
    scatter = view.get("scatter") and np.array(view["scatter"], float).ravel()
    counts = _reading(path) if is_meter else read_frame(path)
    return Patch(counts, tuple(view["origin"]), max(int(view.get("exposures", 1)), 1), scatter)


def _reading(path: Path) -> Array:
    try:
        return np.asarray(np.load(path, allow_pickle=False), float).reshape(1, 1)
    except (OSError, EOFError) as error:
        raise AlignError(f"cannot read {path}: {error}; restore the file from a copy") from None
