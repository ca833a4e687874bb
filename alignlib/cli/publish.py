"""Make one site of the study's notebooks and the manual."""

from argparse import Namespace
from importlib.util import find_spec

from alignlib.errors import AlignError
from alignlib.report.text import tell
from alignlib.study.destination import working_root

_EXTRA = "myst_nb", "furo", "math_core", "ziamath"


def run(args: Namespace) -> None:
    if not all(map(find_spec, _EXTRA)):
        raise AlignError(
            'this needs the extra "publish": run pip install ".[publish]" in the alignlib checkout'
        )
    from alignlib.study.site.build import publish

    out = args.out.resolve()
    publish(working_root(), out)
    tell("site is in", path=out / "index.html")
