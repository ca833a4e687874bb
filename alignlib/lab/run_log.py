"""A run on disk: log.jsonl, and a subframe file for each step and camera."""

from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from alignlib.arrays import Array
from alignlib.errors import AlignError
from alignlib.formats.frame_file import read_frame
from alignlib.lab.event_log import Event, EventLog
from alignlib.method import Step
from alignlib.optics.system import System
from alignlib.runtime.files import read_text, replacing, require_writable
from alignlib.sensing.frame import MIN_SIDE
from alignlib.sensing.locate import Patch
from alignlib.verdict import Finding

MAX_BYTES = 50_000_000


class RunLog(EventLog):
    """It is read whole, and in any encoding that an editor may have given it."""

    file_name = "log.jsonl"
    format = "alignlib run log"
    version = 3
    events = "move", "position", "check", "loop", "step", "stopped", "end"

    @property
    def report_path(self) -> Path:
        return self.folder / "report.html"

    def require_new(self) -> None:
        if self.path.exists():
            raise AlignError(f"{self.folder} already holds a run; resume it, or choose another folder")
        require_writable(self.path)

    def begin(self, system: System, settings: Event, **header: Any) -> None:
        """`header` has what differs from a real bench that has no bench file, and is not checked."""
        self.require_new()
        usual = {
            "simulated": False,
            "check": False,
            "position": 0 * system.half_ranges,
            "notes": {},
            "setup": {},
        }
        self.create(axes=system.axes, settings=settings, **usual | header, system=system.to_json())

    def encoded(self, event: str, fields: Event) -> bytes:
        return super().encoded(event, {"time": datetime.now(UTC).isoformat(timespec="milliseconds")} | fields)

    def lines(self) -> Iterator[bytes]:
        if not self.path.exists():
            raise AlignError(f"{self.folder} holds no log.jsonl; give the folder of a recorded run")
        yield from read_text(self.path, MAX_BYTES).encode().splitlines(keepends=True)

    def reopen(self) -> list[Event]:
        with replacing(self.path) as draft:  # in UTF-8, as the lines to come will be
            draft.write_bytes(b"".join(self.lines()))
        return super().reopen()

    def origin(self) -> Finding:
        """Where the frames came from."""
        header = next(self.read())
        method, time = header["settings"]["method"], str(header["time"])
        kind = "logged simulation" if header["simulated"] else "logged run"
        kind = "logged estimate" if method == "estimate" else kind
        return Finding(kind, method=method, day=time[:10], time=time[11:19])

    def add_step(self, index: int, step: Step, position: Array) -> None:
        cameras = []
        for camera, patch in enumerate(step.patches):
            cameras.append({key: patch and getattr(patch, key) for key in ("origin", "exposures", "scatter")})
            if patch:
                with replacing(self._frame_path(index, camera)) as draft:
                    np.save(draft, patch.counts)
        fields = {key: value for key, value in vars(step).items() if key != "patches"}
        self.append("step", index=index, position=position, **cameras[0], other_cameras=cameras[1:], **fields)

    def read_step(self, event: Event, system: System) -> Step:
        """What `add_step` was given."""
        patches: list[Patch | None] = [None] * len(system.cameras)
        for index, (camera, own) in enumerate(
            zip(system.cameras, [event, *event["other_cameras"]], strict=True)
        ):
            if own["origin"]:
                counts = _read_counts(self._frame_path(event["index"], index), camera.shape)
                scatter = own["scatter"] and np.array(own["scatter"], float).ravel()
                patches[index] = Patch(counts, tuple(own["origin"]), max(int(own["exposures"]), 1), scatter)
        return Step(
            patches=tuple(patches),
            rejected=event["rejected"],
            measurement=np.array(event["measurement"], float),
            **{key: by_axis(event[key], system) for key in ("move", "moved", "estimate", "sigma")},
        )

    def _frame_path(self, index: int, camera: int) -> Path:
        return self.folder / "frames" / (f"{index:04d}-{camera + 1}.npy" if camera else f"{index:04d}.npy")


def by_axis(logged: Any, system: System) -> Array:
    """A logged list as an array (axes,), with NaN for null."""
    return np.array(logged, float).reshape(len(system.axes))


def _read_counts(path: Path, shape: tuple[int, int]) -> Array:
    """A detector of this `shape` may have too few pixels for an image. It is then kept whole."""
    if min(shape) >= MIN_SIDE:
        return read_frame(path)
    try:
        return np.asarray(np.load(path, allow_pickle=False), float).reshape(shape)
    except (OSError, EOFError) as error:
        raise AlignError(f"cannot read {path}: {error}; restore the file from a copy") from None
