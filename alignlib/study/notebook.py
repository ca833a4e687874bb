"""A notebook as a file: its parameters, the values they may take, and its stable form on disk."""

import ast
import difflib
import math
from collections.abc import Iterable
from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nbformat
from nbformat import NotebookNode

from alignlib.errors import AlignError
from alignlib.runtime.files import read_text
from alignlib.study.destination import MAX_BYTES, working_root
from alignlib.study.saving import write_files

INJECTED = "injected-parameters"  # the tag of the cell in which papermill sets the values that it is given
_FLAGS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_KINDS = {bool: "true or false", int: "a whole number", float: "a finite number", str: "text"}


@dataclass(frozen=True)
class Notebook:
    """`rules` is the notebook's "alignlib" metadata: see docs/reference.md."""

    path: Path
    content: NotebookNode  # with no outputs and no injected cell
    defaults: dict[str, Any]
    rules: dict[str, Any]

    @property
    def number(self) -> int:
        return int(self.path.name[:2])

    @property
    def code(self) -> list[str]:
        return [cell.source for cell in code_cells(self.content.cells)]

    def was_run(self) -> bool:
        """Whether its file holds a run of every cell."""
        return all(cell.execution_count is not None for cell in code_cells(read_stored(self.path).cells))

    def stored_values(self) -> dict[str, Any]:
        """Its defaults, with the values that papermill has put in its file."""
        injected = _read_values(self.path, cell_tagged(read_stored(self.path), INJECTED))
        return {name: injected.get(name, default) for name, default in self.defaults.items()}

    def parse(self, name: str, text: str) -> Any:
        """The value that command-line `text` gives parameter `name`, in the type of its default."""
        default = self.defaults[name]
        if not isinstance(default, list | tuple):
            return self._parse_item(name, text, type(default))
        kinds = {type(item) for item in default} or {str}
        kind = float if float in kinds else kinds.pop()
        items = text.strip().strip("[]()").rstrip(", ").split(",")
        return type(default)(self._parse_item(name, item.strip(" '\""), kind) for item in items)

    def _parse_item(self, name: str, text: str, kind: type) -> Any:
        def refuse(need: str) -> AlignError:
            return AlignError(f"{self.path.name}: parameter {name} must be {need}, not {text!r}")

        try:
            value = _convert(text, kind)
        except (ValueError, KeyError):
            raise refuse(_KINDS[kind]) from None
        limits, choices = (self.rules.get(rule, {}).get(name) for rule in ("ranges", "choices"))
        if limits and not limits[0] <= value <= limits[1]:
            raise refuse(f"from {limits[0]} to {limits[1]}")
        if choices and value not in choices:
            raise refuse(f"one of {', '.join(map(str, choices))}")
        return value


def find_notebooks(folder: Path) -> list[Path]:
    return sorted(folder.glob("[0-9][0-9]_*.ipynb"))


def helper_files(source: Path, target: Path) -> dict[Path, bytes]:
    """The Python files beside the notebooks in `source`, by the paths that they get in `target`."""
    paths = [*source.glob("[!.]*.py"), *source.glob("[!.]*/**/[!.]*.py")]
    paths = [path for path in paths if ".ipynb_checkpoints" not in path.parts]
    return {target / path.relative_to(source): path.read_bytes() for path in paths}


def copy_helpers(source: Path, target: Path) -> None:
    if source != target:
        write_files(helper_files(source, target))


def read_stored(path: Path) -> NotebookNode:
    """The notebook as its last run left it."""
    try:
        content = nbformat.reads(read_text(path, MAX_BYTES), as_version=4)
        own_cells(content)  # which fails on a cell that is not whole
    except (ValueError, AttributeError, TypeError, nbformat.ValidationError):
        raise AlignError(f"{path} is not a whole Jupyter notebook; restore it from a copy") from None
    return content


def own_cells(content: NotebookNode) -> list[NotebookNode]:
    """All but the one that papermill injects."""
    return [cell for cell in content.cells if INJECTED not in cell.metadata.get("tags", [])]


def code_cells(cells: list[NotebookNode]) -> list[NotebookNode]:
    """Those that are not empty."""
    return [cell for cell in cells if cell.cell_type == "code" and cell.source.strip()]


def cell_tagged(content: NotebookNode, tag: str) -> NotebookNode | None:
    return next((cell for cell in content.cells if tag in cell.metadata.get("tags", [])), None)


def read_notebook(path: Path) -> Notebook:
    content = read_stored(path)
    content.cells = own_cells(content)
    for cell in content.cells:
        if cell.cell_type == "code":
            cell.outputs, cell.execution_count = [], None
    defaults = _read_values(path, cell_tagged(content, "parameters"))
    return Notebook(path, content, defaults, content.metadata.get("alignlib", {}))


def refuse_unknown(names: Iterable[str], notebooks: list[Notebook]) -> None:
    known = sorted({name for notebook in notebooks for name in notebook.defaults})
    for name in names:
        if name not in known:
            guess = "".join(f" (did you mean {near}?)" for near in difflib.get_close_matches(name, known, 1))
            raise AlignError(
                f"no notebook in this run has a parameter {name!r}{guess}; they have {', '.join(known)}"
            )


def write_notebook(content: NotebookNode, path: Path) -> None:
    """Write it without what changes from run to run: times, versions, random ids, breaks in printed text."""
    content = deepcopy(content)
    content.nbformat_minor = 5
    content.metadata = {
        "alignlib": content.metadata.get("alignlib", {}),
        "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
        "language_info": {"name": "python"},
    }
    for index, cell in enumerate(content.cells):
        cell.id = f"cell-{index:03}"
        cell.metadata = {key: cell.metadata[key] for key in ("tags", "jupyter") if cell.metadata.get(key)}
        if cell.cell_type == "code":
            cell.outputs = _joined_streams(cell.outputs)
    write_files({path: f"{nbformat.writes(content)}\n".encode()})


def is_study(root: Path) -> bool:
    """Whether `root` holds alignlib's notebooks, and not just anyone's."""
    return any('"alignlib":' in read_text(path, MAX_BYTES) for path in find_notebooks(root / "notebooks"))


def current_study() -> Path | None:
    """The study that the working folder is, or is the notebooks' folder of."""
    root = working_root()
    return root if is_study(root) else None


def _read_values(path: Path, cell: NotebookNode | None) -> dict[str, Any]:
    # Parsed as Python: papermill's own reader misses a line that has a second "=", even in its comment.
    values = {}
    try:
        for statement in ast.parse(cell.source if cell else "").body:
            match statement:
                case ast.Assign([ast.Name(name)], value) | ast.AnnAssign(
                    ast.Name(name), _, ast.expr() as value
                ):
                    values[name] = ast.literal_eval(value)
                case _:
                    raise ValueError
    except (SyntaxError, ValueError):
        raise AlignError(
            f"{path}: the parameters cell takes only `name = literal`; derive values in the next cell"
        ) from None
    return values


def _convert(text: str, kind: type) -> Any:
    if kind is bool:
        return _FLAGS[text.strip().lower()]
    if kind not in (int, float):
        return text
    number = float(text)  # a whole number may be written 1e3
    if not math.isfinite(number) or kind(number) != number:
        raise ValueError(text)
    return kind(text if text.isdecimal() else number)


def _joined_streams(outputs: list[NotebookNode]) -> list[NotebookNode]:
    joined: list[NotebookNode] = []
    for output in outputs:
        if output.output_type == "stream" and joined and joined[-1].get("name") == output.name:
            joined[-1].text += output.text
        else:
            joined.append(output)
    return joined
