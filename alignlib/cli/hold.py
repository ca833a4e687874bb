"""`alignlib hold`: keep an aligned bench where it is, real or virtual."""

import argparse
import math
import tempfile
from contextlib import ExitStack
from datetime import datetime
from pathlib import Path

import xarray as xr

from alignlib.cli.align import interruptible, real_bench, rebuilt_bench
from alignlib.control.loop import Bench, align
from alignlib.errors import AlignError
from alignlib.estimation.set_point import SetPoint
from alignlib.formats.system_file import load_system
from alignlib.lab.hold_log import HoldLog, load_hold
from alignlib.lab.hold_loop import HELD, WAITING, check_settings, hold
from alignlib.lab.hold_steps import HoldStep
from alignlib.lab.recorded_run import load_run
from alignlib.optics.system import System
from alignlib.report.messages import message, sentence
from alignlib.runtime.files import replacing
from alignlib.simulation.bench import VirtualBench
from alignlib.simulation.drifting import DriftingBench

_DRIFT = 0.1  # move noises in a frame: a simulated axis then leaves its deadband in a few hundred frames
_QUIET_S = 60.0  # between two lines that only say that all is well
_PICTURES = ".png", ".pdf", ".svg"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--system", metavar="FILE", help="a system file or a shipped name (default the calibration's)")
    add("--bench", metavar="FILE", help="a bench file; without one the bench is simulated")
    add("--devices", metavar="FILE", help="a Python file that defines Bluesky devices, or a core")
    add("--calibration", metavar="DIR", help="the recorded run that aligned the bench")
    add("--frames", type=int, metavar="N", help="stop after this many frames (default at Ctrl-C)")
    add("--interval", type=float, default=0.0, metavar="SECONDS", help="the least time between frames")
    add("--exposures", type=int, default=1, metavar="N", help="average this many captures for each frame")
    add("--log", metavar="DIR", help="where to record, or go on (default the calibration's, on a real bench)")
    add("--plot", type=Path, metavar="FILE", help="draw the hold at its end, as .png, .pdf or .svg")
    add("--drift", type=float, help=f"of a simulated bench, in move noises a frame (default {_DRIFT})")
    add("--inspect", metavar="DIR", help="show a logged hold, which may still be running; move nothing")


def run(args: argparse.Namespace) -> int:
    """The exit status is 0 if the bench was held to the end, and 1 if it needs attention."""
    if args.plot and (args.plot.suffix.lower() not in _PICTURES or args.plot.is_dir()):
        raise AlignError(f"the plot, {args.plot}, must be a file that ends in {' or '.join(_PICTURES)}")
    if args.inspect:
        for name in ("system", "bench", "devices", "calibration", "frames", "log", "drift"):
            if getattr(args, name) is not None:
                raise AlignError(f"--{name} does not go with --inspect")
        _tell(load_hold(args.inspect), args.inspect, args.plot)
        return 0
    with interruptible(), ExitStack() as stack:
        system, calibration, bench = _prepared(args, stack)
        folder = args.log or (args.calibration if args.bench else None)
        if folder:
            print(f"The log is {HoldLog(folder).path}. The same command goes on with it.")
        elif args.plot:
            folder = stack.enter_context(tempfile.TemporaryDirectory())
        print(*map(sentence, SetPoint.of(system, calibration).scope), "Ctrl-C ends the hold.", flush=True)
        settings = args.frames, args.interval, _Commentary(), folder
        result = hold(bench, system, calibration, *settings, exposures=args.exposures)
        _tell(result, folder, args.plot)
    return int(result.attrs["status"] != HELD)


def _prepared(args: argparse.Namespace, stack: ExitStack) -> tuple[System, xr.Dataset, Bench]:
    """The system, its calibration and the bench. A simulated bench with no calibration is aligned first."""
    if args.bench and args.drift is not None:
        raise AlignError("--drift is for a simulated bench, and does not go with --bench")
    if args.devices and not args.bench:
        raise AlignError("--devices needs --bench FILE")
    if not 0 <= (drift := _DRIFT if args.drift is None else args.drift) < math.inf:
        raise AlignError(f"--drift is {drift}; give zero or more")
    if args.calibration is None:
        if args.bench or not args.system:
            raise AlignError("give --calibration DIR, the log of `alignlib align`; or to simulate, --system")
        check_settings(system := load_system(args.system), args.frames, args.interval, args.exposures)
        print(f"Simulated bench: {system.name}, lab flaws, seed 0. It is aligned first.", flush=True)
        virtual = VirtualBench(system, "lab")
        return system, align(virtual, system), DriftingBench(virtual, drift)

    recorded = load_run(args.calibration)
    system = load_system(args.system) if args.system else recorded.system
    check_settings(system, args.frames, args.interval, args.exposures)
    if args.bench and recorded.simulated:
        raise AlignError(f"{recorded.folder} is a simulated run; align the real bench first")
    if not args.bench and "flaws" not in recorded.header["notes"]:
        raise AlignError(f"{recorded.folder} is not a simulated run of `alignlib align`; give --bench FILE")
    calibration = recorded.replay(system, "active")
    if args.bench:
        return system, calibration, stack.enter_context(real_bench(args.bench, system, args.devices))
    print(f"Simulated bench: {system.name}, as {recorded.folder} left it.")
    return system, calibration, DriftingBench(rebuilt_bench(recorded), drift)


class _Commentary:
    """Prints a line when something changes, and otherwise one a minute."""

    def __init__(self) -> None:
        self._news, self._said_s, self._moves = "", -math.inf, 0

    def __call__(self, step: HoldStep) -> None:
        self._moves += bool(step.move.any())
        news = f"Holding, but a full alignment is due. {step.due}" if step.due else "Holding."
        if not step.is_at_set_point:
            news = "Not holding: the beam is off its set point."
        if step.rejected in WAITING:
            news = f"Waiting, and moving nothing. {message(WAITING[step.rejected])}"
        if news != self._news or step.time_s >= self._said_s + _QUIET_S:
            self._news, self._said_s = news, step.time_s
            clock = f"{datetime.now():%Y-%m-%d %H:%M:%S}"
            print(f"{clock}  frame {step.frame}, {self._moves} moves.  {news}", flush=True)


def _tell(result: xr.Dataset, folder: str | None, plot: Path | None) -> None:
    print(f"\n{result.attrs['status']}: {result.attrs['message']}", flush=True)
    if plot and folder:
        from alignlib.plots.hold import plot_hold  # Matplotlib takes a second to load

        with replacing(plot) as draft:
            plot_hold(load_hold(folder)).savefig(draft, dpi=130)
        print(f"The plot is in {plot}.")
