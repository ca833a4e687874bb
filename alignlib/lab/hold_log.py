"""A hold on disk: hold.jsonl, with a header and then one line for each frame. It holds no images.

The file is never read whole, so it may grow for as long as the disk has room.
"""

import json
import math
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from itertools import islice
from typing import Any, BinaryIO

import numpy as np
import xarray as xr

from alignlib.arrays import Array
from alignlib.errors import AlignError, require_whole
from alignlib.lab.hold_steps import PER_AXIS, HoldStep, LatestSteps
from alignlib.lab.run_log import Event
from alignlib.optics.system import System
from alignlib.runtime.files import PathLike, as_path, replacing

FORMAT, VERSION = "alignlib hold log", 1
MOST_ROWS = 1_000_000  # of a dataset: about 300 MB with eight axes
_LONGEST_LINE = 1 << 20  # bytes. The header, which holds the system, takes a few thousand
_FIGURES = 7  # significant ones in a step: a nanometer in ten millimeters


class HoldLog:
    """A line reaches the system before its move is sent, so a kill can cost only the line being written."""

    def __init__(self, folder: PathLike) -> None:
        folder = as_path(folder)
        self.path = folder if folder.name == "hold.jsonl" else folder / "hold.jsonl"

    def create(self, **header: Any) -> None:
        line = _line({"event": "header", "format": FORMAT, "version": VERSION, "began": time.time()} | header)
        with replacing(self.path) as draft:
            draft.write_bytes(line)

    def add(self, step: HoldStep, corrected: Array) -> None:
        """`corrected` (axes,) is the stages' travel so far, which a restart needs."""
        fields: Event = asdict(step) | {"corrected": corrected, "time_s": round(step.time_s, 3)}
        del fields["is_at_set_point"]
        for name in (*PER_AXIS, "corrected"):
            fields[name] = [float(f"{value:.{_FIGURES}g}") for value in fields[name]]
        self._append({"event": "frame"} | fields, is_synced=bool(step.move.any()))

    def end(self, status: str, message: str) -> None:
        self._append({"event": "end", "status": status, "message": message}, is_synced=True)

    def header(self) -> Event:
        with self.opened("rb") as file:
            header = json.loads(file.readline(_LONGEST_LINE))
            if not isinstance(header, dict) or header.get("format") != FORMAT:
                raise AlignError(f"{self.path} is not an {FORMAT}")
            if header["version"] != VERSION:
                raise AlignError(f"{self.path} has format version {header['version']!r}; upgrade alignlib")
            header["system"], header["began"] = System.from_json(header["system"]), float(header["began"])
            header["setup"] = dict(header["setup"])
            return header | {name: np.array(header[name], float) for name in ("set_point", "deadband")}

    def reopen(self, axes: int) -> tuple[HoldStep, Array] | None:
        """Drop a line that a kill cut short. Returns what `add` was last given, if anything."""
        with self.opened("rb+") as file:
            start = file.seek(max(file.seek(0, os.SEEK_END) - _LONGEST_LINE, 0))
            *lines, _ = file.read().split(b"\n")
            if not lines:
                raise ValueError("it ends with no whole line")
            file.truncate(start + sum(len(line) + 1 for line in lines))
            for event in map(json.loads, reversed(lines[1:])):  # the first is the header, or a line's end
                if event["event"] == "frame":
                    return _step(event, axes), np.array(event["corrected"], float).reshape(axes)
        return None

    @contextmanager
    def opened(self, mode: str) -> Iterator[BinaryIO]:
        """The file. Whatever goes wrong with it or with its contents is an AlignError."""
        try:
            with open(self.path, mode) as file:
                yield file  # type: ignore[misc]
        except OSError as error:
            raise AlignError(f"cannot use {self.path}: {error.strerror}") from error
        except (KeyError, TypeError, ValueError, AttributeError, RecursionError) as error:
            raise AlignError(f"{self.path} is damaged ({error}); restore it, or start a new log") from None

    def _append(self, event: Event, is_synced: bool) -> None:
        with self.opened("ab") as file:
            file.write(_line(event))
            if is_synced:
                file.flush()
                os.fsync(file.fileno())


def load_hold(folder: PathLike, rows: int = 10_000) -> xr.Dataset:
    """The hold logged in `folder`, which may still be running.

    If it has more frames than `rows`, each row is the worst of a block of frames: one that was not used, or
    else the one furthest from the set point.
    """
    require_whole("rows", rows, 1, MOST_ROWS)
    log = HoldLog(folder)
    header = log.header()
    system, deadband = header["system"], header["deadband"]
    ending: dict[str, str] = {}

    def steps(lines: Iterator[bytes]) -> Iterator[HoldStep]:
        for event in map(json.loads, lines):
            if event["event"] == "frame":
                ending.clear()
                yield _step(event, len(system.axes))
            elif event["event"] == "end":
                ending.update(status=event["status"], message=event["message"])

    def badness(step: HoldStep) -> tuple[bool, float]:
        return bool(step.rejected), np.nan_to_num(np.abs(step.estimate) / deadband).max()

    with log.opened("rb") as file:
        frames = lines = 0
        for line in file:
            if line.endswith(b"\n"):
                lines, frames = lines + 1, frames + line.startswith(b'{"event":"frame"')
        file.seek(0)
        kept, remaining = LatestSteps(system, rows), steps(islice(file, lines))
        while worst := max(islice(remaining, math.ceil(frames / rows) or 1), key=badness, default=None):
            kept.add(worst)
        unfinished = {"status": "unfinished", "message": "The hold is still running, or it was killed."}
        return kept.as_dataset().assign(deadband=("axis", deadband)).assign_attrs(ending or unfinished)


def _step(event: Event, axes: int) -> HoldStep:
    arrays: Event = {name: np.array(event[name], float).reshape(axes) for name in PER_AXIS}
    return HoldStep(int(event["frame"]), float(event["time_s"]), event["rejected"], event["due"], **arrays)


def _line(event: Event) -> bytes:
    """Strict JSON, in which NaN is null."""
    plain = {
        key: [each if math.isfinite(each) else None for each in value] if isinstance(value, list) else value
        for key, value in event.items()
    }
    return json.dumps(plain, allow_nan=False, separators=(",", ":")).encode() + b"\n"
