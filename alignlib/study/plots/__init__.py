"""Figures, and the one style that they share."""

from alignlib.plots.arrows import draw_axes
from alignlib.plots.field import draw_field_maps
from alignlib.plots.frames import draw_spots, plot_residuals, reach_mm, show_on_sensor
from alignlib.plots.layout import draw_layout
from alignlib.plots.style import GREY, SERIES, label_log_plainly, use_style
from alignlib.study.plots.diagrams import draw_bench, draw_control_loop
from alignlib.study.plots.filters import filter_panels, plot_filters, plot_tuning, step_panels, two_figures

__all__ = [
    "GREY",
    "SERIES",
    "draw_axes",
    "draw_bench",
    "draw_control_loop",
    "draw_field_maps",
    "draw_layout",
    "draw_spots",
    "filter_panels",
    "label_log_plainly",
    "plot_filters",
    "plot_residuals",
    "plot_tuning",
    "reach_mm",
    "show_on_sensor",
    "step_panels",
    "two_figures",
    "use_style",
]
