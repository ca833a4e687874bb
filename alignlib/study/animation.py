"""One simulated alignment as an animated GIF."""

from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.animation import PillowWriter
from matplotlib.axes import Axes

from alignlib.arrays import Array
from alignlib.control.method import Step
from alignlib.files import PathLike
from alignlib.optics.system import System
from alignlib.study.style import BLUE, GREY, VERMILION
from alignlib.study.trials import rms_error


def animate_run(system: System, steps: Sequence[Step], states: Array, path: PathLike) -> None:
    """Draw each step's spot, where it fell, and how well the true `states` (frames, axes) were known."""
    frames = np.arange(1, len(steps) + 1)
    truth = xr.DataArray(states, {"frame": frames, "axis": list(system.axes)})
    true, unknown = rms_error(truth), rms_error(truth - np.array([step.estimate for step in steps]))
    figure, panels = plt.subplots(1, 3, figsize=(9.6, 3.3), width_ratios=(1, 1.15, 1.15))
    writer = PillowWriter(fps=1)
    with writer.saving(figure, str(path), dpi=90):
        for count in [*range(1, len(steps)), *[len(steps)] * 3]:
            for panel in panels:
                panel.clear()
            _draw_spot(panels[0], system, steps[count - 1])
            for panel, key, label in zip(panels[1:], true, ("RMS shift (µm)", "RMS tilt (°)"), strict=True):
                for error, color, name in (
                    (true, BLUE, "misalignment"),
                    (unknown, VERMILION, "estimate's error"),
                ):
                    panel.semilogy(frames, error[key], alpha=0)  # keeps the limits still
                    panel.semilogy(frames[:count], error[key][:count], "o-", color=color, label=name)
                panel.set(xlabel="frame", ylabel=label, xticks=frames[:: 1 + len(steps) // 12])
            panels[1].legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, fontsize=8)
            figure.suptitle(f"Simulated rough bench: frame {count} of {len(steps)}")
            writer.grab_frame()
    plt.close(figure)


def _draw_spot(panel: Axes, system: System, step: Step) -> None:
    panel.set(xlabel="x on the sensor (mm)", ylabel="y (mm)")
    if step.patch is None:
        return
    first = (step.patch.origin - system.camera.axis_xy - 0.5) * system.camera.pixel_mm
    last = first + np.array(step.patch.counts.shape[::-1]) * system.camera.pixel_mm
    panel.imshow(step.patch.counts, extent=(first[0], last[0], first[1], last[1]))
    reach = 1.1 * (last - first).max()
    panel.set(xlim=(-reach, reach), ylim=(-reach, reach), facecolor=plt.get_cmap()(0))
    panel.axhline(0, color=GREY, linewidth=0.6)
    panel.axvline(0, color=GREY, linewidth=0.6)
