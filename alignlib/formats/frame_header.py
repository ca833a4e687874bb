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


@dataclass(frozen=True)
class FrameHeader:
    """A field is empty where the file does not say."""

    binning: tuple[int, int] | None = None  # along x and y
    pixel_um: float | None = None
    row_order: str = ""  # "TOP-DOWN" or "BOTTOM-UP"
    data_section: tuple[slice, slice] | None = None  # the rows and columns that see light
    caution: str = ""  # a clause on what the counts are not, which follows the file's name


def read_header(path: Path) -> FrameHeader:
    """A header that cannot be read says nothing. The frame's own reader reports any damage."""
    with warnings.catch_warnings(), suppress(Exception):
        warnings.simplefilter("ignore")
        with open(path, "rb") as file:
            start = file.read(9)
        if start.startswith((b"SIMPLE  =", b"\x1f\x8b")):
            from astropy.io import fits

            with fits.open(path, memmap=False) as units:
                image = next(unit for unit in units if unit.is_image and unit.shape)
                return of_fits({**units[0].header, **image.header})
        if start.startswith((b"II", b"MM")):
            return _of_tiff(path)
    return FrameHeader()


def of_fits(cards: Any) -> FrameHeader:
    def number(*keys: str) -> float | None:
        with suppress(TypeError, ValueError, StopIteration):
            value = float(cards[next(key for key in keys if key in cards)])
            return value if 0 < value < 1e6 else None
        return None

    across, down = number("XBINNING", "CCDXBIN", "HBIN"), number("YBINNING", "CCDYBIN", "VBIN")
    summed = re.fullmatch(r"([1-9]\d*)[ x,]+([1-9]\d*)", str(cards.get("CCDSUM", "")).strip())
    if summed and not across:
        across, down = map(float, summed.groups())
    corners = re.fullmatch(r"\[(\d+):(\d+),(\d+):(\d+)\]", str(cards.get("DATASEC", "")).replace(" ", ""))
    section = None
    if corners:
        columns, rows = np.sort(np.array(corners.groups(), int).reshape(2, 2)).tolist()
        if min(columns[0], rows[0]) >= 1:
            section = slice(rows[0] - 1, rows[1]), slice(columns[0] - 1, columns[1])
    order = str(cards.get("ROWORDER", "")).strip().upper()
    return FrameHeader(
        (round(across), round(down or across)) if across else None,
        number("XPIXSZ"),
        order if order in ("TOP-DOWN", "BOTTOM-UP") else "",
        section,
    )


def _of_tiff(path: Path) -> FrameHeader:
    with tifffile.TiffFile(path) as tiff:
        orientation = int(tiff.pages.first.tags.valueof("Orientation", 1))
    caution = (
        f"has the Orientation {orientation}, so a viewer shows it turned or mirrored. "
        "Its rows and columns are read as they are stored"
    )
    return FrameHeader(
        row_order={1: "", 4: "BOTTOM-UP"}.get(orientation, ""), caution=caution * (orientation != 1)
    )


def camera_of(camera: Camera, headers: Sequence[FrameHeader], shape: tuple[int, ...]) -> tuple[Camera, str]:
    """The camera that took frames with these `headers` and of this `shape`, and a sentence on any change.

    Binning that the system file leaves out is honored. Any other disagreement is refused.
    """
    for what, field in (("binning", "binning"), ("size of a pixel", "pixel_um")):
        stated = {
            getattr(each, field): number for number, each in enumerate(headers, 1) if getattr(each, field)
        }
        if len(stated) > 1 and np.ptp(list(stated), axis=0).max() > _SAME * np.min(list(stated)):
            listed = " and ".join(f"{value} in frame {number}" for value, number in stated.items())
            raise AlignError(f"the frames' headers disagree on the {what}: {listed}; use frames of one kind")
    across, down = next((each.binning for each in headers if each.binning), (1, 1))
    if across != down:
        raise AlignError(
            f"the frames are binned {across} x {down}, but the model's pixels are square; bin both ways alike"
        )
    pixel_um = next((each.pixel_um for each in headers if each.pixel_um), None)
    is_binned_whole = across > 1 and shape == tuple(side // across for side in camera.shape)

    def matches(size_um: float) -> bool:
        return pixel_um is not None and abs(pixel_um / size_um - 1) < _SAME

    is_binned = is_binned_whole or (
        across > 1 and shape != camera.shape and matches(across * camera.pixel_um)
    )
    used_um = camera.pixel_um * (across if is_binned else 1)
    # XPIXSZ is meant to include the binning, but some programs leave that out.
    if pixel_um and not (matches(used_um) or matches(used_um / across)):
        raise AlignError(
            f"the frames' headers give pixels of {pixel_um:g} µm at a binning of {across}, but the system "
            f"file makes them {used_um:g} µm; correct camera.pixel_um, or if the headers are wrong, give "
            "`estimate` the arrays from `read_frame`"
        )
    if is_binned:
        return _binned(camera, across), f"The frames are binned {across} x {across}, which was allowed for."
    if across > 1 and shape != camera.shape and not matches(camera.pixel_um / across):
        return (
            camera,
            f"The frames are binned {across} x {across}: check that camera.pixel_um is the binned size.",
        )
    return camera, ""


def _binned(camera: Camera, factor: int) -> Camera:
    (rows, columns), reference = camera.shape, camera.reference_pixel
    if isinstance(reference, tuple):
        reference = (reference[0] + 0.5) / factor - 0.5, (reference[1] + 0.5) / factor - 0.5
    shape = rows // factor, columns // factor
    return replace(camera, pixel_um=factor * camera.pixel_um, shape=shape, reference_pixel=reference)
