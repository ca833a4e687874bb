from .diagrams import draw_bench as draw_bench
from .diagrams import draw_control_loop as draw_control_loop
from .filters import filter_looks as filter_looks
from .filters import filter_panels as filter_panels
from .filters import plot_filters as plot_filters
from .filters import plot_tuning as plot_tuning
from .filters import step_panels as step_panels
from .filters import two_figures as two_figures
