"""The cells of a notebook's file."""

from pathlib import Path

import nbformat
from nbformat import NotebookNode

from alignlib.errors import AlignError
from alignlib.runtime.files import read_text

MAX_BYTES = 200_000_000


def read_content(path: Path) -> NotebookNode:
    """The cells, with no outputs and without the one that papermill injects."""
    try:
        content = nbformat.reads(read_text(path, MAX_BYTES), as_version=4)
        content.cells = [
            cell for cell in content.cells if "injected-parameters" not in cell.metadata.get("tags", [])
        ]
    except (ValueError, AttributeError, TypeError, nbformat.ValidationError):
        raise AlignError(f"{path} is not a whole Jupyter notebook; restore it from a copy") from None
    for cell in content.cells:
        if cell.cell_type == "code":
            cell.outputs, cell.execution_count = [], None
    return content


def parameter_cell(content: NotebookNode) -> NotebookNode | None:
    return next((cell for cell in content.cells if "parameters" in cell.metadata.get("tags", [])), None)
