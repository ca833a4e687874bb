"""Finished work on disk, under names that change whenever the inputs or the code do."""

import hashlib
import io
import json
import os
import shutil
import sys
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle
import numpy as np
import scipy

from alignlib.errors import AlignError
from alignlib.runtime.files import PathLike, replacing

_is_keeping = ContextVar("is_keeping", default=False)


@dataclass(frozen=True)
class ChunkStore:
    """One function's results, as one npz file a chunk. Trouble with the disk only costs the resumption."""

    folder: Path

    @classmethod
    def open(cls, name: PathLike, function: Callable[..., Any]) -> "ChunkStore":
        """The store `name` under ALIGNLIB_CACHE (default ~/.cache/alignlib), or at an absolute path."""
        root = Path(os.environ.get("ALIGNLIB_CACHE") or os.path.expanduser("~/.cache/alignlib"))
        return cls(root.absolute() / name / _fingerprint((function, _library_version())))

    def key(self, chunk: Any) -> str:
        return f"{_fingerprint(chunk)}.npz"

    def has(self, key: str) -> bool:
        return os.path.exists(self.folder / key)

    def read(self, key: str) -> Any:
        """The result, or None if it is missing or damaged."""
        try:
            with open(self.folder / key, "rb") as file, np.load(file, allow_pickle=False) as stored:
                arrays = {name: stored[name][()] for name in stored.files}
            kind = arrays.pop("__kind__")
        except (OSError, ValueError, KeyError, EOFError, NotImplementedError, zipfile.BadZipFile):
            return None
        return arrays if kind == "dict" else tuple(arrays.values()) if kind == "tuple" else arrays["0"]

    def write(self, key: str, result: Any) -> None:
        kind = type(result).__name__ if type(result) in (dict, tuple) else "array"
        parts = result if kind == "tuple" else (result,)
        arrays = result if kind == "dict" else {str(index): part for index, part in enumerate(parts)}
        if not all(isinstance(part, np.ndarray | np.generic | int | float) for part in arrays.values()):
            raise TypeError("a cached chunk must give an array, or a plain tuple or dict of arrays")
        with suppress(AlignError), replacing(self.folder / key) as draft:
            np.savez(draft, allow_pickle=False, __kind__=kind, **arrays)

    def remove(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)
        with suppress(OSError):
            self.folder.parent.rmdir()


@contextmanager
def keeping() -> Iterator[None]:
    """In this block, `kept` uses the disk. A command has it so; a Python session has its memory."""
    token = _is_keeping.set(True)
    try:
        yield
    finally:
        _is_keeping.reset(token)


def kept(function: Callable[[], Any], *keys: str) -> Any:
    """The arrays of `function`, which depend on `keys` alone; from an earlier command if it left them."""
    if not _is_keeping.get():
        return function()
    store = ChunkStore.open("prepared", json.dumps)
    if (result := store.read(key := store.key(json.dumps(keys)))) is None:
        store.write(key, result := function())
    return result


class _Describer(cloudpickle.Pickler):
    """Describes a value for hashing. What it writes is never loaded."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.sources: set[str] = set()

    def persistent_id(self, value: Any) -> Any:
        if isinstance(value, CodeType):  # without its file name, which in a notebook holds the process id
            return value.co_code, value.co_consts, value.co_names, value.co_varnames
        if isinstance(value, FunctionType | type | ModuleType):
            module = value if isinstance(value, ModuleType) else sys.modules.get(value.__module__)
            self.sources.add(getattr(module, "__file__", None) or "")
        return None


def _fingerprint(value: Any) -> str:
    """A digest of `value`, and of the Python files that define the functions and classes in it."""
    description = io.BytesIO()
    describer = _Describer(description)
    describer.dump(value)
    digest = hashlib.sha256(description.getbuffer())
    for source in sorted(describer.sources):
        if source.endswith(".py") and os.path.isfile(source):
            digest.update(Path(source).read_bytes())
    return digest.hexdigest()[:24]


@cache
def _library_version() -> tuple[str, ...]:
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    return hashlib.sha256(sources).hexdigest(), np.__version__, scipy.__version__
