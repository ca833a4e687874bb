"""The cells of a notebook's file."""

from pathlib import Path

import nbformat
from nbformat import NotebookNode

from alignlib.errors import AlignError
from alignlib.runtime.files import read_text
from alignlib.study.destination import MAX_BYTES

INJECTED = "injected-parameters"  # the tag of the cell in which papermill sets the values that it is given


def read_stored(path: Path) -> NotebookNode:
    """The notebook as its last run left it."""
    try:
        content = nbformat.reads(read_text(path, MAX_BYTES), as_version=4)
        cell_tagged(content, INJECTED)  # which fails on a cell that is not whole
    except (ValueError, AttributeError, TypeError, nbformat.ValidationError):
        raise AlignError(f"{path} is not a whole Jupyter notebook; restore it from a copy") from None
    return content


def read_content(path: Path) -> NotebookNode:
    """The cells, with no outputs and without the one that papermill injects."""
    content = read_stored(path)
    content.cells = [cell for cell in content.cells if INJECTED not in cell.metadata.get("tags", [])]
    for cell in content.cells:
        if cell.cell_type == "code":
            cell.outputs, cell.execution_count = [], None
    return content


def code_cells(content: NotebookNode) -> list[NotebookNode]:
    """Those that are not empty."""
    return [cell for cell in content.cells if cell.cell_type == "code" and cell.source.strip()]


def parameter_cell(content: NotebookNode) -> NotebookNode | None:
    return cell_tagged(content, "parameters")


def cell_tagged(content: NotebookNode, tag: str) -> NotebookNode | None:
    return next(iter([cell for cell in content.cells if tag in cell.metadata.get("tags", [])]), None)
