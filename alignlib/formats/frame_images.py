"""Readers of image files. Each gives [row, column] or [row, column, channel], with no channel for alpha."""

import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from PIL import Image
from PIL.ExifTags import IFD, Base

from alignlib.arrays import Array
from alignlib.errors import AlignError
from alignlib.formats.false_color import is_false_color
from alignlib.formats.frame_header import of_fits
from alignlib.formats.tone_curve import declared_curves, linear_counts
from alignlib.sensing.frame import MAX_PIXELS, MIN_SIDE

# Pillow keeps the high bytes of 16-bit color. Decoding again in the other byte order gives the low ones.
_LOW_BYTES: dict[str, tuple[str, slice | list[int]]] = {
    "RGB;16B": ("RGB;16L", slice(None)),
    "RGBA;16B": ("RGBA;16L", slice(None)),
    "LA;16B": ("RGBA", [1] * 4),
}
# Pillow turns a TIFF by its Orientation. These turn it back.
_TO_STORED = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_90,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_270,
}


def check_shape(path: Path, shape: tuple[int, ...]) -> None:
    """Refuse, from the header alone, anything but one image of a sensible size."""
    sides = [side for side in shape if side != 1]
    if 0 in sides or not (len(sides) == 2 or (len(sides) == 3 and sides[2] <= 4)):
        raise AlignError(f"{path} holds an array of shape {shape}, not one frame; save one frame to a file")
    if math.prod(sides[:2]) > MAX_PIXELS:
        raise AlignError(
            f"{path} is too large: {sides[0]} x {sides[1]} pixels, over {MAX_PIXELS:,}; crop or bin it"
        )


def refuse_false_color(path: Path, counts: Array) -> None:
    if counts.ndim == 3 and is_false_color(counts):
        raise AlignError(
            f"{path} is painted with a color map, such as jet or rainbow, and has lost its counts; "
            "save the raw frame, or choose a grey palette"
        )


def _light(path: Path, counts: Array, tags: Mapping[Any, Any], bits: int) -> Array:
    """The counts, with any tone curve that the `tags` declare undone."""
    curves = declared_curves(path, tags)
    if not curves:
        return counts
    refuse_false_color(path, counts)  # which shows only in the stored colors
    return linear_counts(path, counts, curves, bits)


def read_tiff(path: Path) -> Array:
    with tifffile.TiffFile(path) as tiff:
        if not tiff.series:
            raise ValueError("it holds no image")
        series = tiff.series[0]
        # Frames appended one by one are a series each; a thumbnail has another shape.
        if (count := sum(other.shape == series.shape for other in tiff.series)) > 1:
            check_shape(path, (count, *series.shape))
        page, planar = series.keyframe, series.axes in ("SYX", "CYX")
        check_shape(path, series.shape[1:] + series.shape[:1] if planar else series.shape)
        if max(np.add(page.dataoffsets, page.databytecounts)) > tiff.filehandle.size:
            raise ValueError("its pixels end early")
        try:
            counts = _black_is_zero(
                np.moveaxis(series.asarray(), 0, -1) if planar else series.asarray(), page
            )
        except (ValueError, ImportError, NotImplementedError) as error:
            if "imagecodecs" not in str(error):
                raise
            counts = _tiff_by_pillow(path, page)
        if page.extrasamples and page.extrasamples[-1] != tifffile.EXTRASAMPLE.UNSPECIFIED:
            counts = counts[..., :-1]
        if page.photometric == tifffile.PHOTOMETRIC.PALETTE:  # a profile is of the colors, not the indices
            return counts
        return _light(
            path, counts, {"icc_profile": page.tags.valueof("InterColorProfile")}, page.bitspersample
        )


def _tiff_by_pillow(path: Path, page: Any) -> Array:
    """Without imagecodecs, tifffile lacks LZW. Pillow has it, but keeps 8 bits of a color."""
    if page.bitspersample > (32 if page.samplesperpixel == 1 else 8):
        raise AlignError(f"{path} needs another decoder: pip install imagecodecs, or save it uncompressed")
    with Image.open(path, formats=["TIFF"]) as image:
        undo = _TO_STORED.get(int(page.tags.valueof("Orientation", 1)))
        counts = np.asarray(image if undo is None else image.transpose(undo))
        return counts if image.mode == "L" else _black_is_zero(counts, page)  # Pillow inverts only 8 bits


