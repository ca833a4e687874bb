"""The paper's system on simulated lab benches, which several benchmarks score in the same way."""

import alignlib
from alignlib.simulation import rms_error, run_trials
from alignlib.study import rates

FIRST_SEED = 1000  # clear of the benches that the tests and notebooks use, and of those used in tuning
SYSTEM = alignlib.load_system("two_lens")


def score(seeds, flaws="lab", **options):
    """How the runs ended and the shift that they left, with intervals. `options` are for `run_trials`."""
    runs = run_trials(SYSTEM, seeds, flaws=flaws, **options)
    return rates.outcomes(runs) | rates.median("shift (µm)", rms_error(runs["state"])["shift_um"])
