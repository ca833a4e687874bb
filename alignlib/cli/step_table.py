"""A run's steps in the terminal: a short line each, or a table with a column for each axis."""

import xarray as xr

from alignlib.arrays import Array
from alignlib.estimation.findings import rms_in_words
from alignlib.lab.axis import axis_unit
from alignlib.method import Step
from alignlib.optics.system import System

LABEL_WIDTH = 15


class StepTable:
    def __init__(self, system: System, is_full: bool = True) -> None:
        self.system, self._axes, self._is_full, self._has_heading = system, system.axes, is_full, False
        self.steps: list[Step] = []  # those shown
        self._width = max(8, *map(len, system.axes)) + 1
        self.count = 0  # of the frames so far

    def show(self, step: Step) -> None:
        self.steps.append(step)
        self._frame(step.moved, step.estimate, step.sigma, step.rejected)

    def show_all(self, run: xr.Dataset) -> None:
        for row in zip(
            *(run[name].values for name in ("moved", "estimate", "sigma", "rejected")), strict=True
        ):
            self._frame(*row)

    def row(self, label: str, values: Array, sign: str = "+") -> None:
        if not self._has_heading:
            self._has_heading = True
            self._print("", list(self._axes))
            self._print("", [axis_unit(name) for name in self._axes])
        self._print(label, [f"{value:{sign}.4f}" for value in values])

    def _frame(self, moved: Array, estimate: Array, sigma: Array, rejected: str) -> None:
        self.count += 1
        if not self._is_full:
            off, doubt = (rms_in_words(self.system, each**2) for each in (estimate, sigma))
            words = f"not used, as it is {rejected}" if rejected else f"off by {off}, give or take {doubt}"
            print(f"Frame {self.count:>2}: {words}", flush=True)
            return
        self.row(f"{self.count:<6}moved", moved)
        if rejected:
            print(f"      frame rejected: {rejected}", flush=True)
        self.row("      estimate", estimate)
        self.row("      1 sigma", sigma, sign="")

    def _print(self, label: str, cells: list[str]) -> None:
        print(label.ljust(LABEL_WIDTH) + "".join(cell.rjust(self._width) for cell in cells), flush=True)
