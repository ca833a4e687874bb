"""Kill `alignlib align` outright at random moments, and resume each run to alignment.

The bench is simulated: eight emulated Thorlabs controllers and an Alpaca camera, before rough optics.
Usage: python benchmarks/killed_runs.py [RUNS]
"""

import math
import os
import sys
import tempfile
from pathlib import Path

import numpy as np

import alignlib

ROOT = Path(__file__).parents[1]
MODEL = ROOT / "data" / "model.nc"
sys.path.insert(0, str(ROOT / "tests" / "bench"))
os.environ["no_proxy"] = "127.0.0.1"

from kill_trial import kill_and_resume  # noqa: E402


def main(runs: int = 20) -> int:
    system, failures = alignlib.load_model(MODEL).system, 0
    with tempfile.TemporaryDirectory() as scratch:

        def trial(seed, kill_s):
            clock = [0.0]
            (folder := Path(scratch, str(seed))).mkdir()

            def is_time(seconds, _):
                clock[0] = seconds
                return seconds > kill_s

            return kill_and_resume(MODEL, system, folder, seed, is_time), clock[0]

        whole_s = trial(runs, math.inf)[1]
        for seed, fraction in enumerate(np.random.default_rng(0).uniform(0, 0.9, runs)):
            try:
                killed = trial(seed, fraction * whole_s)[0]
                last = killed.events[-1]["event"] if killed.events else "header"
                outcome = f"{len(killed.steps)} steps kept, last event {last}; resumed to alignment"
            except (AssertionError, alignlib.AlignError) as error:
                outcome, failures = f"FAILED {error!r}", failures + 1
            print(f"killed at {fraction * whole_s:4.1f} s of {whole_s:.1f}: {outcome}", flush=True)
    print(f"{runs - failures} of {runs} killed runs kept every step and aligned without repeating a move")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
