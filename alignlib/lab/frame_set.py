"""An estimate's frames, as their files' headers say that they are to be read."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from alignlib.formats.frame_file import read_frame
from alignlib.formats.frame_header import FrameHeader, camera_of, read_header
from alignlib.optics.system import Camera, System
from alignlib.report.messages import sentence
from alignlib.verdict import Finding


@dataclass(frozen=True)
class FrameSet:
    """Each of `frames` is an array, a number or a file, or a dict of those by the camera's name."""

    system: System  # with any binning that the headers give
    frames: Sequence[Any]
    remarks: list[str]  # on what the headers changed, or contradict
    _headers: dict[str, list[FrameHeader]]

    @classmethod
    def of(cls, system: System, frames: Sequence[Any]) -> "FrameSet":
        cameras, remarks, headers = [], [], {}
        for camera in system.cameras:
            own: list[Any] = [
                frame.get(camera.name) if isinstance(frame, Mapping) else frame for frame in frames
            ]
            found = headers[camera.name] = [
                read_header(Path(f)) if _is_file(f) else FrameHeader() for f in own
            ]
            if stated := [
                file for file, each in zip(own, found, strict=True) if each.binning or each.pixel_um
            ]:
                camera, remark = camera_of(camera, found, read_frame(stated[0]).shape)
                remarks.append(remark)
            if len({each.row_order for each in found} - {""}) > 1:
                remarks.append(sentence(Finding("row orders differ", order=_first_order(found))))
            cameras.append(camera)
        return cls(system.with_cameras(*cameras), frames, [each for each in remarks if each], headers)

    def load(self, index: int) -> Any:
        """That frame, as a bench would capture it."""
        frame, cameras = self.frames[index], {camera.name: camera for camera in self.system.cameras}
        if not isinstance(frame, Mapping):
            return self._read(frame, self.system.camera, index)
        return {
            name: self._read(each, cameras[name], index) for name, each in frame.items() if name in cameras
        }

    def _read(self, frame: Any, camera: Camera, index: int) -> Any:
        if not _is_file(frame):
            return frame
        counts, headers = read_frame(frame), self._headers[camera.name]
        if (section := headers[index].data_section) and counts[section].shape == camera.shape:
            counts = counts[section]
        return counts if headers[index].row_order in ("", _first_order(headers)) else counts[::-1]


def _first_order(headers: list[FrameHeader]) -> str:
    return next((each.row_order for each in headers if each.row_order), "")


def _is_file(frame: Any) -> bool:
    return isinstance(frame, str | os.PathLike)
