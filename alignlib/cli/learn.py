"""`alignlib learn`: the model that brings a bench back, from saved frames or from a logged teaching."""

import shutil
from argparse import Namespace
from datetime import datetime
from pathlib import Path

from alignlib.errors import AlignError
from alignlib.formats.positions_file import axis_titles, read_positions
from alignlib.lab.recorded_run import load_run
from alignlib.lab.teaching import learn_from_steps
from alignlib.optics.system import BareSystem
from alignlib.paper.learning import learn
from alignlib.paper.taught import TaughtModel, bare_system
from alignlib.report.text import tell
from alignlib.runtime.files import replacing


def run(args: Namespace) -> None:
    model = _from_log(args) if Path(args.positions).is_dir() else _from_table(args)
    save(model, args.out)


def given_axes(args: Namespace) -> dict[str, float]:
    try:
        return {name: float(half_range) for name, half_range in args.axis}
    except ValueError:
        raise AlignError("--axis takes a name and a half range, as in --axis A.shift_x 0.4") from None


def save(model: TaughtModel, path: Path) -> None:
    if path.is_file():  # it may be the only record of an earlier pose
        kept = path.with_stem(f"{path.stem}-before-{datetime.now():%Y-%m-%d-%H%M%S-%f}")
        with replacing(kept) as draft:
            shutil.copyfile(path, draft)
        tell("earlier model is kept", path=kept)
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
