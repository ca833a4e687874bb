"""All that the notebooks draw with."""

# ruff: noqa: F401
from alignlib.plots.arrows import draw_axes
from alignlib.plots.frames import draw_spots, plot_residuals, reach_mm, show_on_sensor
from alignlib.plots.layout import draw_layout
from alignlib.plots.style import GREY, SERIES, label_log_plainly, use_style
from alignlib.study.plots.diagrams import draw_bench, draw_control_loop
from alignlib.study.plots.filters import filter_panels, plot_filters, plot_tuning, step_panels, two_figures
