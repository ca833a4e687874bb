"""A run or an estimate as one self-contained HTML page, and as a view that follows it in Jupyter."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jinja2
import xarray as xr

from alignlib.method import Status, Step, Verdict
from alignlib.optics.system import System
from alignlib.paper.model import Model, system_of
from alignlib.report.figures import pictures
from alignlib.report.outcome import Outcome
from alignlib.report.summary import PROBES, sections, verdict_lines
from alignlib.report.tables import flaw_table
from alignlib.runtime.files import PathLike, replacing
from alignlib.runtime.interrupts import call_if_stopped

_PAGE = jinja2.Template(
    Path(__file__).with_suffix(".html").read_text("utf-8"), autoescape=True, trim_blocks=True
)
_REFERENCES = {
    "given": "The reference pixel was given, and is taken to be good to half a pixel.",
    "assumed": "The reference pixel was not measured: the sensor's middle stands for it.",
    "unknown": "The reference pixel is unknown, so the spot's place was not used.",
}
_PEAK = "Aligned is the peak of the power on the meter."
_TONES: dict[str, str] = {Status.ALIGNED: "good", Status.ESTIMATED: "good", Status.RUNNING: "running"}


def write_report(path: PathLike, outcome: Outcome) -> None:
    text = _PAGE.render(_contents(outcome), is_whole=True)
    with replacing(path) as draft:
        draft.write_bytes(text.encode(errors="replace"))


class LiveView:
    """Give it as `on_step` in Jupyter, and the report follows the run to its verdict."""

    def __init__(self, system: System | Model, steps: Sequence[Step] = (), origin: str = "") -> None:
        self._system, self._steps, self._origin = system_of(system), list(steps), origin
        self._handle: Any = None
        self._has_ended = False

    def __call__(self, step: Step) -> None:
        if self._has_ended:  # another run gets a view of its own
            self._steps, self._handle, self._has_ended = [], None, False
        self._steps.append(step)
        call_if_stopped(self._stop)
        verdict = Verdict(Status.RUNNING, f"This is frame {len(self._steps)}.")
        self._show(Outcome(self._system, self._steps, verdict, xr.Dataset(), self._origin))

    def finish(self, run: xr.Dataset) -> None:
        """Show the verdict. `align` calls this at the end, and a second call shows the same again."""
        self._has_ended = True
        self._show(Outcome.of(self._system, run, self._steps, self._origin))

    def _stop(self) -> None:
        self._has_ended = True
        verdict = Verdict("stopped", "An interrupt or an error stopped the run.")
        self._show(Outcome(self._system, self._steps, verdict, xr.Dataset(), self._origin))

    def _show(self, outcome: Outcome) -> None:
        from IPython.display import HTML, display

        view = HTML(_PAGE.render(_contents(outcome)))
        if self._handle is None:
            self._handle = display(view, display_id=True)
        else:
            self._handle.update(view)


def _contents(outcome: Outcome) -> dict[str, Any]:
    grounds = [
        _PEAK if outcome.system.has_meter else _REFERENCES[outcome.system.reference],
        "The optics are taken to be as in the system file, drawn below, but for the flaws fitted.",
    ]
    if outcome.found.attrs.get("calibration") == "used":
        grounds.append("The frames of an earlier run calibrated the bench.")
    return {
        "heading": f"{outcome.system.name}: {outcome.verdict.status}",
        "origin": outcome.origin,
        "tone": "fault" if outcome.fault else _TONES.get(outcome.verdict.cause, "short"),
        "message": verdict_lines(outcome),
        "sections": sections(outcome),
        "probes": "" if outcome.is_estimate else PROBES,
        "lacks_flaws": "flaw_estimate" not in outcome.found and not outcome.system.sees_star,
        "flaws": flaw_table(outcome),
        "grounds": grounds,
        "pictures": pictures(outcome),
        "split_at_code": re.compile("`([^`]+)`").split,
    }
