"""What an alignment is expected to leave, in the terms of the job."""

import numpy as np

from alignlib.estimation.observability import visibility
from alignlib.estimation.tolerance import draws
from alignlib.optics.field import sees_field
from alignlib.optics.flaws import ROUGH, flaw_vector
from alignlib.optics.job import job_errors, job_terms
from alignlib.optics.system import System

_DRAWS = 300


def job_forecast(system: System, bench: str = "lab") -> dict[str, float]:
    """The RMS of the job's terms after a run on a "lab" or a "rough" `bench`, with a beam's flaws."""
    seen, sizes = visibility(system, bench), flaw_vector(system, {} if sees_field(system) else ROUGH)
    flaws = sizes * np.random.default_rng(1).standard_normal((_DRAWS, len(sizes)))
    states = draws(system, 0.0, seen.covariance, _DRAWS)
    errors = job_errors(system, states, flaws, job_terms(system))
    return {term: float(np.sqrt(np.mean(values**2))) for term, values in errors.items()}
