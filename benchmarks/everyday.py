"""Align the six everyday jobs, and another system of each kind, on simulated lab benches.

Usage: python benchmarks/everyday.py [RUNS [SYSTEM ...]]
The targets: 90% called aligned, within 1.5 times the error that `alignlib check` predicts, in at most
6 frames for a beam walk, 8 for an expander or a collimator, and 14 for the others.
"""

import sys
from pathlib import Path

import _paths  # noqa: F401
import numpy as np
from _usage import machine
from bench_trials.summaries import job_table

import alignlib
from alignlib.simulation import run_trials

FIRST_SEED = 2000  # past those used in tuning
OTHERS = sorted(Path(__file__).with_name("other_jobs").glob("*.toml"))

if __name__ == "__main__":
    print(machine())
    runs = int(sys.argv[1]) if sys.argv[1:] else 50
    for name in sys.argv[2:] or [*(path.stem for path in OTHERS), *OTHERS]:
        system = alignlib.load_system(name)
        trials = run_trials(system, range(FIRST_SEED, FIRST_SEED + runs), flaws="lab")
        called, frames = trials["status"] == "aligned", trials["frames"].values
        print(
            f"\n{'another ' * (name in OTHERS)}{system.name}: {int(called.sum())} of {runs} called aligned, "
            f"{int((called & ~trials['within']).sum())} wrongly; "
            f"frames {np.median(frames):g} (median), {frames.max()} (most)"
        )
        print(job_table(system, trials).to_string(float_format="{:.3g}".format), flush=True)
