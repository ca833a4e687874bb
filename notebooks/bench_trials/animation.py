"""One simulated alignment as an animated GIF."""

from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image

from alignlib.arrays import Array
from alignlib.method import Step
from alignlib.optics.system import System
from alignlib.plots.frames import reach_mm, show_on_sensor
from alignlib.plots.style import BLUE, VERMILION, label_log_plainly
from alignlib.runtime.files import PathLike
from alignlib.simulation import rms_error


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

    pictures, reach = [], reach_mm([step.patch for step in steps if step.patch is not None], system.camera)
    for count, step in enumerate(steps, 1):
        sensor.clear()
        if step.patch is not None:
            show_on_sensor(sensor, step.patch, system.camera, reach)
        for line, values in curves:
            line.set_data(frames[:count], values[:count])
        figure.suptitle(f"Simulated bench: frame {count} of {len(steps)}")
        pixels, size = FigureCanvasAgg(figure).print_to_buffer()
        pictures.append(Image.frombytes("RGBA", size, pixels).convert("RGB"))
        figure.set_layout_engine("none")  # so that the panels stand still
    plt.close(figure)
    milliseconds = [1000] * (len(steps) - 1) + [3000]
    pictures[0].save(path, "GIF", save_all=True, append_images=pictures[1:], duration=milliseconds, loop=0)
