"""The curve by which a picture says that its counts follow the light, and its undoing."""

from typing import Any

import imagecodecs
import numpy as np

from alignlib.arrays import Array
from alignlib.formats.false_color import refuse_false_color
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
