from . import plots as plots
from . import rates as rates
from . import scorecard as scorecard
from .coma import linear_terms as linear_terms
from .experiment import open_experiment as open_experiment
from .tolerance import Tolerance as Tolerance
from .workspace import open_study as open_study
from .workspace import published_table as published_table
