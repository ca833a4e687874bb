"""Align simulated rough benches of a system given only as a file, with no setting changed.

Usage: python benchmarks/other_systems.py [RUNS [SYSTEM ...]]
The default system is other_two_lens.toml, whose targets are a median of
20 µm and 0.07° in 12 frames. A shipped system should end within λ/20 in 95% of runs, with every
axis within a factor of 2 of what `alignlib check` predicts.
"""

import sys
from pathlib import Path

import _paths  # noqa: F401
import numpy as np
from _usage import machine
from bench_trials.summaries import summarize

import alignlib
from alignlib.estimation.observability import visibility
from alignlib.optics.field import GOOD_WAVES
from alignlib.optics.wavefront import wavefront_error
from alignlib.simulation.trials import run_trials


def report(name, runs):
    system = alignlib.load_system(name)
    print(f"\n{system.name}")
    trials = run_trials(system, range(runs))
    for quantity, value in summarize(trials).items():
        print(f"  {quantity}: {value:.3g}")
    states = trials["state"].values
    for label, flaws in (("the misalignment alone", None), ("with the flaws", trials["true_flaws"].values)):
        print(f"  within λ/20, {label}: {np.mean(wavefront_error(system, states, flaws) <= GOOD_WAVES):.1%}")
    ratio = np.sqrt((states**2).mean(axis=0)) / visibility(system).sigma
    print(f"  RMS error over predicted, by axis: {ratio.min():.2f} to {ratio.max():.2f}")


if __name__ == "__main__":
    print(machine())
    for name in sys.argv[2:] or [Path(__file__).with_name("other_two_lens.toml")]:
        report(name, int(sys.argv[1]) if sys.argv[1:] else 200)
