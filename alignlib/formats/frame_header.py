"""What a frame's file says of its pixels, and whether a run's frames agree with each other and the camera."""

import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from alignlib.errors import AlignError
from alignlib.optics.system import Camera

_SAME = 0.02  # sizes of a pixel that differ by less are one size, rounded
# The first and last column, and then row, from 1.
_DATA_SECTION = r" *\[{0}:{0},{0}:{0}\] *".format(r" *0*([1-9]\d*) *")


@dataclass(frozen=True)
class FrameHeader:
    """A field is empty where the file does not say."""

    binning: tuple[int, int] | None = None  # along x and y
    pixel_um: float | None = None
    row_order: str = ""  # "TOP-DOWN" or "BOTTOM-UP"
    data_section: tuple[slice, slice] | None = None  # the rows and columns that see light
    orientation: int = 1  # a TIFF's tag. A viewer turns or mirrors the picture for any other value


def read_header(path: Path) -> FrameHeader:
    """A header that cannot be read says nothing. The frame's own reader reports any damage."""
    with warnings.catch_warnings(action="ignore"), suppress(Exception), open(path, "rb") as file:
        if file.peek().startswith((b"SIMPLE  =", b"\x1f\x8b")):
            from astropy.io import fits

            with fits.open(path, memmap=False) as units:
                image = next(unit for unit in units if unit.is_image and unit.shape)
                return of_fits({**units[0].header, **image.header})
        orientation = int(tifffile.TiffFile(file).pages.first.tags.valueof("Orientation", 1))
        return FrameHeader(row_order="BOTTOM-UP" if orientation == 4 else "", orientation=orientation)
    return FrameHeader()


def of_fits(cards: Any) -> FrameHeader:
    def number(*keys: str) -> float | None:
        for key in keys:
            with suppress(KeyError, TypeError, ValueError):
                if 0 < float(cards[key]) < 1e6:
                    return float(cards[key])
        return None

    across, down = number("XBINNING", "CCDXBIN", "HBIN"), number("YBINNING", "CCDYBIN", "VBIN")
    summed = re.fullmatch(r" *([1-9]\d*)[ x,]+([1-9]\d*) *", str(cards.get("CCDSUM")))
    if summed and not across:
        across, down = map(int, summed.groups())
    binning = (round(across), round(down or across)) if across else None
    corners, section = re.fullmatch(_DATA_SECTION, str(cards.get("DATASEC"))), None
    if corners:
        left, right, top, bottom = map(int, corners.groups())
        section = np.s_[min(top, bottom) - 1 : max(top, bottom), min(left, right) - 1 : max(left, right)]
    order = str(cards.get("ROWORDER")).strip().upper()
    return FrameHeader(
        binning, number("XPIXSZ"), order if order in ("TOP-DOWN", "BOTTOM-UP") else "", section
    )


def camera_of(camera: Camera, headers: Sequence[FrameHeader], shape: tuple[int, ...]) -> tuple[Camera, str]:
    """The camera that took frames with these `headers` and of this `shape`, and a sentence on any change.

    Binning that the system file leaves out is honored. Any other disagreement is refused.
    """
    factor, down = _agreed("binning", [each.binning for each in headers]) or (1, 1)
    pixel_um = _agreed("size of a pixel", [each.pixel_um for each in headers])
    if factor != down:
        raise AlignError(
            f"the frames are binned {factor} x {down}, but the model's pixels are square; bin both ways alike"
        )

    def matches(size_um: float) -> bool:
        return pixel_um and abs(pixel_um / size_um - 1) < _SAME

    binned, remark = _binned(camera, factor), ""
    if factor > 1 and shape != camera.shape:
        if shape == binned.shape or matches(binned.pixel_um):
            camera, remark = binned, f"The frames are binned {factor} x {factor}, which was allowed for."
        elif not matches(camera.pixel_um / factor):
            remark = (
                f"The frames are binned {factor} x {factor}: check that camera.pixel_um is the binned size."
            )
    # XPIXSZ is meant to include the binning, but some programs leave that out.
    if pixel_um and not (matches(camera.pixel_um) or matches(camera.pixel_um / factor)):
        raise AlignError(
            f"the frames' headers give pixels of {pixel_um:g} µm at a binning of {factor}, but the system "
            f"file makes them {camera.pixel_um:g} µm; correct camera.pixel_um, or if the headers are wrong, "
            "give `estimate` the arrays from `read_frame`"
        )
    return camera, remark


def _agreed(what: str, values: list[Any]) -> Any:
    """The first of the frames' values that is stated, or None."""
    stated = {value: number for number, value in enumerate(values, 1) if value}
    if stated and np.ptp(list(stated), axis=0).max() > _SAME * np.min(list(stated)):
        listed = " and ".join(f"{value} in frame {number}" for value, number in stated.items())
        raise AlignError(f"the frames' headers disagree on the {what}: {listed}; use frames of one kind")
    return next(iter(stated), None)


def _binned(camera: Camera, factor: int) -> Camera:
    (rows, columns), reference = camera.shape, camera.reference_pixel
    if isinstance(reference, tuple):
        reference = (reference[0] + 0.5) / factor - 0.5, (reference[1] + 0.5) / factor - 0.5
    shape = rows // factor, columns // factor
    return replace(camera, pixel_um=factor * camera.pixel_um, shape=shape, reference_pixel=reference)
