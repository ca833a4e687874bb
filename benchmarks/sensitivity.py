"""How the lab bench's result depends on the self-calibrating method's chosen constants, one at a time.

Usage: python benchmarks/sensitivity.py [BENCHES]
"""

import sys
from functools import partial
from unittest.mock import patch

import pandas as pd
from _lab import FIRST_SEED, score
from _usage import machine

import alignlib
from alignlib.estimation import unknowns
from alignlib.study import rates

OTHER_VALUES = {
    "estimation.stopping.COST_OF_A_MISS": (20, 250),
    "estimation.empirical_bayes.CAUTION": (0.5, 0.95),
    "control.policies._SPOILT": (1, 9),
    "control.policies._MARGIN": (1, 2.5),
    "control.camera_run._SWING": (0.2, 0.8),
    "control.camera_run._LEAST_PROBE": (0.05, 0.3),
    "estimation.probes._CANDIDATES": (4, 32),
    "estimation.model_errors._NEGLIGIBLE": (0.03, 1),
    "estimation.faults._UNUSUAL": (1.7, 3),
    "estimation.faults._RARITY": (10, 24),
    "sensors.laser.blemishes._WITH_SHAPE": (0.3, 1.2),
    "sensors.fringes._TRUST": (0.03, 0.3),
}


def align_with(constant, value, *arguments, **options):
    unknowns._own_terms.cache_clear()  # a term keeps the constants that it was built with
    with patch(f"alignlib.{constant}", value):
        return alignlib.align(*arguments, **options)


if __name__ == "__main__":
    print(machine())
    seeds = range(FIRST_SEED, FIRST_SEED + (int(sys.argv[1]) if sys.argv[1:] else 20))
    rows = {"as shipped": score(seeds)}
    for constant, values in OTHER_VALUES.items():
        rows |= {
            f"{constant} = {each}": score(seeds, method=partial(align_with, constant, each))
            for each in values
        }
    print(rates.with_intervals(pd.DataFrame.from_dict(rows, "index")).to_string())
