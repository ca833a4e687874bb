"""Finished work on disk, under names that change whenever the inputs or the code do."""

import hashlib
import io
import os
import sys
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle
import numpy as np
import scipy

from alignlib.errors import AlignError
from alignlib.runtime.files import replacing

_is_keeping = ContextVar("is_keeping", default=False)


def cache_path(name: str, inputs: Any) -> Path:
    """The place for what this version of the code makes of `inputs`, which may hold functions."""
    root = Path(os.environ.get("ALIGNLIB_CACHE") or os.path.expanduser("~/.cache/alignlib"))
    return root.absolute() / f"{name}-{fingerprint((inputs, _library_version()))}"


def load_or_compute(path: Path, compute: Callable[[], Any]) -> Any:
    """The array, or tuple of arrays, in the file `path`. If that is missing or damaged, it is made anew.

    Trouble with the disk only costs the time to compute it again.
    """
    with (
        suppress(OSError, ValueError, KeyError, EOFError, NotImplementedError, zipfile.BadZipFile),
        open(path, "rb") as file,
    ):
        saved = np.load(file)
        parts = tuple(saved[name][()] for name in saved if name != "is_tuple")
        return parts if saved["is_tuple"] else parts[0]
    result = compute()
    is_tuple = isinstance(result, tuple)
    with suppress(AlignError), replacing(path) as draft, open(draft, "wb") as archive:
        np.savez(archive, *(result if is_tuple else [result]), allow_pickle=False, is_tuple=is_tuple)
    return result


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
    if _is_keeping.get():
        return load_or_compute(cache_path("prepared", repr(keys)), function)
    return function()


def fingerprint(value: Any) -> str:
    """A digest of `value`, and of the Python files that define the functions and classes in it."""
    description, sources = io.BytesIO(), set()

    class Describer(cloudpickle.Pickler):  # what it writes is never loaded
        def persistent_id(self, part: Any) -> Any:
            if isinstance(part, CodeType):  # without its file name, which in a notebook holds the process id
                return part.co_code, part.co_consts, part.co_names, part.co_varnames
            if isinstance(part, FunctionType | type | ModuleType):
                module = part if isinstance(part, ModuleType) else sys.modules.get(part.__module__)
                sources.add(getattr(module, "__file__", None) or "")
            return None

    Describer(description).dump(value)
    for source in sorted(sources):
        if source.endswith(".py") and os.path.isfile(source):
            description.write(Path(source).read_bytes())
    return hashlib.sha256(description.getbuffer()).hexdigest()[:24]


@cache
def _library_version() -> str:
    sources = [path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))]
    return fingerprint((sources, np.__version__, scipy.__version__))
