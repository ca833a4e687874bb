"""The self-calibrating method on simulated benches: accuracy, range, coverage, faults and step time."""

import argparse
import time
from collections import Counter
from functools import partial
from pathlib import Path

import _paths  # noqa: F401
import numpy as np
import pandas as pd
import xarray as xr
from _lab import FIRST_SEED, SYSTEM
from _real_beams import RealBeam, frames_in
from _usage import machine
from bench_trials.faults import FAULTS, BrokenBench
from bench_trials.setups import after_a_knock, from_afar, with_fault
from bench_trials.summaries import summarize
from threadpoolctl import threadpool_limits

import alignlib
from alignlib.runtime.parallel import map_chunks
from alignlib.simulation.scoring import is_truly_aligned
from alignlib.simulation.trials import run_trials

CASES = {
    "lab": {"flaws": "lab"},
    "16 exposures": {"flaws": "lab", "exposures": 16},
    "knocked": {"flaws": "lab", "method": after_a_knock},
    "coma": {"flaws": {"roughness": 1, "coma_rad": 0.2}},
    "all orders": {"flaws": {"roughness": 1, "phase_rad": 0.3}},
    "rough": {},
    "harsh": {"flaws": "harsh"},
    "±1 mm, ±3°": {"method": from_afar, "start_range": 4 * [1] + 4 * [3]},
    "±2 mm, ±3°": {"method": from_afar, "start_range": 4 * [2] + 4 * [3]},
}
BROKEN = {"broken": ("rough", 0), "broken in mid-run": ("lab", 4)}  # the flaws, and the sound frames


def accuracy(trials):
    covered = abs(trials["estimate"] - trials["state"]) <= 1.96 * trials["sigma"]
    return summarize(trials) | {
        "coverage of 95% intervals (%)": 100 * float(covered.mean()),
        "the same, shifts alone (%)": 100 * float(covered[:, ~SYSTEM.is_tilt].mean()),
    }


def diagnoses(fault, seeds, flaws, after):
    """Each axis, or each way to flip, takes a turn."""
    batches, named = [], 0
    for axis, name in enumerate(SYSTEM.axes):
        share = seeds[axis : max(len(seeds) // len(FAULTS), 8) : 8]
        broken = partial(BrokenBench, fault=fault, axis=axis, after=after)
        batches.append(run_trials(SYSTEM, share, with_fault, flaws, fault=broken))
        expected = f"{fault} {name}" if fault.endswith("axis") else fault.replace("dead laser", "no spot")
        named += int((batches[-1]["status"] == expected).sum())
    trials = xr.concat([batch.isel(frame=[0]) for batch in batches], "run")
    summary = summarize(trials)
    return {"named rightly": named} | {
        key: summary[key] for key in ("runs", "called aligned", "wrongly so", "median frames")
    }


def with_real_beam(path, seed):
    bench = RealBeam([path], SYSTEM, seed)
    run = alignlib.align(bench, SYSTEM, seed=seed)
    shift_um = 1000 * np.sqrt((bench.state[~SYSTEM.is_tilt] ** 2).mean())
    return (
        run.attrs["status"],
        is_truly_aligned(SYSTEM, bench.state, bench.flaws),
        run.sizes["frame"],
        shift_um,
    )


def real_beams(folder, seeds):
    paths, rows = frames_in(folder), []
    for number, path in enumerate(paths):
        results = map_chunks(partial(with_real_beam, path), seeds[number :: len(paths)])
        rows += [(path.name, *result) for result in results]
    runs = pd.DataFrame(rows, columns=["beam", "status", "within", "frames", "shift (µm)"])
    runs["called"] = runs["status"] == "aligned"
    runs["wrongly so"] = runs["called"] & ~runs["within"]
    totals = {
        "status": "size",
        "called": "sum",
        "wrongly so": "sum",
        "frames": "median",
        "shift (µm)": "median",
    }
    print(Counter(runs["status"]))
    return (
        pd.concat([runs, runs.assign(beam="all")])
        .groupby("beam")
        .agg(totals)
        .rename(columns={"status": "runs"})
    )


class Stopwatch:
    """Times what happens between a frame and the bench's next order."""

    def __init__(self, bench, seconds):
        self.bench, self.seconds, self.since = bench, seconds, None

    def stop(self):
        if self.since is not None:
            self.seconds.append(time.perf_counter() - self.since)
        self.since = None

    def move(self, delta):
        self.stop()
        self.bench.move(delta)

    def capture(self):
        self.stop()
        frame = self.bench.capture()
        self.since = time.perf_counter()
        return frame


def step_seconds(seeds, wrap=lambda bench: bench):
    seconds = []
    for seed in seeds:
        watch = Stopwatch(wrap(alignlib.VirtualBench(SYSTEM, "lab", seed)), seconds)
        alignlib.align(watch, SYSTEM, seed=seed)
        watch.stop()
    return f"median {np.median(seconds):.2f} s, longest {max(seconds):.2f} s of {len(seconds)}"


def show(table):
    print(table.to_string(float_format="{:.3g}".format), flush=True)


if __name__ == "__main__":
    parts = ["time", *CASES, *BROKEN]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--benches", type=int, default=100, help="for each case, and for all faults together")
    parser.add_argument("--only", nargs="*", choices=parts, default=parts)
    parser.add_argument("--beams", type=Path, help="a folder of frames of real lasers, to lay on the spot")
    args = parser.parse_args()
    seeds = range(FIRST_SEED, FIRST_SEED + args.benches)
    print(machine())
    if "time" in args.only:
        with threadpool_limits(1):
            print("A step on the lab bench:", step_seconds(seeds[:20]))
            stuck = partial(BrokenBench, fault="stuck axis", axis=6)
            print("A step with a stuck axis:", step_seconds(seeds[:5], stuck))
    cases = {name: case for name, case in CASES.items() if name in args.only}
    show(pd.DataFrame({name: accuracy(run_trials(SYSTEM, seeds, **case)) for name, case in cases.items()}))
    for name in filter(BROKEN.get, args.only):
        print(name)
        show(pd.DataFrame({fault: diagnoses(fault, seeds, *BROKEN[name]) for fault in FAULTS}))
    if args.beams:
        show(real_beams(args.beams, seeds))
