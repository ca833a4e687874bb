from .bench import ACTUATOR_MM_PER_DEGREE as ACTUATOR_MM_PER_DEGREE
from .bench import flaw_spreads as flaw_spreads
from .drifting import DriftingBench as DriftingBench
from .flaw_sizes import preset as preset
from .trials import run_trials as run_trials
from .truth import TruthRecorder as TruthRecorder
from .truth import rms_error as rms_error
