"""The computing that an alignment and an estimate take, on one thread, beside another copy of alignlib.

Usage: python benchmarks/cost.py [--frames] [OTHER_CHECKOUT]
The target: sixty saved frames cost at most 12 times what six do. Rendering the frames is not counted there.
The cases of one frame count everything, from building the virtual bench on. `--frames` runs only those.
"""

import itertools
import json
import os
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import alignlib

FIRST_SEED, BENCHES, LONG_RUNS = 1000, 24, 4
MODEL = Path(alignlib.__file__).parents[1] / "data/model.nc"  # each copy reads its own


class Unclocked:
    """A bench that keeps count of its own time."""

    def __init__(self, bench):
        self.bench, self.move, self.seconds = bench, bench.move, 0.0

    def capture(self):
        start, frame = time.process_time(), self.bench.capture()
        self.seconds += time.process_time() - start
        return frame


def lab_bench(system, seed):
    bench, start = Unclocked(alignlib.VirtualBench(system, "lab", seed)), time.process_time()
    alignlib.align(bench, system)
    return time.process_time() - start - bench.seconds


def saved_frames(count, system, seed):
    bench, frames = alignlib.VirtualBench(system, "lab", seed), []
    readings = np.random.default_rng(seed).uniform(-1, 1, (count, 8)) * system.half_ranges
    for move in np.diff(readings, axis=0, prepend=0 * readings[:1]):
        bench.move(move)
        frames.append(bench.capture())
    start = time.process_time()
    alignlib.estimate(system, frames, readings)
    return time.process_time() - start


def one_frame(method, flaws, system, seed):
    model, start = alignlib.load_model(MODEL) if method == "ukf" else system, time.process_time()
    run = alignlib.align(alignlib.VirtualBench(system, flaws, seed), model, method)
    return (time.process_time() - start) / run.sizes["frame"]


FRAME_CASES = {
    "a UKF frame, careful": partial(one_frame, "ukf", "careful"),
    "a UKF frame, lab": partial(one_frame, "ukf", "lab"),
    "a self-calibrating frame": partial(one_frame, "active", "lab"),
}
CASES = FRAME_CASES | {
    "a lab bench": lab_bench,
    "6 frames": partial(saved_frames, 6),
    "60 frames": partial(saved_frames, 60),
}


def serve():
    """Time each case that is asked for, with whichever alignlib is first on the path."""
    system = alignlib.load_system("two_lens")
    for warming_up in (*FRAME_CASES.values(), CASES["6 frames"]):
        warming_up(system, 0)
    print("ready", flush=True)
    for line in sys.stdin:
        case, seed = json.loads(line)
        print(CASES[case](system, seed), flush=True)


def server_in(checkout):
    environment = os.environ | {"PYTHONPATH": str(Path(checkout).resolve()), "OPENBLAS_NUM_THREADS": "1"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    server = subprocess.Popen([sys.executable, __file__, "--serve"], env=environment, **pipes)
    server.stdout.readline()
    return server


def main(checkouts, cases):
    """The copies and the cases take turns, so that a machine whose speed wanders treats them alike."""
    servers, seconds = [server_in(checkout) for checkout in checkouts], {case: [] for case in cases}
    for number, case in itertools.product(range(BENCHES), cases):
        if case != "60 frames" or number % (BENCHES // LONG_RUNS) == 0:
            seconds[case].append([])
            for server in servers:
                print(json.dumps([case, FIRST_SEED + number]), file=server.stdin, flush=True)
                seconds[case][-1].append(float(server.stdout.readline()))
    means = pd.DataFrame({case: np.mean(each, axis=0) for case, each in seconds.items()}, checkouts)
    print((1000 * means).to_string(float_format="{:.1f} ms".format))
    if "60 frames" in cases:
        few, many = (np.array(seconds[case])[:, 0] for case in ("6 frames", "60 frames"))
        print("On the same benches, 60 frames over 6:", (many / few[:: BENCHES // LONG_RUNS]).round(1))
    print("The first copy's time over the last's:", (means.iloc[0] / means.iloc[-1]).round(2).to_dict())


if __name__ == "__main__":
    others = [argument for argument in sys.argv[1:] if not argument.startswith("--")]
    if "--serve" in sys.argv:
        serve()
    else:
        main([Path(__file__).parents[1], *others], FRAME_CASES if "--frames" in sys.argv else CASES)
