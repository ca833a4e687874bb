"""The curve by which a picture says that its counts follow the light, and its undoing."""

import struct
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from alignlib.arrays import Array
from alignlib.errors import AlignError

_LEVELS = np.linspace(0, 1, 2**16)  # a curve is the light at each of these, as shares of the full scale
_SRGB = 2.4, 1 / 1.055, 0.055 / 1.055, 1 / 12.92, 0.04045  # IEC 61966-2-1
_STRAIGHT = 0.002  # of the full scale. A curve that bends by less is linear but for its rounding


def declared_curves(path: Path, tags: Mapping[str, Any]) -> list[Array]:
    """One for grey, or three for red, green and blue; none if the counts are linear or nothing is said.

    `tags` are named as in Pillow's `info`. They take precedence as the PNG standard orders them.
    """
    if tags.get("icc_profile"):
        curves = _of_profile(path, tags["icc_profile"])
    elif "srgb" in tags:
        curves = [_parametric(*_SRGB)]
    elif tags.get("gamma"):
        curves = [_parametric(1 / tags["gamma"])]
    else:
        return []
    return curves if np.abs(np.array(curves) - _LEVELS).max() > _STRAIGHT else []


def linear_counts(path: Path, counts: Array, curves: list[Array], bits: int) -> Array:
    """Counts in proportion to the light. They fill 16 bits, so that saturation still shows as full scale."""
    if counts.dtype.kind != "u" or bits > 16:
        raise AlignError(
            f"{path} has a color profile that is not linear, on {counts.dtype} values with no clear full "
            "scale; save it with a linear profile, or with none"
        )
    levels = np.linspace(0, 1, 2**bits)
    tables = [np.rint(65535 * np.interp(levels, _LEVELS, curve).clip(0, 1)).astype("u2") for curve in curves]
    if counts.ndim == 3 and counts.shape[2] == len(tables):
        return np.dstack([table[counts[..., channel]] for channel, table in enumerate(tables)])
    return np.asarray(tables[0][counts])


def _of_profile(path: Path, profile: bytes) -> list[Array]:
    """The curves of an ICC profile. Pillow's color management would round colors to 8 bits."""
    (count,) = struct.unpack_from(">I", profile, 128)
    starts = {name: start for name, start, _ in struct.iter_unpack(">4sII", profile[132 : 132 + 12 * count])}
    for names in ([b"kTRC"], [b"rTRC", b"gTRC", b"bTRC"]):
        if all(name in starts for name in names):
            return [_of_tag(profile[starts[name] :]) for name in names]
    raise AlignError(
        f"{path} has a color profile with no tone curve, so its counts cannot be turned into light; "
        "save the camera's raw frame, or convert it to sRGB"
    )


def _of_tag(tag: bytes) -> Array:
    """An ICC curveType or parametricCurveType."""
    if tag.startswith(b"curv"):
        table = np.frombuffer(tag, ">u2", int.from_bytes(tag[8:12]), 12)
        if len(table) < 2:  # one entry is a gamma, and none is a straight line
            return _parametric(table[0] / 256 if len(table) else 1)
        return np.asarray(np.interp(_LEVELS, np.linspace(0, 1, len(table)), table / 65535))
    kind = int.from_bytes(tag[8:10])
    values = np.frombuffer(tag, ">i4", (1, 3, 4, 5, 7)[kind], 12) / 65536
    if kind == 2:  # its fourth value is an offset, and not a slope
        return np.asarray(_parametric(*values[:3]) + values[3])
    return _parametric(*values)


def _parametric(
    gamma: float, a: float = 1, b: float = 0, c: float = 0, d: float = 0, e: float = 0, f: float = 0
) -> Array:
    """In the ICC's symbols: a straight line below the level d, and a power law from there on."""
    return np.where(d > _LEVELS, c * _LEVELS + f, np.maximum(a * _LEVELS + b, 0) ** gamma + e)
