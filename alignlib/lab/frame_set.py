"""An estimate's frames, as their files' headers say that they are to be read."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from alignlib.formats.frame_file import read_frame
from alignlib.formats.frame_header import FrameHeader, camera_of, read_header
from alignlib.optics.system import Camera
from alignlib.report.messages import sentence
from alignlib.verdict import Finding


class FrameSet:
    """One camera's `frames`, each an array, a number or a file.

    `camera` has any binning that the headers give, and `remarks` say what they changed or contradict.
    """

    def __init__(self, camera: Camera, frames: Sequence[Any]) -> None:
        self.camera, self.remarks, self._frames = camera, [], frames
        self._headers = headers = [
            read_header(Path(each)) if is_file(each) else FrameHeader() for each in frames
        ]
        for frame, header in zip(frames, headers, strict=True):
            if header.binning or header.pixel_um:
                self.camera, remark = camera_of(camera, headers, read_frame(frame).shape)
                self.remarks.append(remark)
                break
        orders = list(dict.fromkeys(header.row_order for header in headers if header.row_order))
        self._reversed_orders = orders[1:]
        if self._reversed_orders:
            self.remarks.append(sentence(Finding("row orders differ", order=orders[0])))

    def load(self, index: int) -> Any:
        """That frame, as a bench would capture it."""
        frame, header = self._frames[index], self._headers[index]
        if is_file(frame):
            frame = read_frame(frame)
        if header.data_section and frame[header.data_section].shape == self.camera.shape:
            frame = frame[header.data_section]
        return frame[::-1] if header.row_order in self._reversed_orders else frame


def is_file(frame: Any) -> bool:
    return isinstance(frame, str | os.PathLike)
