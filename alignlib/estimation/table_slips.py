"""Slips in a table of readings, which look like a broken bench: would the frames fit with one put right?"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from alignlib.arrays import Array
from alignlib.estimation.estimator import update
from alignlib.estimation.faults import is_suspect
from alignlib.estimation.history import History
from alignlib.estimation.unknowns import BenchModel
from alignlib.optics.system import System
from alignlib.verdict import Status, Verdict

_FEWEST, _ENOUGH = 5, 12  # frames. Fewer fit almost any table, and more only cost time
_FURTHEST = 4  # half ranges from their mean, past which readings are not believable


def find_table_slip(model: BenchModel, history: History) -> Verdict | None:
    """The first slip without which the frames fit an ordinary, sound bench."""
    for kind, frames, readings in _slips(model.system, history[:_ENOUGH]):
        readings = readings - readings.mean(axis=0)
        if frames.seen.sum() < _FEWEST or np.abs(readings / model.system.half_ranges).max() > _FURTHEST:
            continue
        mended = replace(
            frames, moves=np.diff(readings, axis=0, prepend=0), knocked=np.arange(len(frames)) == 0
        )
        first = update(model, mended, model.typical, seeks_faults=False)
        if not is_suspect(update(model, mended, model.typical, first, seeks_faults=False).fit):
            return Status.MODEL_MISMATCH.because(kind)
    return None


def _slips(system: System, history: History) -> Iterator[tuple[str, History, Array]]:
    """Each one's kind of finding, with the frames and the readings (frames, axes) put right."""
    readings = history.travel
    if len(history) > 1:
        yield "rows early", history[:-1], readings[1:]
        yield "rows late", history[1:], readings[:-1]
    for kind, axes, factor in ("shifts' unit", ~system.is_tilt, 1000), ("tilts' unit", system.is_tilt, 60):
        if axes.any():
            yield kind, history, readings * np.where(axes, factor, 1)
