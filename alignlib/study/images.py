"""Whether two versions of a figure show about the same. Their pixels differ with fonts and with rounding."""

from pathlib import Path

import numpy as np
from PIL import Image

from alignlib.arrays import Array

IMAGE_SUFFIXES = (".png", ".gif")
_CELLS = 12  # along each side: coarse enough that a curve may move a little
_MOST_CHANGE = 0.4  # of the ink. A blank figure changes all of it, and closed loops that differ up to a fifth


def image_difference(old: Path, new: Path) -> str:
    """What is wrong, in words, or "". Of an animation only the first frame is compared."""
    try:
        before, after = _ink(old), _ink(new)
    except OSError:
        return "is not a whole image in both versions"
    if not (before.any() and after.any()):
        return "is blank"
    change = np.abs(after - before).sum() / max(before.sum(), after.sum())
    return f"looks different, in {change:.0%} of its ink" if change > _MOST_CHANGE else ""


def _ink(path: Path) -> Array:
    """How dark each cell is, (cells, cells)."""
    with Image.open(path) as image:
        return 255 - np.asarray(
            image.convert("L").convert("F").resize((_CELLS, _CELLS), Image.Resampling.BOX)
        )
