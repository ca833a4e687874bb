"""How the lab bench's result depends on the self-calibrating method's chosen constants, one at a time.

Usage: python benchmarks/sensitivity.py [BENCHES]
"""

import sys
from functools import partial
from unittest.mock import patch

import pandas as pd
from _usage import machine

import alignlib
from alignlib.simulation import rms_error, run_trials
from alignlib.study import rates

FIRST_SEED = 1000  # clear of the benches that the tests and notebooks use, and of those used in tuning
SYSTEM = alignlib.load_system("two_lens")
OTHER_VALUES = {
    "estimation.stopping.COST_OF_A_MISS": (20, 250),
    "estimation.empirical_bayes.CAUTION": (0.5, 0.95),
    "control.homing._SPOILT": (1, 9),
    "control.policy._SWING": (0.2, 0.8),
}


def align_with(constant, value, *arguments, **options):
    with patch(f"alignlib.{constant}", value):
        return alignlib.align(*arguments, **options)


def score(method, seeds):
    runs = run_trials(SYSTEM, seeds, method, "lab")
    return rates.outcomes(runs) | rates.median("shift (µm)", rms_error(runs["state"])["shift_um"])


if __name__ == "__main__":
    print(machine())
    seeds = range(FIRST_SEED, FIRST_SEED + (int(sys.argv[1]) if sys.argv[1:] else 20))
    rows = {"as shipped": score("active", seeds)}
    for constant, values in OTHER_VALUES.items():
        rows |= {f"{constant} = {each}": score(partial(align_with, constant, each), seeds) for each in values}
    print(rates.with_intervals(pd.DataFrame.from_dict(rows, "index")).to_string())
