"""What the notebooks need around the science: their folder, runner, validation and plots."""

from alignlib.study.coma import linear_terms
from alignlib.study.frame_source import open_experiment
from alignlib.study.replays import recorded_run
from alignlib.study.tolerance import Tolerance
from alignlib.study.workspace import open_study, published_table

__all__ = ["Tolerance", "linear_terms", "open_experiment", "open_study", "published_table", "recorded_run"]
