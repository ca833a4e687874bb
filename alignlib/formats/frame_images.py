"""Readers of image files. Each gives [row, column] or [row, column, channel], with no channel for alpha."""

import logging
import re
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import tifffile
from PIL import ExifTags, Image
from PIL.PngImagePlugin import PngImageFile

from alignlib.arrays import Array
from alignlib.formats.frame_checks import FrameFileError, check_shape, masked
from alignlib.formats.frame_colors import linear_counts
from alignlib.formats.frame_header import of_fits
from alignlib.sensing.frame import MIN_SIDE

# Or else libpng's remarks on sound files, such as interlaced ones, would be printed.
logging.getLogger("imagecodecs").addHandler(logging.NullHandler())

# The kind, then the width, height and largest value, each after white space and any comments.
_PGM_HEADER = rb"P(\d)" + rb"(?:\s|#[^\r\n]*)++(0*[1-9]\d*)" * 3 + rb"(?:#[^\r\n]*)?\s"


def read_tiff(path: Path) -> Array:
    with tifffile.TiffFile(path) as tiff:
        if not tiff.series:
            raise ValueError("it holds no image")
        series = tiff.series[0]
        page, is_planar = series.keyframe, series.axes in ("SYX", "CYX")
        # Frames appended one by one are a series each; a thumbnail has another shape.
        count = sum(other.shape == series.shape for other in tiff.series)
        check_shape((count, *series.shape[1:], series.shape[0]) if is_planar else (count, *series.shape))
        if max(np.add(page.dataoffsets, page.databytecounts)) > tiff.filehandle.size:
            raise ValueError("its pixels end early")
        counts = np.moveaxis(series.asarray(), 0, -1) if is_planar else series.asarray()
        if page.photometric == tifffile.PHOTOMETRIC.MINISWHITE and counts.dtype.kind == "u":
            counts = 2**page.bitspersample - 1 - counts
        if page.extrasamples and page.extrasamples[-1] != tifffile.EXTRASAMPLE.UNSPECIFIED:
            counts = counts[..., :-1]
        if page.photometric == tifffile.PHOTOMETRIC.PALETTE:  # a profile is of the colors, not the indices
            return counts
        return linear_counts(counts, page.bitspersample, {"icc_profile": page.iccprofile})


def read_picture(path: Path) -> Array:
    """PNG, BMP or JPEG. imagecodecs keeps 16 bits of color, but only Pillow gives tags and palettes."""
    with Image.open(path, formats=["PNG", "BMP", "JPEG"]) as image:
        count = image.n_frames if isinstance(image, PngImageFile) else 1  # a JPEG's others are previews
        check_shape((count, image.height, image.width))
        if image.mode == "CMYK":
            return np.asarray(image.convert("RGB"))
        if image.mode == "P":
            counts = np.asarray(image.convert("RGB"))
            if (counts != counts[..., :1]).any():
                return np.asarray(image)  # a false-color palette only paints the counts
        elif image.format == "PNG" and image.mode != "1":
            counts = imagecodecs.png_decode(path.read_bytes())
        else:
            counts = np.asarray(image)
        if image.format == "JPEG":
            exif = image.getexif().get_ifd(ExifTags.IFD.Exif)
            if exif.get(ExifTags.Base.ColorSpace) == 1:
                image.info["srgb"] = True
    if counts.shape[2:] in [(2,), (4,)]:  # the last channel is alpha
        counts = counts[..., :-1]
    return linear_counts(counts, 8 * counts.itemsize, image.info)


def read_pgm(path: Path) -> Array:
    """imagecodecs has no reader for it, and Pillow would rescale the counts to 255 or 65535."""
    with open(path, "rb") as file:
        header = re.match(_PGM_HEADER, file.read(2**16))
    if not header:
        raise ValueError("its header gives no size and largest value")
    kind, width, height, largest = map(int, header.groups())
    check_shape((height, width))
    dtype = ">u2" if largest > 255 else "u1"
    if kind == 2:
        text = re.sub(rb"#.*", b"", path.read_bytes()[header.end() :])
        counts = np.fromstring(text, int, sep=" ").astype(dtype)
    else:
        counts = np.fromfile(path, dtype, height * width, offset=header.end())
    return counts.reshape(height, width)


def read_fits(path: Path) -> Array:
    try:
        from astropy.io import fits
    except ImportError:
        raise FrameFileError("is a FITS file, which needs astropy: pip install astropy") from None
    with open(path, "rb") as file, fits.open(file, memmap=False) as units:
        for unit in units:
            if unit.is_image and unit.shape:
                header = unit.header.copy()  # reading the data removes the cards on its scale
                is_series = "NUMKIN" in header or "RGB" not in str(header.get("CTYPE3", "RGB")).upper()
                if unit.shape[:-2] == (3,) and not is_series:
                    check_shape(unit.shape[1:])
                    return np.moveaxis(unit.data, 0, -1)
                check_shape(unit.shape)
                return masked(unit.data, _is_undefined(header, unit.data))
    raise ValueError("it holds no image")


def _is_undefined(header: Any, counts: Array) -> Array:
    """Which pixels are BLANK, or outside the data section, as an overscan is."""
    is_undefined = np.zeros(counts.shape, bool)
    section = of_fits(header).data_section
    if section and counts.ndim == 2 and min(counts[section].shape) >= MIN_SIDE:
        # A frame that was trimmed may keep the card, which then reaches past its edge.
        is_undefined[:] = section[0].stop <= counts.shape[0] and section[1].stop <= counts.shape[1]
        is_undefined[section] = False
    if counts.dtype.kind in "ui" and isinstance(header.get("BLANK"), int):
        is_undefined |= counts == header["BLANK"] * header.get("BSCALE", 1) + header.get("BZERO", 0)
    return is_undefined
