"""Progress bars for whatever takes over two seconds, wherever a person is watching."""

import sys
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TextIO, TypeVar

from tqdm import tqdm

Item = TypeVar("Item")

DELAY_S = 2.0
is_in_chunk = ContextVar("is_in_chunk", default=False)  # of parallel work, which has a bar of its own


def is_live_notebook() -> bool:
    """Whether a person runs this in Jupyter. papermill and nbval, whose output must repeat, take no input."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return bool(getattr(shell, "parent_header", {}).get("content", {}).get("allow_stdin"))


@contextmanager
def progress(unit: str, total: int | None = None, is_wanted: bool = True) -> Iterator[Callable[[], object]]:
    """Gives a function to call after each `unit` of work."""
    screen = _screen() if is_wanted and not is_in_chunk.get() else None
    if screen is None:
        yield lambda: None
        return
    with tqdm(total=total, unit=unit, file=screen, delay=DELAY_S, leave=False) as bar:
        yield bar.update


def counted(items: Collection[Item], unit: str) -> Iterator[Item]:
    with progress(unit, len(items), is_wanted=len(items) > 1) as advance:
        for item in items:
            yield item
            advance()


def _screen() -> TextIO | None:
    """The notebook, or else the process's own terminal."""
    if is_live_notebook():
        return sys.stdout
    return sys.__stderr__ if sys.__stderr__ and sys.__stderr__.isatty() else None