def _black_is_zero(counts: Array, page: Any) -> Array:
    if page.photometric != tifffile.PHOTOMETRIC.MINISWHITE or counts.dtype.kind != "u":
        return counts
    return (2**page.bitspersample - 1 - counts).astype(counts.dtype)


def read_picture(path: Path) -> Array:
    with Image.open(path, formats=["PNG", "BMP", "JPEG"]) as image:
        count = getattr(image, "n_frames", 1) if image.format == "PNG" else 1  # a JPEG's others are previews
        check_shape(path, (count, image.height, image.width))
        if image.mode == "CMYK":
            return np.asarray(image.convert("RGB"))
        layout, counts = image.tile[0].args, np.asarray(image)
        if image.mode == "P":
            colors = np.asarray(image.convert("RGB"))
            if (colors != colors[..., :1]).any():
                return counts  # a false-color palette only paints the counts, which are the indices
            counts = colors
        tags, has_alpha = dict(image.info), image.mode in ("LA", "RGBA")
        if image.format == "JPEG" and image.getexif().get_ifd(IFD.Exif).get(Base.ColorSpace) == 1:
            tags["srgb"] = True
    if isinstance(layout, str) and layout in _LOW_BYTES:
        with Image.open(path, formats=["PNG"]) as image:
            other_order, channels = _LOW_BYTES[layout]
            image.tile = [image.tile[0]._replace(args=other_order)]
            counts = counts.astype(np.uint16) << 8 | np.asarray(image)[..., channels]
    return _light(path, counts[..., :-1] if has_alpha else counts, tags, 8 * counts.itemsize)


def read_pgm(path: Path) -> Array:
    """Pillow reads only the header, as it would rescale the counts to 255 or 65535."""
    with Image.open(path, formats=["PPM"]) as image:
        shape, tile = (image.height, image.width), image.tile[0]
        dtype = "u1" if image.mode == "L" else ">u2"
    check_shape(path, shape)
    if tile.codec_name == "ppm_plain":
        counts = np.fromstring(re.sub(rb"#.*", b"", path.read_bytes()[tile.offset :]), int, sep=" ").astype(
            dtype
        )
    else:
        counts = np.fromfile(path, dtype, math.prod(shape), offset=tile.offset)
    if counts.size != math.prod(shape):
        raise ValueError(f"it has {counts.size:,} of its {math.prod(shape):,} pixels")
    return counts.reshape(shape)


def read_fits(path: Path) -> Array:
    try:
        from astropy.io import fits
    except ImportError:
        raise AlignError(f"{path} is a FITS file, which needs astropy: pip install astropy") from None
    with open(path, "rb") as file, fits.open(file, memmap=False) as units:
        for unit in units:
            if unit.is_image and unit.shape:
                header = unit.header
                is_series = "NUMKIN" in header or "RGB" not in str(header.get("CTYPE3", "RGB")).upper()
                is_color = unit.shape[:-2] == (3,) and not is_series
                check_shape(path, (*unit.shape[1:], 3) if is_color else unit.shape)
                return np.moveaxis(unit.data, 0, -1) if is_color else _defined(header.copy(), unit.data)
    raise ValueError("it holds no image")


def _defined(header: Any, counts: Array) -> Array:
    """The counts, masked where they are BLANK or outside the data section, as an overscan is."""
    is_undefined = np.zeros(counts.shape, bool)
    if counts.dtype.kind in "ui" and isinstance(header.get("BLANK"), int):
        is_undefined = counts == header["BLANK"] * header.get("BSCALE", 1) + header.get("BZERO", 0)
    if (
        (section := of_fits(header).data_section)
        and counts.ndim == 2
        and min(counts[section].shape) >= MIN_SIDE
    ):
        is_outside = np.ones(counts.shape, bool)
        is_outside[section] = False
        # A frame that was trimmed may keep the card, which then reaches past its edge.
        is_undefined |= is_outside & all(
            part.stop <= side for part, side in zip(section, counts.shape, strict=True)
        )
    return np.ma.masked_where(is_undefined, counts) if is_undefined.any() else np.asarray(counts)
