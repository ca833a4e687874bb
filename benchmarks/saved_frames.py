"""Estimate from frames at readings that nobody optimized, on simulated lab benches and telescopes.

Usage: python benchmarks/saved_frames.py [RUNS [FIRST_SEED [TELESCOPE]]]
The targets: 95% intervals that cover 90 to 99%, and from 12 frames of the paper's lenses a correction that
leaves a median of 50 µm and 0.15°.
"""

import sys
from collections import Counter
from functools import partial

import _paths  # noqa: F401
import numpy as np
from _usage import machine
from bench_trials.summaries import job_table

import alignlib
from alignlib.optics.job import job_errors
from alignlib.runtime.parallel import map_chunks
from alignlib.simulation import run_trials


def trial(system, count, seed):
    """Random readings, or for a star a frame at each end of the focus."""
    bench, rng = alignlib.VirtualBench(system, "lab", seed), np.random.default_rng(seed)
    readings = rng.uniform(-1, 1, (count, len(system.axes))) * system.half_ranges
    if system.sees_star:
        readings = np.outer([1, -1], system.half_ranges * system.is_focus)
    frames = []
    for move in np.diff(readings, axis=0, prepend=0 * readings[:1]):
        bench.move(move)
        frames.append(bench.capture())
    found = alignlib.estimate(system, frames, readings)
    surprise = (found["estimate"].values[-1] - bench.state) / found["sigma"].values[-1]
    bench.move(np.nan_to_num(found["correction"].values))  # a run that gives no correction counts too
    return found.attrs["status"], surprise, bench.state


def report(system, count, seeds):
    statuses, surprises, left = zip(*map_chunks(partial(trial, system, count), seeds), strict=True)
    is_covered, left = np.abs(surprises) < 1.96, np.array(left)
    print(f"\n{system.name}, {count} frames: {dict(Counter(statuses))}")
    print(f"  95% intervals cover {is_covered.mean():.1%}; by axis {is_covered.mean(axis=0).round(2)}")
    for unit, scale, chosen in (("µm", 1000, ~system.is_tilt), ("°", 1, system.is_tilt)):
        if chosen.any():
            print(
                f"  median left: {scale * np.median(np.sqrt((left[:, chosen] ** 2).mean(axis=1))):.2g} {unit}"
            )
    print(f"  median wavefront left: {np.median(job_errors(system, left)['wavefront (waves)']):.2g} waves")


if __name__ == "__main__":
    print(machine())
    runs, first, name = [*sys.argv[1:], *["100", "2000", "observatory"][len(sys.argv) - 1 :]]
    seeds, telescope = range(int(first), int(first) + int(runs)), alignlib.load_system(name)
    report(telescope, 2, seeds)
    loops = run_trials(telescope, seeds[::2], flaws="lab")
    print(f"\nIn closed loop: {dict(Counter(loops['status'].values.tolist()))}")
    print(
        f"  {int(loops['within'].sum())} within tolerance, median {float(loops['frames'].median()):g} frames"
    )
    print(job_table(telescope, loops))
    report(alignlib.load_system("two_lens"), 12, seeds)
