"""The paper's system on simulated lab benches, which several benchmarks score in the same way."""

import _paths  # noqa: F401
from bench_trials import summaries

import alignlib
from alignlib.simulation import rms_error, run_trials

FIRST_SEED = 1000  # clear of the benches that the tests and notebooks use, and of those used in tuning
SYSTEM = alignlib.load_system("two_lens")


def score(seeds, flaws="lab", **options):
    """How the runs ended and the shift that they left, with intervals. `options` are for `run_trials`."""
    runs = run_trials(SYSTEM, seeds, flaws=flaws, **options)
    return summaries.outcomes(runs) | summaries.median("shift (µm)", rms_error(runs["state"])["shift_um"])
