from .history import History as History
from .observability import visibility as visibility
from .observability import visible_part as visible_part
from .probes import ProbeForecast as ProbeForecast
from .problem import Problem as Problem
from .smoother import fitted as fitted
from .stopping import is_worth_a_stop as is_worth_a_stop
from .unknowns import BenchModel as BenchModel
