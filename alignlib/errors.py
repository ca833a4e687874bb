"""The errors that a user can cause."""

from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral


class AlignError(Exception):
    """Bad input or a failed device. The message names the cause and the remedy."""


class NotFiniteError(AlignError):
    """A state holds NaN or infinity, as it does when a filter has overflowed."""


class NoSpotError(AlignError):
    """A frame shows nothing that stands out from its background."""

    rejection = "blank"  # why the loop rejects that frame


@contextmanager
def enough_memory(what: str) -> Iterator[None]:
    """Also a decorator."""
    try:
        yield
    except MemoryError:
        raise AlignError(
            f"there is not enough memory for {what}; close other programs, or crop or bin the frames"
        ) from None


def require_type(name: str, value: object, kind: type, source: str) -> None:
    """Refuse an argument of another kind, such as a file's name in place of what it holds."""
    if not isinstance(value, kind):
        raise AlignError(
            f"{name} must be a {kind.__name__}, not {type(value).__name__}; get one from {source}"
        )


def require_whole(name: str, value: object, lowest: int, highest: int, remark: str = "") -> None:
    """Refuse anything but a whole number in this range. `remark` ends the message."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not lowest <= int(value) <= highest:
        raise AlignError(f"{name} is {value!r}; give a whole number from {lowest} to {highest}{remark}")
