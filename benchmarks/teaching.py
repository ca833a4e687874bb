"""Taught benches with a laser and with an LED, and what learning costs. All are simulated lab benches.

The targets: after 200 frames of teaching, a median of 40 µm and 0.12° in 30 frames, 95% intervals that cover
90%, and at most 2% falsely aligned. Learning from 200 whole frames takes under 20 s and 1 GB.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import _paths  # noqa: F401
import numpy as np
import pandas as pd
import tifffile
from _usage import machine, measure
from bench_trials import summaries
from bench_trials.taught import LedBench, taught_trials

import alignlib
from alignlib.simulation import rms_error
from alignlib.study import rates

FIRST_SEED = 20_000  # the method was developed on seeds 7000 to 7020

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--benches", type=int, default=50, help="of each kind")
parser.add_argument("--frames", type=int, nargs="*", default=[200], help="the numbers to time learning from")
args = parser.parse_args()
system, rows = alignlib.load_system("two_lens"), {}

for number, (source, kind) in enumerate({"laser": alignlib.VirtualBench, "LED": LedBench}.items()):
    if not args.benches:
        break
    first = FIRST_SEED + 1000 * number
    trials = taught_trials(system, range(first, first + args.benches), kind)
    left, put_back = rms_error(trials["state"]), rms_error(trials["put_back"]).median()
    covered = (abs(trials["estimate"] - trials["state"]) < 1.96 * trials["sigma"]).mean("axis").values
    margin = (
        1.96 * covered.std(ddof=1) / len(covered) ** 0.5
    )  # over benches, since a bench's axes go together
    rows[source] = (
        summaries.outcomes(trials)
        | {"most frames": float(trials["frames"].max())}
        | summaries.median("shift (µm)", left["shift_um"])
        | summaries.median("tilt (°)", left["tilt_deg"])
        | rates.interval_columns(
            "covered (%)", *100 * (covered.mean() + np.array([0, -margin, margin])).clip(0, 1)
        )
        | {f"after teaching, {name}": float(value) for name, value in put_back.items()}
    )
    print(source, trials["status"].to_series().value_counts().to_dict(), flush=True)
print(rates.with_intervals(pd.DataFrame(rows).T).T.to_string())

print(machine())
for count in args.frames:
    with tempfile.TemporaryDirectory() as folder:
        bench = alignlib.VirtualBench(system, "lab", FIRST_SEED, start=0 * system.half_ranges)
        readings = (
            np.random.default_rng(0).uniform(-0.75, 0.75, (count, len(system.axes))) * system.half_ranges
        )
        readings[0] = 0
        table = pd.DataFrame(
            readings, pd.Index([f"{row}.tif" for row in range(count)], name="file"), system.axes
        )
        for name, move in zip(table.index, np.diff(readings, axis=0, prepend=0), strict=True):
            bench.move(move)
            tifffile.imwrite(Path(folder, name), bench.capture())
        table.to_csv(Path(folder, "positions.csv"))
        seconds, peak = measure([sys.executable, "-m", "alignlib", "learn", "positions.csv"], cwd=folder)
    print(f"alignlib learn, {count} TIFF frames of {system.camera.shape}: {seconds:.1f} s, {peak:.2f} GB")
