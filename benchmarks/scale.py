"""Time and peak memory of rendering, measuring and fitting ten times as many random states.

The modes are the committed model's, so that no fixed cost of training hides the growth.
"""

import argparse
import sys

import numpy as np
from _usage import machine, measure

import alignlib
from alignlib.paper import measure_states
from alignlib.paper.dataset import random_states
from alignlib.paper.polynomial import fit_polynomial
from alignlib.study.workspace import shipped

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--states", type=int, default=60_000, help="in the smaller run")
parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
args = parser.parse_args()

if args.child:
    model = alignlib.load_model(shipped("data/model.nc"))
    states = random_states(model.system, args.states, np.random.default_rng(0))
    fit_polynomial(states, measure_states(model.system, model.modes, states))
    sys.exit()

print(machine())
print(f"{'states':>8} {'seconds':>8} {'peak GB':>8}")
usage = []
for count in (args.states, 10 * args.states):
    usage.append(measure([sys.executable, __file__, "--child", f"--states={count}"]))
    print(f"{count:8} {usage[-1][0]:8.0f} {usage[-1][1]:8.2f}", flush=True)
(small_time, small_peak), (large_time, large_peak) = usage
print(f"time grows {large_time / small_time:.1f} times, and memory {large_peak / small_peak:.2f} times")
