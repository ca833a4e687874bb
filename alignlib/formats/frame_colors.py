"""A picture that was made for the eye: its tone curve is undone, and its false colors are refused."""

from typing import Any

import imagecodecs
import numpy as np

from alignlib.arrays import Array
from alignlib.formats.frame_checks import FrameFileError

_STRAIGHT = 0.002  # of the full scale. A curve that bends by less is linear but for its rounding


def linear_counts(counts: Array, bits: int, tags: dict[Any, Any]) -> Array:
    """The counts, with any tone curve undone. They then fill 16 bits, so saturation is still full scale.

    `tags` are named as in Pillow's `info`. They take precedence as the PNG standard orders them.
    """
    levels = np.linspace(0, 1, 2 ** min(bits, 16))
    if tags.get("icc_profile"):
        curves = _curves_of(tags["icc_profile"], levels)
    elif "srgb" in tags:  # IEC 61966-2-1
        curves = np.where(levels < 0.04045, levels / 12.92, ((levels + 0.055) / 1.055) ** 2.4)[None]
    elif tags.get("gamma"):
        curves = levels[None] ** (1 / tags["gamma"])
    else:
        return counts
    if abs(curves - levels).max() <= _STRAIGHT:
        return counts
    refuse_false_color(counts)  # which shows only in the stored colors
    if counts.dtype.kind != "u" or bits > 16:
        raise FrameFileError(
            f"has a color profile that is not linear, on {counts.dtype} values with no clear full scale; "
            "save it with a linear profile, or with none"
        )
    tables = np.rint(65535 * curves.clip(0, 1)).astype("u2")
    if counts.shape[2:] == (len(tables),):
        return np.dstack([table[counts[..., channel]] for channel, table in enumerate(tables)])
    return tables[0][counts]


def _curves_of(profile: bytes, levels: Array) -> Array:
    """The light at each level by an ICC profile, [channel, level], as shares of the full scale."""
    if b"TRC" not in profile:
        raise FrameFileError(
            "has a color profile with no tone curve, so its counts cannot be turned into light; "
            "save the camera's raw frame, or convert it to sRGB"
        )
    # Converting the picture itself would mix its channels, so a ramp of each channel alone is converted.
    space, ramps = "rgb", np.eye(3)[:, None] * levels[:, None]
    if profile[16:20] == b"GRAY":
        space, ramps = "gray", levels[None]
    linear = imagecodecs.cms_profile("gray", gamma=1)
    light = imagecodecs.cms_transform(ramps, profile, linear, colorspace=space, outcolorspace="gray")
    return light / light[:, -1:]


def refuse_false_color(counts: Array) -> None:
    is_color = counts.ndim == 3 and counts.shape[2] >= 3 and counts.dtype == np.uint8
    if is_color and min(counts.shape[:2]) >= 8 and _is_painted(counts):
        raise FrameFileError(
            "is painted with a color map, such as jet or rainbow, and has lost its counts; "
            "save the raw frame, or choose a grey palette"
        )


def _is_painted(picture: Array) -> bool:
    """Whether one color often falls where another rises.

    More light raises all of a camera's colors together, at every scale.
    """
    stride = 1 + min(picture.shape[:2]) // 1024
    level: Array = np.moveaxis(picture[::stride, ::stride, :3], -1, 0).astype(np.float32, order="C")
    # Nine in ten second differences of white noise are below four times its standard deviation.
    noise_limit = np.quantile(abs(np.diff(level[:, ::8], 2)), 0.9, axis=(1, 2)).min()
    level = _halved(level, np.minimum)  # which erases crosshairs and text
    red, green, blue = np.median(level[:, ::4, ::4], axis=(1, 2))
    if blue > 100 and max(red, green) < 8 and level[1].max() > 50:  # a dim beam on the navy floor of jet
        return True
    while min(level.shape[1:]) >= 4:
        steps = np.diff(level)
        rise, fall, least = steps.max(axis=0), -steps.min(axis=0), max(10, noise_limit)
        edges, opposed = np.maximum(rise, fall) > 2 * least, np.minimum(rise, fall) > least
        if opposed[edges].sum() > max(8, 0.15 * edges.sum()):
            return True
        level, noise_limit = _halved(level, np.add) / 4, noise_limit / 2
    return False


def _halved(level: Array, combine: np.ufunc) -> Array:
    """Of [channel, row, column], with each 2 x 2 block combined into one pixel."""
    rows = combine(level[:, :-1:2], level[:, 1::2])
    return combine(rows[..., :-1:2], rows[..., 1::2])
