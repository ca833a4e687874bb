"""Couple a fiber from 40% of the best, on simulated benches that each have one mistake in their setup.

No option is set. The targets, in 50 runs a kind: none is called aligned below 85%, and at least 48 end no
worse than they began, or back at their start.
"""

import argparse
from functools import partial

import _paths  # noqa: F401
import numpy as np
import pandas as pd
from _usage import machine
from bench_trials.faults import METER_MISTAKES, MistakenMeter
from bench_trials.fiber import FIBER_FLAWS, coupling_trial

import alignlib
from alignlib.runtime import map_chunks
from alignlib.study import rates

START = 0.4
NO_WORSE = 0.95 * START  # the errors of the moves alone change the coupling by this much
STEPPERS = {"step_asymmetry": 0.2, "dead_zone": 0.05}


def trial(mistake, seed):
    is_back = []

    def method(bench, system, seed):
        run = alignlib.align(MistakenMeter(bench, mistake, len(system.axes), seed), system, seed=seed)
        is_back.append(np.allclose(run["left_at"], 0) and mistake != "steppers")  # their count is no place
        return run

    flaws = FIBER_FLAWS | (STEPPERS if mistake == "steppers" else {})
    run = coupling_trial(alignlib.load_system("fiber_coupler"), START, flaws, method, seed)
    return run | {"is_back": is_back[0]}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--benches", type=int, default=50, help="of each kind")
    parser.add_argument("--first-seed", type=int, default=4000, help="lower ones were used in tuning")
    parser.add_argument("--only", nargs="*", default=["steppers", *METER_MISTAKES])
    args = parser.parse_args()
    print(machine())
    rows = {}
    for mistake in args.only:
        seeds = range(args.first_seed, args.first_seed + args.benches)
        runs = pd.DataFrame(map_chunks(partial(trial, mistake), seeds))
        is_called = runs["status"] == "aligned"
        rows[mistake] = (
            {"readings": runs["readings"].median(), "coupling (%)": 100 * runs["share"].median()}
            | rates.rate("called aligned", is_called)
            | {"least so called (%)": 100 * runs["share"][is_called].min()}
            | rates.rate("unharmed", (runs["share"] >= NO_WORSE) | runs["is_back"])
            | {"least (%)": 100 * runs["share"].min()}
        )
        print(mistake, runs["status"].value_counts().to_dict(), flush=True)
    print(rates.with_intervals(pd.DataFrame.from_dict(rows, "index")).round(1).to_string())
