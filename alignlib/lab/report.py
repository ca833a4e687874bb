"""A run or an estimate as one self-contained HTML page, and as a view that follows it in Jupyter."""

import base64
import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from alignlib.arrays import Array
from alignlib.errors import AlignError
from alignlib.lab.tables import axis_table, flaw_table, job_table
from alignlib.method import Status, Step, Verdict
from alignlib.optics.flaws import flaw_vector, view_flaws
from alignlib.optics.job import tolerance_in_words
from alignlib.optics.system import System
from alignlib.paper.model import Model, system_of
from alignlib.plots.arrows import draw_views
from alignlib.plots.run import plot_estimates, plot_fits, plot_spots
from alignlib.plots.style import style_figures
from alignlib.runtime.files import PathLike, replacing
from alignlib.sensing.locate import Patch
from alignlib.sensors.choice import sensor_of

_PAGE = jinja2.Template(
    Path(__file__).with_suffix(".html").read_text("utf-8"), autoescape=True, trim_blocks=True
)
_MOST_FITS = 4  # frames of an estimate
_REFERENCES = {
    "given": "The reference pixel was given, and is taken to be good to half a pixel.",
    "assumed": "The reference pixel was not measured: the sensor's middle stands for it.",
    "unknown": "The reference pixel is unknown, so the spot's place was not used.",
}


def write_report(
    path: PathLike,
    system: System,
    steps: Sequence[Step],
    verdict: Verdict,
    found: xr.Dataset | None = None,
    origin: str = "",
) -> None:
    """`found` is the run as `align` returns it, and `origin` a sentence on where its frames came from."""
    text = _PAGE.render(_contents(system, steps, verdict, found, origin), is_whole=True)
    with replacing(path) as draft:
        draft.write_bytes(text.encode(errors="replace"))


class LiveView:
    """Give it as `on_step` in Jupyter, and the report follows the run. `finish(run)` adds the verdict."""

    def __init__(self, system: System | Model, steps: Sequence[Step] = (), origin: str = "") -> None:
        self._system, self._steps, self._origin = system_of(system), list(steps), origin
        self._handle: Any = None

    def __call__(self, step: Step) -> None:
        self._steps.append(step)
        self._show(Verdict(Status.RUNNING, f"This is frame {len(self._steps)}."), None)

    def finish(self, run: xr.Dataset) -> None:
        self._show(Verdict.of(run), run)

    def _show(self, verdict: Verdict, found: xr.Dataset | None) -> None:
        from IPython.display import HTML, display

        view = HTML(_PAGE.render(_contents(self._system, self._steps, verdict, found, self._origin)))
        if self._handle is None:
            self._handle = display(view, display_id=True)
        else:
            self._handle.update(view)


def _contents(
    system: System, steps: Sequence[Step], verdict: Verdict, found: xr.Dataset | None, origin: str
) -> dict[str, Any]:
    is_estimate = found is not None and "correction" in found
    with matplotlib.rc_context():
        style_figures()
        figures = {"layout": Figure(figsize=(9, 7))}
        draw_views(figures["layout"], system)
        if steps:
            figures["estimates"] = plot_estimates(system, steps)
        if any(any(step.patches) for step in steps):
            figures["spots"] = plot_spots(
                system, steps, ("first", "last") if is_estimate else ("before", "after")
            )
        if fits := _fits(system, steps, found, _MOST_FITS if is_estimate else 2):
            figures["fits"] = plot_fits(fits)
        images = {name: _encoded(figure) for name, figure in figures.items()}
    tables = {"axes": axis_table(system, steps, found), "job": job_table(found), "flaws": flaw_table(found)}
    return {
        "name": system.name,
        "verdict": verdict,
        "is_good": verdict.cause in (Status.ALIGNED, Status.ESTIMATED, Status.RUNNING),
        "origin": origin,
        "grounds": _grounds(system, steps, found, is_estimate),
        "images": images,
        "tables": {name: table.to_html(border=0) for name, table in tables.items() if len(table)},
    }


def _grounds(system: System, steps: Sequence[Step], found: xr.Dataset | None, is_estimate: bool) -> list[str]:
    unused = [f"{number} ({step.rejected})" for number, step in enumerate(steps, 1) if step.rejected]
    grounds = [
        f"{len(steps) - len(unused)} of {len(steps)} frames were usable."
        + f" Not: {', '.join(unused)}." * bool(unused),
        _REFERENCES[system.reference],
        "The optics are taken to be as in the system file, drawn below, but for the flaws fitted.",
    ]
    if found is not None and "confidence" in found and not is_estimate:
        grounds.append(
            f"{tolerance_in_words(system)}. The chance of that is {float(found['confidence']):.0%}."
        )
    if found is not None and found.attrs.get("calibration") == "used":
        grounds.append("The frames of an earlier run calibrated the bench.")
    return grounds


def _fits(
    system: System, steps: Sequence[Step], found: xr.Dataset | None, count: int
) -> dict[str, tuple[Patch, Array]]:
    """Up to `count` frames from the first usable one to the last, each with what the estimate makes of it."""
    usable = [index for index, step in enumerate(steps) if not step.rejected]
    states, flaws = [step.estimate for step in steps], flaw_vector(system, {})
    if found is not None and "flaw_estimate" in found:
        states[0], states[-1] = found["start_estimate"].values, found["end_estimate"].values
        flaws = flaw_vector(system, found["flaw_estimate"].to_series().to_dict())
    fits = {}
    for index in sorted({usable[round(at)] for at in np.linspace(0, len(usable) - 1, count) if usable}):
        for view, patch, own in zip(system.views, steps[index].patches, view_flaws(system), strict=True):
            try:
                if patch is not None:
                    title = f"frame {index + 1}{' on ' * bool(view.camera.name)}{view.camera.name}"
                    fits[title] = sensor_of(system).picture(view, patch, states[index], flaws[own])
            except AlignError:  # an estimate so far out that the beam is lost
                continue
    return fits


def _encoded(figure: Figure) -> str:
    figure.savefig(
        buffer := io.BytesIO(), format="png", dpi=90, bbox_inches="tight", metadata={"Software": None}
    )
    return base64.b64encode(buffer.getvalue()).decode()
