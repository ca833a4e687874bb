"""A run's or an estimate's results as tables of text, for the terminal and for the report."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from alignlib.arrays import Array, significant
from alignlib.method import Status
from alignlib.optics.field import sees_field
from alignlib.optics.job import with_default_tolerance
from alignlib.report.outcome import Outcome


@dataclass(frozen=True)
class Table:
    caption: str
    cells: pd.DataFrame  # of text; each row's name ends with its unit
    marked: Sequence[str] = ()  # the rows that are out of tolerance

    def __str__(self) -> str:
        heading, *rows = self.cells.to_string().splitlines()
        marks = ("  <- out of tolerance" * (name in self.marked) for name in self.cells.index)
        return "\n".join([heading, *(row + mark for row, mark in zip(rows, marks, strict=True))])


def move_table(outcome: Outcome) -> Table | None:
    if (move := outcome.move) is None:
        return None
    found = outcome.found
    sigma = found["correction_sigma"].values if outcome.is_estimate else outcome.last[1]
    columns = {"move by": _rounded(move, sigma)}
    if outcome.is_estimate:
        columns["to the reading"] = _rounded(found["reading"].values[-1] + move, sigma)
    if np.isfinite(tolerances := with_default_tolerance(outcome.system).axis_tolerances).any():
        columns["tolerance"] = [f"±{size:.3g}" if np.isfinite(size) else "none" for size in tolerances]
    caption = "The move to the best estimate of alignment, from where the last frame was taken."
    return _by_axis(outcome, caption, columns, outcome.out_of_tolerance)


def axis_table(outcome: Outcome) -> Table | None:
    """The estimated misalignment, unless it is withheld, and the true one of a simulated bench."""
    caption, columns = _estimates(outcome) if outcome.has_estimate else ("", {})
    if outcome.truth is not None:
        columns["simulated truth"] = [f"{value:+z.4f}" for value in outcome.truth]
        caption += " The simulated truth is the misalignment at the end, which the method never sees."
    marked = outcome.out_of_tolerance if outcome.move is None else ()  # or else the moves bear the marks
    return _by_axis(outcome, caption.strip(), columns, marked) if columns else None


def _estimates(outcome: Outcome) -> tuple[str, dict[str, list[str]]]:
    found, (end, sigma) = outcome.found, outcome.last
    if outcome.is_estimate:
        left = found["correction_sigma"].values
        caption = (
            "The estimated misalignment at the last frame ± 1σ, the error that the move will leave, and the "
            "reading at which one more frame would help most."
        )
        return caption, {
            "estimate": with_errors(end, sigma),
            "1σ after the move": [size[1:] for size in _rounded(left, left)],
            "best next frame": _rounded(found["next_reading"].values, left),
        }
    if "start_estimate" in found:
        before = with_errors(found["start_estimate"].values, found["start_sigma"].values)
    else:
        before = _rounded(end - sum(step.moved for step in outcome.steps[1:]), sigma)
    when = "now" if outcome.verdict.cause == Status.RUNNING else "after"
    columns = {"estimate before": before, f"estimate {when}": with_errors(end, sigma)}
    return "The misalignment at the first frame and the last, as estimated from the frames. ± is 1σ.", columns


def job_table(outcome: Outcome) -> Table | None:
    found = outcome.found
    if not outcome.has_estimate or "job_error" not in found or not found["job_error"].size:
        return None
    names = ["first frame", "last frame"] if outcome.is_estimate else ["before", "after"]
    rows = [[f"{significant(value):g}" for value in row] for row in found["job_error"].values]
    what = "the worst point of the field" if sees_field(outcome.system) else "the beam"
    caption = f"The RMS error that the misalignment gives {what}, as estimated from the frames."
    return Table(caption, pd.DataFrame(rows, found["term"].values, names))


def flaw_table(outcome: Outcome) -> Table | None:
    """The flaws, and the stages' errors, that stand out by 2σ."""
    found = outcome.found
    if not outcome.has_estimate or "flaw_estimate" not in found:
        return None
    flaws = zip(found["flaw"].values, found["flaw_unit"].values, strict=True)
    names = [f"{name} ({unit})" for name, unit in flaws]
    names += [f"{axis}, error of gain (fraction)" for axis in outcome.system.axes]
    values = np.append(found["flaw_estimate"], found["gain"] - 1)
    sigmas = np.append(found["flaw_sigma"], found["gain_sigma"])
    cells = pd.DataFrame({"estimate": with_errors(values, sigmas)}, names)[abs(values) > 2 * sigmas]
    caption = "What differs from the system file by more than twice its uncertainty. ± is 1σ."
    return Table(caption, cells) if len(cells) else None


def with_errors(values: Array, sigmas: Array) -> list[str]:
    return [
        f"{value} ± {sigma[1:]}"
        for value, sigma in zip(_rounded(values, sigmas), _rounded(sigmas, sigmas), strict=True)
    ]


def _by_axis(outcome: Outcome, caption: str, columns: dict[str, list[str]], marked: Sequence[str]) -> Table:
    axes = zip(outcome.system.axes, outcome.system.is_tilt, strict=True)
    names = {axis: f"{axis} ({'deg' if is_tilt else 'mm'})" for axis, is_tilt in axes}
    return Table(caption, pd.DataFrame(columns, list(names.values())), [names[axis] for axis in marked])


def _rounded(values: Array, sigmas: Array) -> list[str]:
    """To the second figure of each uncertainty."""
    places = (max(0, 1 - math.floor(math.log10(sigma))) if 0 < sigma < math.inf else 4 for sigma in sigmas)
    return [f"{value:+z.{count}f}" for value, count in zip(values, places, strict=True)]
