"""Check that the study's notebooks still make what it holds."""

from argparse import Namespace
from importlib.util import find_spec
from pathlib import Path

from alignlib.errors import AlignError
from alignlib.report.text import tell
from alignlib.study.notebook import current_study, find_notebooks, is_study, read_notebook
from alignlib.study.validate import validate


def run(args: Namespace) -> None:
    if not find_spec("nbval"):
        raise AlignError('this needs the extra "validate": run pip install nbval pytest')
    root = current_study()
    studies = [root] if root else list(filter(is_study, sorted(Path.cwd().glob("*=*"))))  # a sweep's
    if not studies:
        raise AlignError(f"{Path.cwd()} holds no study; run this in the folder that has notebooks/")
    failed = []
    for study in studies:
        tell("validation begins", folder=study)
        faults = validate(study, args.numbers)
        if faults:
            print("", *faults, sep="\n")
            failed.append(str(study))
    if root and not any(read_notebook(path).was_run() for path in find_notebooks(root / "notebooks")):
        for folder in filter(is_study, sorted(root.glob("runs/*"))):
            tell("a run is elsewhere", folder=folder.relative_to(root))
    if failed:
        raise AlignError(f"validation failed in {', '.join(failed)}, for the reasons above")
    tell("study is reproduced")
