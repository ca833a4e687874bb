"""A run or an estimate as one self-contained HTML page, and as a view that follows it in Jupyter."""

from collections.abc import Sequence
from typing import Any

import xarray as xr

from alignlib.method import Step
from alignlib.optics.system import System
from alignlib.paper.model import Model, system_of
from alignlib.report.outcome import Outcome
from alignlib.report.text import render
from alignlib.runtime.files import PathLike, replacing
from alignlib.runtime.interrupts import call_if_stopped
from alignlib.verdict import Finding, Status, Verdict


def write_report(path: PathLike, outcome: Outcome) -> None:
    with replacing(path) as draft:
        draft.write_bytes(_html(outcome, is_whole=True).encode(errors="replace"))


class LiveView:
    """Give it as `on_step` in Jupyter, and the report follows the run to its verdict."""

    def __init__(
        self, system: System | Model, steps: Sequence[Step] = (), origin: Sequence[Finding] = ()
    ) -> None:
        self._system, self._steps, self._origin = system_of(system), list(steps), origin
        self._handle: Any = None
        self._has_ended = False

    def __call__(self, step: Step) -> None:
        if self._has_ended:  # another run gets a view of its own
            self._steps, self._handle = [], None
        self._steps.append(step)
        call_if_stopped(self._stop)
        self._show(self._so_far(Status.RUNNING.because("at frame", frame=len(self._steps))))

    def finish(self, run: xr.Dataset) -> None:
        """Show the verdict. `align` calls this at the end, and a second call shows the same again."""
        self._show(Outcome.of(self._system, run, self._steps, self._origin))

    def _stop(self) -> None:
        self._show(self._so_far(Status.STOPPED.because("run stopped")))

    def _so_far(self, verdict: Verdict) -> Outcome:
        return Outcome(self._system, self._steps, verdict, xr.Dataset(), self._origin)

    def _show(self, outcome: Outcome) -> None:
        from IPython.display import HTML, display

        self._has_ended = outcome.verdict.cause != Status.RUNNING
        view = HTML(_html(outcome, is_whole=False))
        if self._handle is None:
            self._handle = display(view, display_id=True)
        else:
            self._handle.update(view)


def _html(outcome: Outcome, is_whole: bool) -> str:
    from alignlib.report.figures import pictures  # Matplotlib takes a second to load

    return render("page.html", outcome=outcome, pictures=pictures(outcome), is_whole=is_whole)
