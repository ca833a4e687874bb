"""What a run of the notebooks will do, with every value checked before anything runs."""

import json
import os
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from alignlib.errors import AlignError
from alignlib.formats.system_file import load_system, shipped_systems
from alignlib.optics.system import System
from alignlib.study.notebook import Notebook, find_notebooks, read_notebook, refuse_unknown
from alignlib.study.provenance import system_digest
from alignlib.study.suiting import for_another_system, why_unfit
from alignlib.study.workspace import PAPER_SYSTEM, is_paper

# Marks a folder whose notebooks are a run's copies, which a later run may replace. It holds their settings.
COPIES = Path("notebooks") / ".copies"

Values = dict[str, Any]  # of a notebook's parameters, with each file as an absolute Path


@dataclass(frozen=True)
class Plan:
    """Each mapping is by a notebook's name, such as "02_kl_modes"."""

    source: Path  # the study whose notebooks are run
    system: System
    notebooks: dict[str, Notebook]
    values: dict[str, Values]
    unfit: dict[str, str]  # why a notebook does not suit the system

    def between(self, first: int, last: int) -> list[str]:
        """The notebooks with these numbers that suit the system."""
        return [
            name
            for name, each in self.notebooks.items()
            if first <= each.number <= last and name not in self.unfit
        ]

    def notebook(self, name: str, out: Path) -> Notebook:
        """As it is to stand in the folder `out`."""
        if is_paper(self.system):
            return self.notebooks[name]
        unfit = (f"{each}.ipynb" for each in self.unfit)
        absent = [each for each in unfit if not (out / "notebooks" / each).exists()]
        return for_another_system(self.notebooks[name], absent)

    def overrides(self, name: str, out: Path) -> dict[str, Any]:
        """The values that differ from a notebook's defaults, when it runs in the folder `out`."""
        values, defaults = _seen_from(out, self.values[name]), self.notebooks[name].defaults
        return {parameter: value for parameter, value in values.items() if value != defaults[parameter]}

    def settings(self, but: str = "") -> str:
        """What tells one run from another: the optics, and every parameter `but` one."""
        parameters = {
            name: {key: value for key, value in _seen_from(self.source, each).items() if key != but}
            for name, each in self.values.items()
        }
        system = "" if but == "system" else system_digest(self.system)
        return json.dumps({"system": system, "parameters": parameters}, indent=1, default=str)


def make_plan(source: Path, profile: str, given: dict[str, str]) -> Plan:
    """`given` has the command line's parameters, as text."""
    notebooks = {path.stem: read_notebook(path) for path in find_notebooks(source / "notebooks")}
    values = {name: values_for(each, profile, given, source) for name, each in notebooks.items()}
    named = (each["system"] for each in values.values() if "system" in each)
    system = load_system(
        next(named, None) or _located("system", given.get("system", PAPER_SYSTEM), Path.cwd())
    )
    reasons = {name: why_unfit(each, system, is_paper(system)) for name, each in notebooks.items()}
    return Plan(source, system, notebooks, values, {name: why for name, why in reasons.items() if why})


def values_for(notebook: Notebook, profile: str, given: dict[str, str], source: Path) -> Values:
    # In a run's own folder, the notebooks keep the values of that run.
    values = notebook.stored_values() if (source / COPIES).exists() else dict(notebook.defaults)
    values |= notebook.rules.get("quick", {}) if profile == "quick" else {}
    refuse_unknown(values, [notebook])
    values |= {name: notebook.parse(name, text) for name, text in given.items() if name in values}
    return resolved(notebook, values, source, given)


def resolved(notebook: Notebook, values: dict[str, Any], study: Path, given: Collection[str] = ()) -> Values:
    """With its files found: from here if they were `given` on the command line, and else from the study."""
    values = {name: value for name, value in values.items() if name != "formats"}  # it changes no result
    if "out" in values:
        values["out"] = ""  # a notebook runs in the output folder, which is then its own study
    for name in values.keys() & {"system", *notebook.rules.get("paths", [])}:
        values[name] = _located(name, values[name], Path.cwd() if name in given else study)
    return values


def _located(name: str, value: str, folder: Path) -> str | Path:
    if value in (shipped_systems() if name == "system" else [""]):
        return value
    path = folder / os.path.expanduser(value)
    if not value or not os.path.exists(path):
        others = f", or one of {', '.join(shipped_systems())}" if name == "system" else ""
        raise AlignError(f"parameter {name}: there is no file {value!r} in {folder}; give its path{others}")
    return path.resolve()


def _seen_from(root: Path, values: Values) -> dict[str, Any]:
    """Paths as text, from `root` where they can be, so that a study and its files can move together."""

    def text(path: Path) -> str:
        return Path(os.path.relpath(path, root) if path.drive == root.drive else path).as_posix()

    return {name: text(value) if isinstance(value, Path) else value for name, value in values.items()}
