"""The one look of every figure and table."""

from typing import Any

import matplotlib.style
import pandas as pd
from matplotlib.axis import Axis
from matplotlib.rcsetup import cycler
from matplotlib.ticker import LogLocator

# Okabe and Ito's palette, which survives the common kinds of colour blindness.
BLUE, VERMILION, GREEN, ORANGE = "#0072B2", "#D55E00", "#009E73", "#E69F00"
PURPLE, SKY, GREY = "#CC79A7", "#56B4E9", "#666666"

# Keyword arguments of `plot`, so that a series looks the same in every notebook, and in black and white.
SERIES: dict[str, dict[str, Any]] = {
    "iekf": {"color": BLUE, "marker": "D", "label": "IEKF"},
    "ukf": {"color": VERMILION, "marker": "o", "label": "UKF"},
    "active": {"color": GREEN, "marker": "s", "label": "Self-calibrating"},
    "bias_filter": {"color": ORANGE, "marker": "v", "label": "IEKF with bias states"},
    "model_free": {"color": PURPLE, "marker": "^", "label": "Model-free"},
    "published": {"color": GREY, "linestyle": "--", "label": "Published"},
}


def use_style() -> None:
    """Apply the style to all later figures and tables."""
    style_figures()
    # Tables print whole, so that validation sees every number, and to figures that every processor shares.
    display = pd.options.display
    display.float_format = "{:.3g}".format
    display.width = 160
    display.max_rows = 200
    display.max_columns = 50
    display.max_colwidth = 200


def style_figures() -> None:
    colors = cycler(color=[BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, GREY, "black"])
    matplotlib.style.use(["alignlib.plots.figures", {"axes.prop_cycle": colors}])


def label_log_plainly(axis: Axis, steps: tuple[int, ...] = (1, 3)) -> None:
    """Label a logarithmic axis with plain numbers, at `steps` in each decade."""
    axis.set_major_locator(LogLocator(subs=steps))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter("")
