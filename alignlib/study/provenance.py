"""What each saved result was made from, so that a later notebook can tell when it is stale.

A result has an *edition*, by which the results that were made from it refer to it. Making it again in the
same way gives the same edition, although another processor or thread count changes its last bits.
"""

import hashlib
import json
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from alignlib.arrays import significant
from alignlib.errors import AlignError
from alignlib.optics.system import System
from alignlib.runtime.files import read_text
from alignlib.study.saving import write_files
from alignlib.study.tolerance import differences

PROVENANCE = "data/provenance.json"
DATA_SUFFIXES = ".nc", ".csv"  # of the results whose numbers can be compared

Record = dict[str, Any]


def read_provenance(root: Path) -> dict[str, Record]:
    """For each saved result: its system, notebook, parameters and inputs, its tolerance and its edition."""
    path = root / PROVENANCE
    if not path.exists():
        return {}
    with suppress(ValueError, KeyError, TypeError, AttributeError):
        records = json.loads(read_text(path, 10_000_000))
        if all(map(_is_whole, records.values())):
            return records
    raise AlignError(f"{path} is damaged: delete it and run the notebooks from the first")


def results_of(root: Path, notebook: str) -> dict[str, Record]:
    """The records of the results that one notebook saved."""
    return {name: each for name, each in read_provenance(root).items() if each.get("notebook") == notebook}


def write_record(root: Path, name: str, record: Record) -> None:
    write_records(root, read_provenance(root) | {name: record})


def write_records(root: Path, records: dict[str, Record]) -> None:
    text = json.dumps(records, indent=1, sort_keys=True)
    write_files({root / PROVENANCE: f"{text}\n".encode()})


def keep_copy(root: Path, name: str, folder: Path) -> None:
    """Copy a file that is about to be replaced into `folder`, with its record if it has one."""
    write_files({folder / name: (root / name).read_bytes()})
    record = read_provenance(root).get(name)
    if record:
        write_record(folder, name, record)


def edition_of(root: Path, name: str) -> str:
    """Of a saved result. A file whose record gives none is known by its bytes."""
    return read_provenance(root).get(name, {}).get("edition") or _digest((root / name).read_bytes())


def new_edition(draft: Path, record: Record, name: str, earlier_roots: list[Path]) -> str:
    """The edition of `draft`, which is about to become the result `name`.

    It is that of an earlier result that was made from the same things, unless their numbers differ by more
    than the tolerance, as they may after an edit to the code.
    """
    for root in earlier_roots:
        earlier = read_provenance(root).get(name, {})
        if all(earlier.get(key) == record.get(key) for key in ("system", "parameters", "inputs")):
            try:
                if not any(differences(root / name, draft, record["tolerance"])):
                    return edition_of(root, name)
            except (OSError, ValueError):  # the file was lost or damaged, and is being made again
                if "edition" in earlier:
                    return earlier["edition"]
    return _digest(draft.read_bytes())


def changed_parameters(root: Path, notebook: str, values: dict[str, Any]) -> list[str]:
    """The names of the `values` that differ from those behind the notebook's saved results."""
    changed = {
        name
        for record in results_of(root, notebook).values()
        for name, value in record.get("parameters", {}).items()
        if name in values and as_stored(values[name]) != value
    }
    return sorted(changed)


def as_stored(value: Any) -> Any:
    """A parameter's value as a record holds it."""
    return json.loads(json.dumps(value, default=str))


def system_digest(system: System) -> str:
    # Rounded, so that the last bit of a refractive index does not make another processor's results stale.
    def rounded(number: str) -> float:
        return significant(float(number), 10)

    fields = json.loads(replace(system, name="").to_json(), parse_float=rounded, parse_int=rounded)
    return _digest(json.dumps(fields).encode())


def text_digest(path: Path) -> str:
    """Of a file whose line ends git may change."""
    return _digest(path.read_bytes().replace(b"\r\n", b"\n"))


def _is_whole(record: Record) -> bool:
    tables = record["inputs"], record.get("parameters", {})
    return bool(record["system"]) and all(isinstance(table, dict) for table in tables)


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
