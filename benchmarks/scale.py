"""Time and peak memory of training on ten times as many random states."""

import argparse
import sys

from _usage import machine, measure

import alignlib

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument(
    "--states", type=int, default=60_000, help="the smaller run; the larger has ten times more"
)
parser.add_argument(
    "--scan", type=int, default=256, help="frames for the modes: few, so as to hide no growth"
)
parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
args = parser.parse_args()

if args.child:
    alignlib.train(alignlib.load_system("two_lens"), scan=args.scan, samples=args.states)
    sys.exit()

print(f"{machine()}; alignlib.train on two_lens")
print(f"{'states':>8} {'seconds':>8} {'peak GB':>8}")
usage = []
for states in (args.states, 10 * args.states):
    usage.append(measure([sys.executable, __file__, "--child", f"--states={states}", f"--scan={args.scan}"]))
    print(f"{states:8} {usage[-1][0]:8.0f} {usage[-1][1]:8.2f}", flush=True)
(small_time, small_peak), (large_time, large_peak) = usage
print(f"time grows {large_time / small_time:.1f} times, and memory {large_peak / small_peak:.2f} times")
