"""Make one site of the study's notebooks and the manual."""

from argparse import Namespace
from importlib.util import find_spec
from pathlib import Path

from alignlib.errors import AlignError
from alignlib.report.text import tell

_EXTRA = "myst_nb", "furo", "math_core", "ziamath"


def run(args: Namespace) -> None:
    if not all(map(find_spec, _EXTRA)):
        raise AlignError(
            'this needs the extra "publish": run pip install ".[publish]" in the alignlib checkout'
        )
    from alignlib.study.site.build import publish

    here, out = Path.cwd().resolve(), args.out.resolve()
    publish(here.parent if here.name == "notebooks" else here, out)
    tell("site is in", path=out / "index.html")
