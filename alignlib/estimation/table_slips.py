"""Slips in a table of readings, which look like a broken bench: would the frames fit with one put right?"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from alignlib.arrays import Array
from alignlib.estimation.estimator import update
from alignlib.estimation.faults import is_suspect
from alignlib.estimation.history import History
from alignlib.estimation.unknowns import BenchModel
from alignlib.method import Status, Verdict
from alignlib.optics.system import System

_FEWEST, _ENOUGH = 5, 12  # frames. Fewer fit almost any table, and more only cost time
_FURTHEST = 4  # half ranges from their mean, past which readings are not believable


def find_table_slip(model: BenchModel, history: History) -> Verdict | None:
    """The first slip without which the frames fit an ordinary, sound bench."""
    for words, frames, readings in _slips(model.system, history[:_ENOUGH]):
        readings = readings - readings.mean(axis=0)
        if frames.seen.sum() < _FEWEST or np.abs(readings / model.system.half_ranges).max() > _FURTHEST:
            continue
        mended = replace(
            frames, moves=np.diff(readings, axis=0, prepend=0), knocked=np.arange(len(frames)) == 0
        )
        first = update(model, mended, model.typical, wary=False)
        if not is_suspect(update(model, mended, model.typical, first, wary=False).fit):
            return Verdict(Status.MODEL_MISMATCH, f"The frames contradict the table, but fit it if {words}")
    return None


def _slips(system: System, history: History) -> Iterator[tuple[str, History, Array]]:
    """Each in words, with the frames and their readings (frames, axes) as they would be without it."""
    readings, remedy = history.travel, "check that every row belongs to its frame."
    if len(history) > 1:
        yield f"each takes the readings of the next row: {remedy}", history[:-1], readings[1:]
        yield f"each takes the readings of the row before: {remedy}", history[1:], readings[:-1]
    units = [("shifts", ~system.is_tilt, 1000, "mm under a header of µm")]
    units += [("tilts", system.is_tilt, 60, "degrees under a header of arcmin or mrad")]
    for kind, axes, factor, example in units:
        if axes.any():
            words = f"the {kind} are {factor} times as large: check their unit, as for {example}."
            yield words, history, readings * np.where(axes, factor, 1)
