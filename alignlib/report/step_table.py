"""A run's steps in the terminal: a short line each, or a table with a column for each axis."""

from alignlib.arrays import Array
from alignlib.method import Step
from alignlib.optics.system import System, axis_unit
from alignlib.report.messages import rms_in_words
from alignlib.report.outcome import Outcome

LABEL_WIDTH = 15


class StepTable:
    def __init__(self, system: System, is_full: bool = True) -> None:
        self.system, self._axes, self._is_full, self._has_heading = system, system.axes, is_full, False
        self._width = max(8, *map(len, system.axes)) + 1
        self.count = 0  # of the frames so far

    def show(self, step: Step, is_withheld: bool = False) -> None:
        self.count += 1
        if not self._is_full:
            off, doubt = (rms_in_words(self.system.rms(each**2)) for each in (step.estimate, step.sigma))
            words = f"off by {off}, give or take {doubt}"
            words = f"not used, as it is {step.rejected}" if step.rejected else words
            print(f"Frame {self.count:>2}: {words}", flush=True)
            return
        self.row(f"{self.count:<6}moved", step.moved)
        if step.rejected:
            print(f"      frame rejected: {step.rejected}", flush=True)
        if not is_withheld:
            self.row("      estimate", step.estimate)
            self.row("      1 sigma", step.sigma, sign="")

    def show_all(self, outcome: Outcome) -> None:
        """After a fault, only the moves."""
        for step in outcome.steps:
            self.show(step, is_withheld=bool(outcome.fault))

    def row(self, label: str, values: Array, sign: str = "+") -> None:
        if not self._has_heading:
            self._has_heading = True
            self._print("", list(self._axes))
            self._print("", [axis_unit(name) for name in self._axes])
        self._print(label, [f"{value:{sign}.4f}" for value in values])

    def _print(self, label: str, cells: list[str]) -> None:
        print(label.ljust(LABEL_WIDTH) + "".join(cell.rjust(self._width) for cell in cells), flush=True)
