"""The report's figures. Each is small, so that a narrow screen can stack them."""

import base64
import io
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from alignlib.arrays import Array
from alignlib.errors import AlignError
from alignlib.estimation.tolerance import draws
from alignlib.optics.flaws import flaw_vector, view_flaws
from alignlib.optics.system import System
from alignlib.plots.arrows import draw_views
from alignlib.plots.field import draw_field_maps
from alignlib.plots.run import plot_estimate, plot_fit, plot_power, plot_spots
from alignlib.plots.style import style_figures
from alignlib.report.outcome import Outcome
from alignlib.sensors.choice import sensors_of

_MOST_FRAMES = 4  # that are held against the model

Picture = tuple[Any, ...]  # a PNG image in base 64, and then what its caption needs


def pictures(outcome: Outcome) -> dict[str, Any]:
    with matplotlib.rc_context():
        style_figures()
        galleries = {"fits": _fits, "field": _field_maps, "spots": _spots, "estimates": _estimates}
        if not outcome.system.elements:
            return dict.fromkeys(["fits", "field", "layout"]) | {
                name: list(galleries[name](outcome)) for name in ("spots", "estimates")
            }
        layout = Figure(figsize=(8, 6.4))
        draw_views(layout, outcome.system)
        return {name: list(gallery(outcome)) for name, gallery in galleries.items()} | {
            "layout": _png(layout)
        }


def shown_frames(outcome: Outcome) -> list[int]:
    """Frames that were not used come first, with one for each reason. A blank one has nothing to show."""
    unused = outcome.unused
    lit = [index for index, step in enumerate(outcome.steps) if any(step.patches)]
    used = [index for index in lit if not unused[index]]
    refused = sorted(set(lit) - set(used), key=lambda index: (unused[:index].count(unused[index]), index))
    refused = sorted(refused[: _MOST_FRAMES - bool(used)])
    count = min(_MOST_FRAMES - len(refused), _MOST_FRAMES if outcome.is_estimate or outcome.fault else 2)
    return refused + sorted({used[round(at)] for at in np.linspace(len(used) - 1, 0, count) if used})


def draw_field(figure: Any, system: System, mean: Array, covariance: Array) -> None:
    """What a misalignment with this `mean` (axes,) and covariance adds over the field."""
    blur, warp = figure.subplots(1, 2)
    draw_field_maps(blur, warp, system, draws(system, mean, covariance, 40))


def _png(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100, metadata={"Software": None})
    return base64.b64encode(buffer.getvalue()).decode()


def _fits(outcome: Outcome) -> Iterator[Picture]:
    system, found = outcome.system, outcome.found
    states, flaws = [step.estimate for step in outcome.steps], flaw_vector(system, {})
    if "flaw_estimate" in found:
        states[0], states[-1] = found["start_estimate"].values, found["end_estimate"].values
        flaws = flaw_vector(system, found["flaw_estimate"].fillna(0).to_series().to_dict())
    for index in shown_frames(outcome):
        patches = outcome.steps[index].patches
        for sensor, patch, own in zip(
            sensors_of(system.subsystems[0]), patches, view_flaws(system), strict=False
        ):
            if patch and patch.counts.size > 1:
                model = None
                if np.isfinite(states[index]).all():
                    with suppress(
                        AlignError
                    ):  # the model loses the beam, or cannot be fitted to such a frame
                        patch, model = sensor.picture(patch, states[index], flaws[own])
                yield _png(plot_fit(patch.counts, model)), index, sensor.system.camera


def _field_maps(outcome: Outcome) -> Iterator[Picture]:
    """The estimate's error counts too, so a bench that is aligned does not look perfect."""
    found = outcome.found
    if outcome.has_estimate and outcome.goal.is_over_field and "end_estimate" in found:
        for when in "start", "end":
            figure = Figure(figsize=(7.6, 3.1))
            draw_field(
                figure, outcome.system, found[f"{when}_estimate"].values, found[f"{when}_covariance"].values
            )
            yield _png(figure), when


def _spots(outcome: Outcome) -> Iterator[Picture]:
    """Each detector's first and last frame; or all its readings, if it has only one pixel."""
    for index, camera in enumerate(outcome.system.cameras):
        patches = [step.patches[index] for step in outcome.steps]
        lit = [(f"frame {number}", patch) for number, patch in enumerate(patches, 1) if patch]
        if lit and camera.shape == (1, 1):
            yield (
                _png(plot_power(np.array([each.counts.item() if each else np.nan for each in patches]))),
                None,
            )
        elif lit:
            if not outcome.system.elements:  # the size of its pixels is not known
                camera = replace(camera, reference_pixel="unknown")
            yield _png(plot_spots(camera, dict([lit[0], lit[-1]]))), camera


def _estimates(outcome: Outcome) -> Iterator[Picture]:
    if outcome.has_estimate:
        is_unused = np.array(outcome.unused) != ""
        beliefs = np.array([(step.estimate, step.sigma) for step in outcome.steps]).transpose(2, 1, 0)
        for axis, unit, (estimate, sigma) in zip(
            outcome.system.axes, outcome.system.units, beliefs, strict=True
        ):
            yield (
                _png(plot_estimate(estimate, sigma, is_unused, unit, outcome.system.camera.capture_name)),
                axis,
            )
