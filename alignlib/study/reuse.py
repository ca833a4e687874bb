"""Whether a folder holds a notebook's finished run, and taking that run over in place of computing it again.

A notebook is written after its results, so it stands in a folder only if its run was finished. What it holds,
and the results' provenance, tell what was run. No other record is kept, so none can be out of step.
"""

from collections.abc import Sequence
from copy import deepcopy
from pathlib import Path

from nbformat.v4 import new_code_cell
from papermill.translators import translate_parameters

from alignlib.errors import AlignError
from alignlib.study.destination import REPLACED, numbered
from alignlib.study.notebook import (
    INJECTED,
    Notebook,
    cell_tagged,
    code_cells,
    helper_files,
    own_cells,
    read_notebook,
    read_stored,
    write_notebook,
)
from alignlib.study.plan import Plan, resolved
from alignlib.study.provenance import (
    as_stored,
    changed_parameters,
    edition_of,
    keep_copy,
    read_provenance,
    results_of,
    system_digest,
    write_record,
    write_records,
)
from alignlib.study.saving import copy_names, write_files


def has_run(holder: Path, plan: Plan, name: str, folder: Path) -> bool:
    """Whether `holder` has a notebook's results as the plan would make them from the inputs in `folder`."""
    wanted, results = plan.notebooks[name], results_of(holder, name)
    try:
        stored = read_notebook(holder / "notebooks" / wanted.path.name)
        values = resolved(stored, stored.stored_values(), holder)
    except AlignError:  # it is missing or damaged, or a file that it names is gone
        return False
    if not stored.was_run() or stored.code != wanted.code or values != plan.values[name]:
        return False
    if changed_parameters(holder, name, stored.stored_values()):
        return False
    for result, record in results.items():
        is_of_system = "system" not in values or record["system"] == system_digest(plan.system)
        if not (is_of_system and (holder / result).is_file()):
            return False
    inputs = {key: edition for record in results.values() for key, edition in record["inputs"].items()}
    inputs = {key: _edition(holder, key) for key in _named_inputs(holder, wanted)} | inputs
    return all(_edition(folder, key) == edition for key, edition in inputs.items() if key not in results)


def is_up_to_date(holder: Path, plan: Plan, name: str, formats: Sequence[str]) -> bool:
    """Whether a run has its copies in these `formats`, and is newer than what no record of it covers."""
    notebook, results = plan.notebooks[name], results_of(holder, name)
    if not all(copy in results for result in results for copy in copy_names(result, formats)):
        return False
    recorded = {key for record in results.values() for key in record["inputs"]}
    files = [holder / key for key in _named_inputs(holder, notebook) - recorded]
    files += helper_files(notebook.path.parent, notebook.path.parent)
    for parameter, value in plan.values[name].items():
        if isinstance(value, Path) and not (results and parameter == "system"):
            files.append(value)
    finished = (holder / "notebooks" / notebook.path.name).stat().st_mtime
    return all(path.exists() and path.stat().st_mtime <= finished for path in files)


def take_over(holder: Path, plan: Plan, name: str, folder: Path) -> None:
    """Copy a notebook's run into `folder`."""
    overrides = plan.overrides(name, folder)  # they are written anew, since a path starts from the folder
    values = as_stored(plan.notebooks[name].defaults | overrides)
    for result, record in results_of(holder, name).items():
        write_files({folder / result: (holder / result).read_bytes()})
        parameters = {key: values.get(key, value) for key, value in record.get("parameters", {}).items()}
        write_record(folder, result, record | {"parameters": parameters})
    content = deepcopy(plan.notebook(name, folder).content)
    stored = own_cells(read_stored(holder / "notebooks" / f"{name}.ipynb"))
    for cell, run in zip(code_cells(content.cells), code_cells(stored), strict=True):
        cell.outputs = run.outputs
    if overrides:
        injected = new_code_cell(
            translate_parameters("python3", "python", overrides), metadata={"tags": [INJECTED]}
        )
        content.cells.insert(content.cells.index(cell_tagged(content, "parameters")) + 1, injected)
    for count, cell in enumerate(code_cells(content.cells), 1):
        for part in (cell, *(output for output in cell.outputs if "execution_count" in output)):
            part.execution_count = count
    write_notebook(content, folder / "notebooks" / f"{name}.ipynb")


def set_aside(folder: Path, name: str) -> Path | None:
    """Move what an earlier run of a notebook left in `folder` to runs/replaced, and say where."""
    results = results_of(folder, name)
    # The notebook goes first: without it, the rest no longer counts as finished.
    files = [each for each in (f"notebooks/{name}.ipynb", *results) if (folder / each).is_file()]
    kept = next(each for each in numbered(folder / REPLACED / name) if not each.exists())
    for file in files:
        keep_copy(folder, file, kept)
        (folder / file).unlink()
    if results:
        write_records(
            folder, {key: each for key, each in read_provenance(folder).items() if key not in results}
        )
    return kept if files else None


def _named_inputs(holder: Path, notebook: Notebook) -> set[str]:
    """Earlier results that its code names. A record lacks those that were read after the last save."""
    name, code = notebook.path.stem, "".join(notebook.code)
    earlier = {key for key, record in read_provenance(holder).items() if record.get("notebook", "") < name}
    return {key for key in earlier if Path(key).name in code}


def _edition(folder: Path, result: str) -> str:
    return edition_of(folder, result) if (folder / result).is_file() else ""
