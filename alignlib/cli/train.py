"""`alignlib train`: the model that the paper's filters need."""

import argparse
from pathlib import Path

from alignlib.errors import AlignError
from alignlib.formats.system_file import load_system
from alignlib.training import train


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("system", metavar="SYSTEM", help="a system file or a shipped name")
    add("--out", type=Path, default=Path("model.nc"), metavar="FILE", help="the model (default model.nc)")
    add("--scan", type=int, metavar="N", help="the most frames for the modes")
    add("--samples", type=int, metavar="N", help="frames for the measurement function")
    add("--seed", type=int, default=0, help="of the random states (default 0)")


def run(args: argparse.Namespace) -> int:
    if args.out.suffix.lower() != ".nc":
        raise AlignError(f"--out {args.out} must end in .nc")
    train(load_system(args.system), scan=args.scan, samples=args.samples, seed=args.seed).save(args.out)
    print(f"The model is in {args.out}. Use it with: alignlib align --model {args.out} --method iekf")
    return 0
