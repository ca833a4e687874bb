"""Align lab benches that each have one more flaw, beyond those of an ordinary lab.

The method was developed on the first thirteen kinds, and the other five were held out. The targets: no kind
gives over 3 false verdicts in 100 runs, and all together give at most 1%.
"""

import argparse
from dataclasses import replace
from functools import partial
from pathlib import Path

import _odd_benches
import _paths  # noqa: F401
import cloudpickle
import numpy as np
import pandas as pd
from _real_beams import RealBeam, frames_in
from _usage import machine
from bench_trials import summaries

import alignlib
from alignlib.runtime import map_chunks
from alignlib.simulation.scoring import is_truly_aligned
from alignlib.study import rates

PAPER = alignlib.load_system("two_lens")
SYSTEM = PAPER.with_cameras(
    replace(PAPER.camera, shape=(1024, 1024))
)  # the spot stays there, and it is quick
KINDS = {
    "developed": ["Ghost", "LooseMount", "NonlinearSensor", "PeriodicScrew", "GrazedBeam", "RealBeam"]
    + ["StrayLight", "Creep", "UnevenSteps", "Vibration", "WarmUp", "SecondMode", "Shading"],
    "held out": ["ReadoutSmear", "Flicker", "BentLever", "StickSlip", "TurnedCamera"],
}


def trial(make, seed):
    bench = make(SYSTEM, seed)
    run = alignlib.align(bench, SYSTEM, seed=seed)
    estimate = run["estimate"][-1] + run["left_at"] - run["moved"].sum("frame")  # a fault ends with a move
    errors = np.abs(estimate.values - bench.state) / run["sigma"].values[-1]
    return {
        "status": run.attrs["status"],
        "within": is_truly_aligned(SYSTEM, bench.state, bench.flaws),
        "frames": run.sizes["frame"],
        "shift": 1000 * np.sqrt((bench.state[~SYSTEM.is_tilt] ** 2).mean()),
        "covered": (errors < 1.96).mean(),
        "worst": errors.max(),
    }


def scored(runs):
    is_called = (runs["status"] == "aligned").to_numpy()
    return (
        {"runs": len(runs), "median frames": runs["frames"].median()}
        | rates.rate("called aligned", is_called)
        | rates.rate("falsely aligned", is_called & ~runs["within"].to_numpy())
        | {"covered (%)": 100 * runs["covered"].mean(), "worst error (σ)": runs["worst"].max()}
        | summaries.median("shift (µm)", runs["shift"].to_numpy())
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--benches", type=int, default=100, help="of each kind")
    parser.add_argument("--first-seed", type=int, default=10_000, help="lower ones were used in tuning")
    parser.add_argument("--only", nargs="*", choices=KINDS, default=KINDS)
    parser.add_argument("--beams", type=Path, help="a folder of frames of real lasers, for the kind RealBeam")
    args = parser.parse_args()
    cloudpickle.register_pickle_by_value(_odd_benches)  # for the workers of a cluster
    makers = vars(_odd_benches) | (
        {"RealBeam": partial(RealBeam, frames_in(args.beams))} if args.beams else {}
    )
    print(machine())
    for half in args.only:
        runs = {}
        for number, kind in enumerate(filter(makers.get, KINDS[half])):  # no two kinds share a bench
            first = args.first_seed + number * max(args.benches, 100)  # fewer benches are the first of those
            seeds = range(first, first + args.benches)
            runs[kind] = pd.DataFrame(map_chunks(partial(trial, makers[kind]), seeds))
            is_false = (runs[kind]["status"] == "aligned") & ~runs[kind]["within"]
            print(kind, runs[kind]["status"].value_counts().to_dict(), f"{is_false.sum()} false", flush=True)
        runs[half] = pd.concat(runs.values())
        table = pd.DataFrame.from_dict({name: scored(each) for name, each in runs.items()}, "index")
        print(rates.with_intervals(table).to_string(), flush=True)
