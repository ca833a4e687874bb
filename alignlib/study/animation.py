"""One simulated alignment as an animated GIF."""

from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image

from alignlib.arrays import Array
from alignlib.control.method import Step
from alignlib.files import PathLike
from alignlib.optics.system import System
from alignlib.study.style import BLUE, GREY, VERMILION, label_log_plainly
from alignlib.study.trials import rms_error


def animate_run(system: System, steps: Sequence[Step], states: Array, path: PathLike) -> None:
    """Draw each step's spot, where it fell, and how well the true `states` (frames, axes) were known."""
    frames = np.arange(1, len(steps) + 1)
    truth = xr.DataArray(states, {"frame": frames, "axis": list(system.axes)})
    true, unknown = rms_error(truth), rms_error(truth - np.array([step.estimate for step in steps]))
    figure, (sensor, *panels) = plt.subplots(1, 3, figsize=(9.6, 3.3), dpi=90, width_ratios=(1, 1.15, 1.15))
    curves = []
    for panel, key, label in zip(panels, true, ("RMS shift (µm)", "RMS tilt (°)"), strict=True):
        for error, color, name in ((true, BLUE, "misalignment"), (unknown, VERMILION, "estimate's error")):
            (line,) = panel.semilogy(frames, error[key], "o-", color=color, label=name)
            curves.append((line, error[key].values))
        panel.set(xlabel="frame", ylabel=label, xticks=frames[:: 1 + len(steps) // 12])
        label_log_plainly(panel.yaxis)
    panels[0].legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, fontsize=8)

    pictures = []
    for count, step in enumerate(steps, 1):
        sensor.clear()
        _draw_spot(sensor, system, step)
        for line, values in curves:
            line.set_data(frames[:count], values[:count])
        figure.suptitle(f"Simulated rough bench: frame {count} of {len(steps)}")
        pixels, size = FigureCanvasAgg(figure).print_to_buffer()
        pictures.append(Image.frombytes("RGBA", size, pixels).convert("RGB"))
        figure.set_layout_engine("none")  # so that the panels stand still
    plt.close(figure)
    milliseconds = [1000] * (len(steps) - 1) + [3000]
    pictures[0].save(path, "GIF", save_all=True, append_images=pictures[1:], duration=milliseconds, loop=0)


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
