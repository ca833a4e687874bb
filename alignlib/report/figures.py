"""The report's figures, as PNG images. Each is small, so that a narrow screen can stack them."""

import base64
import io
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from alignlib.errors import AlignError
from alignlib.estimation.tolerance import draws
from alignlib.optics.field import sees_field
from alignlib.optics.flaws import flaw_vector, view_flaws
from alignlib.plots.arrows import draw_views
from alignlib.plots.field import draw_field_maps
from alignlib.plots.run import plot_estimate, plot_fit, plot_power, plot_spots
from alignlib.plots.style import style_figures
from alignlib.report.outcome import Outcome
from alignlib.sensors.choice import sensors_of

_MOST_FRAMES = 4  # that are held against the model


@dataclass(frozen=True)
class Picture:
    words: str
    png: str  # in base 64
    is_marked: bool = False  # as a frame that was not used

    @classmethod
    def of(cls, words: str, figure: Figure, is_marked: bool = False) -> "Picture":
        figure.savefig(buffer := io.BytesIO(), format="png", dpi=100, metadata={"Software": None})
        return cls(words, base64.b64encode(buffer.getvalue()).decode(), is_marked)


def pictures(outcome: Outcome) -> dict[str, list[Picture]]:
    with matplotlib.rc_context():
        style_figures()
        draw_views(layout := Figure(figsize=(8, 6.4)), outcome.system)
        return {
            "fits": list(_fits(outcome)),
            "field": list(_field_maps(outcome)),
            "spots": list(_spots(outcome)),
            "estimates": list(_estimates(outcome)) if outcome.has_estimate else [],
            "layout": [Picture.of("The layout from above and from the side", layout)],
        }


def shown_frames(outcome: Outcome) -> list[int]:
    """Frames that were not used come first, with one for each reason. A blank one has nothing to show."""
    unused = outcome.unused
    lit = [index for index, step in enumerate(outcome.steps) if any(step.patches)]
    used, refused = [index for index in lit if not unused[index]], [index for index in lit if unused[index]]
    refused.sort(key=lambda index: unused[:index].count(unused[index]))
    refused = sorted(refused[: _MOST_FRAMES - bool(used)])
    count = min(_MOST_FRAMES - len(refused), _MOST_FRAMES if outcome.is_estimate or outcome.fault else 2)
    return refused + sorted({used[round(at)] for at in np.linspace(len(used) - 1, 0, count) if used})


def _fits(outcome: Outcome) -> Iterator[Picture]:
    system, found, unused = outcome.system, outcome.found, outcome.unused
    states, flaws = [step.estimate for step in outcome.steps], flaw_vector(system, {})
    if "flaw_estimate" in found:
        states[0], states[-1] = found["start_estimate"].values, found["end_estimate"].values
        flaws = flaw_vector(system, found["flaw_estimate"].fillna(0).to_series().to_dict())
    for index in shown_frames(outcome):
        patches = outcome.steps[index].patches
        for sensor, patch, own in zip(sensors_of(system.parts[0]), patches, view_flaws(system), strict=False):
            view = sensor.system
            if patch is None or view.has_meter:
                continue
            model = None
            if np.isfinite(states[index]).all():
                with suppress(AlignError):  # the model loses the beam, or cannot be fitted to such a frame
                    patch, model = sensor.picture(patch, states[index], flaws[own])
            use = f"was not used: {unused[index]}" if unused[index] else "was used"
            words = f"Frame {index + 1}{' on ' * bool(view.camera.name)}{view.camera.name} {use}."
            yield Picture.of(words, plot_fit(patch.counts, model), bool(unused[index]))


def _field_maps(outcome: Outcome) -> Iterator[Picture]:
    """The estimate's error counts too, so a bench that is aligned does not look perfect."""
    system, found = outcome.system, outcome.found
    if not (outcome.has_estimate and sees_field(system) and "end_estimate" in found):
        return
    for when, frame in (("start", "first"), ("end", "last")):
        mean, covariance = (found[f"{when}_{name}"].values for name in ("estimate", "covariance"))
        blur, warp = (figure := Figure(figsize=(7.6, 3.1))).subplots(1, 2)
        draw_field_maps(blur, warp, system, draws(system, mean, covariance, 40))
        yield Picture.of(f"What the misalignment adds to the design's image, at the {frame} frame.", figure)


def _spots(outcome: Outcome) -> Iterator[Picture]:
    for index, camera in enumerate(outcome.system.cameras):
        seen = [(number, step.patches[index]) for number, step in enumerate(outcome.steps, 1)]
        lit = [(f"frame {number}", patch) for number, patch in seen if patch]
        if lit and camera.is_meter:
            readings = [patch.counts[0, 0] if patch else np.nan for _, patch in seen]
            yield Picture.of("The meter's readings.", plot_power(np.array(readings)))
        elif lit:
            what = "frame" if sees_field(outcome.system) else "spot"
            words = f"The first and the last {what}{' on ' * bool(camera.name)}{camera.name}."
            yield Picture.of(words, plot_spots(camera, dict([lit[0], lit[-1]])))


def _estimates(outcome: Outcome) -> Iterator[Picture]:
    system, is_unused = outcome.system, np.array([bool(reason) for reason in outcome.unused])
    estimates, sigmas = np.array([(step.estimate, step.sigma) for step in outcome.steps]).transpose(1, 2, 0)
    for axis, is_tilt, estimate, sigma in zip(system.axes, system.is_tilt, estimates, sigmas, strict=True):
        yield Picture.of(axis, plot_estimate(estimate, sigma, is_unused, "degrees" if is_tilt else "mm"))
