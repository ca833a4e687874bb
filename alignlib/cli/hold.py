"""`alignlib hold`: keep an aligned bench where it is, real or virtual."""

import math
from argparse import Namespace
from contextlib import ExitStack
from datetime import datetime
from tempfile import TemporaryDirectory

import xarray as xr

from alignlib.cli.bench import interruptible, real_bench, rebuilt_bench
from alignlib.control.loop import Bench, align
from alignlib.errors import AlignError
from alignlib.estimation.set_point import SetPoint
from alignlib.formats.system_file import load_system
from alignlib.lab.hold_log import HoldLog, HoldStep, load_hold
from alignlib.lab.hold_loop import WAITING, check_settings, hold
from alignlib.lab.recorded_run import load_run
from alignlib.optics.system import System
from alignlib.report.messages import sentence
from alignlib.report.text import macros, tell
from alignlib.runtime.files import replacing
from alignlib.simulation.bench import VirtualBench
from alignlib.simulation.drifting import DriftingBench

_DRIFT = 0.1  # move noises in a frame: a simulated axis then leaves its deadband in a few hundred frames
_QUIET_S = 60.0  # between two lines that only say that all is well
_WORDS = macros("progress.txt")


def run(args: Namespace) -> int:
    """The exit status is 0 if the bench was held to the end, and 1 if it needs attention."""
    with interruptible() as stack:
        folder = args.inspect or args.log or (args.bench and args.calibration)
        if args.inspect:
            result = load_hold(folder)
        else:
            bench, system, calibration = _prepared(args, stack)
            if folder:
                tell("hold log is in", path=HoldLog(folder).path)
            elif args.plot:
                folder = stack.enter_context(TemporaryDirectory())
            tell("hold begins", scope=" ".join(map(sentence, SetPoint(system, calibration).scope)))
            result = hold(
                bench,
                system,
                calibration,
                args.frames,
                args.interval,
                _Commentary(),
                folder,
                None,
                args.exposures,
            )
        tell("hold ends", status=result.attrs["status"], message=result.attrs["message"])
        if args.plot:
            from alignlib.plots.hold import plot_hold  # Matplotlib takes a second to load

            with replacing(args.plot) as draft:
                plot_hold(load_hold(folder)).savefig(draft, dpi=130)
            tell("plot is in", path=args.plot)
    return int(not args.inspect and result.attrs["status"] != "held")


def _prepared(args: Namespace, stack: ExitStack) -> tuple[Bench, System, xr.Dataset]:
    """The bench, its system and its calibration. A simulated bench with no calibration is aligned first."""
    recorded = args.calibration and load_run(args.calibration)
    if not recorded and (args.bench or not args.system):
        raise AlignError("give --calibration DIR, the log of `alignlib align`; or to simulate, --system")
    if args.bench and recorded.simulated:
        raise AlignError(f"{recorded.folder} is a simulated run; align the real bench first")
    system = load_system(args.system) if args.system else recorded.system
    check_settings(system, args.frames, args.interval, args.exposures)
    calibration = recorded.replay(system, "active") if recorded else xr.Dataset()
    if real := real_bench(args, system, stack):
        return real, system, calibration
    if recorded:
        virtual = rebuilt_bench(recorded)
        tell("bench as left", name=system.name, folder=recorded.folder)
    else:
        tell("aligned first", name=system.name)
        virtual = VirtualBench(system, "lab")
        calibration = align(virtual, system)
    return DriftingBench(virtual, _DRIFT if args.drift is None else args.drift), system, calibration


class _Commentary:
    """Prints a line when something changes, and otherwise one a minute."""

    _news, _said_s, _moves = "", -math.inf, 0

    def __call__(self, step: HoldStep) -> None:
        self._moves += bool(step.move.any())
        news = _WORDS.hold_news(step, WAITING.get(step.rejected))
        if news != self._news or step.time_s >= self._said_s + _QUIET_S:
            self._news, self._said_s = news, step.time_s
            tell("hold goes on", now=datetime.now(), frame=step.frame, moves=self._moves, news=news)
