"""`alignlib teach`: learn an aligned bench's pose from frames about it, and put the bench back."""

from argparse import Namespace
from datetime import datetime
from pathlib import Path

from alignlib.cli.bench import interruptible, real_bench
from alignlib.cli.learn import given_axes, save
from alignlib.lab.bench_file import axis_reaches
from alignlib.lab.run_log import RunLog
from alignlib.lab.teaching import learn_at, put_back
from alignlib.paper.taught import bare_system
from alignlib.report.text import tell


def run(args: Namespace) -> None:
    # Half of the limits leaves a later run the room to probe from a knocked start.
    axes = given_axes(args) or {name: reach / 2 for name, reach in axis_reaches(args.bench).items()}
    system, log = bare_system(axes), RunLog(args.log or f"runs/{datetime.now():%Y-%m-%d-%H%M%S}")
    log.require_new()
    with interruptible() as stack:
        bench = real_bench(args, system, stack)
        tell("teaching begins", frames=args.frames, folder=log.folder)
        notes = {"bench": str(Path(args.bench).resolve()), "learns_slip": True}
        model = learn_at(bench, system, args.frames, args.seed, log.folder, notes)
        save(model, args.out)
        put_back(bench, model)
