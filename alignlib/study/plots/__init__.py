"""All that the notebooks draw with: the pictures of `alignlib.plots`, and the study's own, on first use."""

# ruff: noqa: F401
import lazy_loader

from alignlib.plots.arrows import draw_axes
from alignlib.plots.frames import draw_spots, plot_residuals, reach_mm, show_on_sensor
from alignlib.plots.layout import draw_layout
from alignlib.plots.style import GREY, SERIES, label_log_plainly, use_style

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
