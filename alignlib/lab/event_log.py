"""A file of JSON lines: a header, and then one event a line. Runs and holds are both logged in this way."""

import json
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from alignlib.errors import AlignError
from alignlib.runtime.files import PathLike, as_path, patiently, replacing, trying_to

Event = dict[str, Any]

_LONGEST_LINE = 1 << 20  # bytes. A header, which holds the system, takes a few thousand


class EventLog:
    """Each event is in the file when `append` returns, so a kill can cost only the line being written."""

    file_name: str
    format: str
    version: int  # that is written, and the newest that is read
    events: tuple[str, ...]  # that may follow the header

    def __init__(self, folder: PathLike) -> None:
        """`folder` may also be the file itself."""
        folder = as_path(folder)
        self.folder = folder.parent if folder.name == self.file_name else folder
        self.path = self.folder / self.file_name

    def create(self, **header: Any) -> None:
        line = self.encoded("header", {"format": self.format, "version": self.version} | header)
        with replacing(self.path) as draft:
            draft.write_bytes(line)

    def append(self, event: str, is_synced: bool = True, /, **fields: Any) -> None:
        """An event that `is_synced` survives a power cut too."""
        line = self.encoded(event, fields)
        with self.naming_trouble(), patiently(open)(self.path, "ab") as file:
            file.write(line)
            if is_synced:
                file.flush()
                os.fsync(file.fileno())

    def encoded(self, event: str, fields: Event) -> bytes:
        try:
            return json.dumps(_plain({"event": event} | fields), separators=(",", ":")).encode() + b"\n"
        except TypeError as error:
            raise AlignError(f"a log holds only numbers, text and lists of them: {error}") from None

    def lines(self) -> Iterator[bytes]:
        with self.naming_trouble(), open(self.path, "rb") as file:
            yield from file

    def read(self) -> Iterator[Event]:
        """The header and then each event, one at a time. A last line that a kill cut short is ignored."""
        lines = enumerate(self.lines(), 1)
        header = next((_parsed(line) for _, line in lines if line.strip()), {})
        if header.get("format") != self.format:
            raise AlignError(f"{self.path} is not an {self.format}, or its first line is damaged")
        version = header.get("version")
        if version not in range(1, self.version + 1):
            raise AlignError(
                f"{self.path} has format version {version!r}, and this alignlib reads up to {self.version}; "
                "upgrade alignlib"
            )
        yield header
        for number, line in lines:
            event = _parsed(line)
            if event.get("event") in self.events:
                yield event
            elif event:  # skipping it could lose a move
                raise AlignError(
                    f"{self.path}, line {number}, has the event {str(event['event'])[:40]!r}, which format "
                    f"{version} does not have there; restore the file from a copy"
                )
            elif line.endswith(b"\n") and line.strip():
                raise AlignError(f"{self.path}, line {number}, is damaged; restore the file from a copy")

    def reopen(self) -> list[Event]:
        """Make ready for appending: drop a line that a kill cut short. Returns the last events, in order."""
        with self.naming_trouble(), patiently(open)(self.path, "rb+") as file:
            end = file.seek(0, os.SEEK_END)
            file.seek(max(end - _LONGEST_LINE, 0))
            lines = file.read().split(b"\n")
            if _parsed(lines[-1]):
                file.write(b"\n")
            elif len(lines) > 1:
                file.truncate(end - len(lines.pop()))
            else:
                raise ValueError("it ends with no whole line")
            return [json.loads(line) for line in lines[1:] if line.strip()]  # the first may be a fragment

    @contextmanager
    def naming_trouble(self) -> Iterator[None]:
        """Whatever goes wrong with the file, or with making sense of its events, is an AlignError."""
        try:
            with trying_to(f"use {self.path}"):
                yield
        except (KeyError, TypeError, ValueError, AttributeError, RecursionError) as error:
            raise AlignError(f"{self.path} is damaged ({error!r}); restore the file from a copy") from None


def _parsed(line: bytes) -> Event:
    """Empty if the line is no event."""
    try:
        event = json.loads(line)
    except (ValueError, RecursionError):
        return {}
    return event if isinstance(event, dict) and "event" in event else {}


def _plain(value: Any) -> Any:
    """Strict JSON: arrays become lists, and NaN and infinity become null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
