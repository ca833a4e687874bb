"""`alignlib learn`: the model that brings a bench back, from saved frames or from a logged teaching."""

from argparse import Namespace
from pathlib import Path

from alignlib.errors import AlignError
from alignlib.formats.positions_file import axis_titles, read_positions
from alignlib.lab.recorded_run import load_run
from alignlib.lab.teaching import learn_from_steps
from alignlib.optics.system import BareSystem
from alignlib.paper.learning import learn
from alignlib.paper.taught import TaughtModel, bare_system
from alignlib.report.text import tell


def run(args: Namespace) -> None:
    model = _from_log(args) if Path(args.positions).is_dir() else _from_table(args)
    save(model, args.out)


def given_axes(args: Namespace) -> dict[str, float]:
    """Those of --axis. It also refuses an --out that exists, since the pose in that model may be lost."""
    if args.out.exists():
        raise AlignError(f"{args.out} exists already; give --out a new name, or delete that file")
    try:
        return {name: float(half_range) for name, half_range in args.axis}
    except ValueError:
        raise AlignError("--axis takes a name and a half range, as in --axis A.shift_x 0.4") from None


def save(model: TaughtModel, path: Path) -> None:
    model.save(path)
    print(model)
    tell("taught model is in", path=path)


def _from_table(args: Namespace) -> TaughtModel:
    axes = given_axes(args)
    names = list(axes) or axis_titles(args.positions)
    frames, readings = read_positions(args.positions, bare_system(axes or dict.fromkeys(names, 1.0)))
    reach = abs(readings - readings[0]).max(axis=0)
    # An axis that never moved gets any half range, and `learn` then names it.
    return learn(
        frames, readings, axes or {name: size or 1.0 for name, size in zip(names, reach, strict=True)}
    )


def _from_log(args: Namespace) -> TaughtModel:
    recorded = load_run(args.positions)
    if given_axes(args) or recorded.method != "teaching" or not isinstance(recorded.system, BareSystem):
        raise AlignError(
            "a folder must be one that `alignlib teach` wrote, and takes no --axis; or give a table"
        )
    return learn_from_steps(recorded.system, recorded.steps, recorded.notes["learns_slip"])
