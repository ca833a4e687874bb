"""Couple a fiber on simulated benches, from 40% of the best and from darkness.

The targets: a median of 95% in 14 readings or fewer from 40%, and in 40 from darkness. At least 90 runs of
100 end aligned, and none is called so below 85%. With 7% of noise, the number of readings is free.
"""

import argparse
from dataclasses import replace
from functools import partial

import _paths  # noqa: F401
import pandas as pd
from _usage import machine
from bench_trials import summaries
from bench_trials.fiber import FIBER_FLAWS, coupling_trial

import alignlib
from alignlib.optics.coupling import peak_of
from alignlib.runtime import map_chunks
from alignlib.study import rates

SLIP = 1 / 15  # the error of a move, in the least width of the peak along one axis
CASES = {
    "from 40%": ("fiber_coupler", 0.4, {}),
    "from darkness": ("fiber_coupler", None, {}),
    "from 40%, with 8 µm of backlash": ("fiber_coupler", 0.4, {"backlash_mm": 0.008}),
    "from 40%, with 7% of noise": ("fiber_coupler", 0.4, {"power_noise": 0.07}),
    "from 40%, with slipping stages": ("fiber_coupler", 0.4, {}),
    "a spatial filter, from 40%": ("spatial_filter", 0.4, {}),
    "a spatial filter, from darkness": ("spatial_filter", None, {}),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--benches", type=int, default=100, help="for each case")
    parser.add_argument("--first-seed", type=int, default=4000, help="lower ones were used in tuning")
    parser.add_argument(
        "--only", type=int, nargs="*", default=range(len(CASES)), help="cases, counted from 0"
    )
    args = parser.parse_args()
    print(machine())
    rows = {}
    for case in (list(CASES)[number] for number in args.only):
        name, share, flaws = CASES[case]
        system = alignlib.load_system(name)
        if "slipping" in case:
            system = replace(system, tilt_noise_deg=SLIP * peak_of(system).axis_widths.min())
        trial = partial(coupling_trial, system, share, FIBER_FLAWS | flaws, alignlib.align)
        runs = pd.DataFrame(map_chunks(trial, range(args.first_seed, args.first_seed + args.benches)))
        is_called = runs["status"] == "aligned"
        rows[case] = (
            summaries.median("readings", runs["readings"])
            | {"coupling (%)": 100 * runs["share"].median()}
            | rates.rate("called aligned", is_called)
            | {"least so called (%)": 100 * runs["share"][is_called].min()}
        )
        print(case, runs["status"].value_counts().to_dict(), flush=True)
    print(rates.with_intervals(pd.DataFrame.from_dict(rows, "index")).round(1).to_string())
