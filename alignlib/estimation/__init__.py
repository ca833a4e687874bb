"""The self-calibrating estimator: its posterior, its forecasts and its verdicts."""

from alignlib.estimation.history import History
from alignlib.estimation.observability import visibility, visible_part
from alignlib.estimation.probes import ProbeForecast
from alignlib.estimation.problem import Problem
from alignlib.estimation.smoother import fitted
from alignlib.estimation.stopping import is_worth_a_stop
from alignlib.estimation.unknowns import BenchModel

__all__ = [
    "BenchModel",
    "History",
    "ProbeForecast",
    "Problem",
    "fitted",
    "is_worth_a_stop",
    "visibility",
    "visible_part",
]
