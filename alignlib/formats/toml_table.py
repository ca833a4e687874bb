"""Typed access to a TOML file, with errors that name the file and the field."""

import difflib
import math
import os
import re
import reprlib
import tomllib
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

from alignlib.errors import AlignError
from alignlib.runtime.files import PathLike, read_text

REQUIRED: Any = object()
_PATH_HINT = "; write a Windows path with / or in 'single quotes'"


@dataclass(frozen=True)
class Table:
    """One table's values, and the words that lead a reader to it."""

    values: dict[str, Any]
    place: str

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def refuse(self, key: str, problem: str) -> NoReturn:
        raise AlignError(f"{self.place}{key} {problem}")

    def expect(self, key: str, kind: str) -> NoReturn:
        self.refuse(key, f"must be {kind}, not {reprlib.repr(self.values[key])}")

    def allow(self, keys: Collection[str]) -> None:
        """Refuse any other key, so that a misspelling never becomes a default."""
        for key in self.values:
            if key not in keys:
                close = difflib.get_close_matches(key.lower(), keys, n=1, cutoff=0.65)
                remedy = f"did you mean {close[0]}?" if close else f"the keys here are {', '.join(keys)}"
                self.refuse(key[:60], f"is not a known key; {remedy}")

    def get(self, key: str, kind: Any, words: str, default: Any = REQUIRED) -> Any:
        """The value of a key, whose type is `kind`; `words` describes that to the user."""
        if key not in self.values:
            return self.refuse(key, f"is missing; give {words}") if default is REQUIRED else default
        value = self.values[key]
        if not isinstance(value, kind) or (isinstance(value, bool) and kind is not bool):
            self.expect(key, words)
        return value

    def number(self, key: str, low: float, high: float, default: Any = REQUIRED) -> float:
        """A number from `low` to `high`. The default may lie outside them, and may be written out."""
        words = f"a number from {low:g} to {high:g}" if math.isfinite(high) else "a number"
        value = self.get(key, int | float, words, default)
        if value != default and not (
            low <= value <= high and (abs(value) < 1e300 or isinstance(value, float))
        ):
            self.expect(key, words)
        return float(value)

    def choice(self, key: str, options: tuple[str, ...], default: Any = REQUIRED) -> Any:
        """One of a few words, in any letter case. A hyphen inside a word does not count."""
        words = "one of " + ", ".join(f'"{option}"' for option in options)
        value = self.get(key, str, words, default)
        if key not in self:
            return value
        word = re.sub(r"\b-", "", value.strip().lower().replace("\N{MINUS SIGN}", "-"))
        return word if word in options else self.expect(key, words)

    def path(self, key: str, folder: Path) -> Path:
        """A path that starts from `folder`, written with either kind of slash."""
        text = self.get(key, str, "a path in quotes")
        if re.search(r"[\x00-\x1f]", text):  # TOML has read a backslash and a letter as an escape
            self.refuse(key, f"is {text[:80]!r}, with a control character{_PATH_HINT}")
        return folder / os.path.expanduser(text.replace("\\", "/"))

    def table(self, key: str, keys: Collection[str] | None, default: Any = REQUIRED) -> "Table":
        """An inner table, which may hold only `keys` if they are given."""
        inner = Table(self.get(key, dict, "a table of keys and values", default), f"{self.place}{key}.")
        if keys is not None:
            inner.allow(keys)
        return inner

    def items(self, key: str, count: int, meaning: str, default: Any = REQUIRED) -> list[tuple["Table", str]]:
        """A list of `count` values, each as a table and a key for the methods above."""
        values = self.get(key, list, f"a list in brackets ({meaning})", default)
        if len(values) != count:
            self.refuse(key, f"has {len(values)} values but needs {count} ({meaning})")
        names = [f"{key} (value {place + 1})" for place in range(count)]
        return [(Table({name: value}, self.place), name) for name, value in zip(names, values, strict=True)]

    def numbers(
        self, key: str, count: int, meaning: str, low: float, high: float, default: Any = REQUIRED
    ) -> Any:
        """A tuple of `count` numbers from `low` to `high`."""
        if key not in self and default is not REQUIRED:
            return default
        return tuple(item.number(name, low, high) for item, name in self.items(key, count, meaning))


def read_toml(path: PathLike, max_bytes: int) -> Table:
    """The top table of a TOML file."""
    # Text pasted from a web page has no-break spaces, which look like any other.
    text = read_text(path, max_bytes).replace("\N{NO-BREAK SPACE}", " ")
    try:
        return Table(tomllib.loads(text), f"{path}: ")
    except (ValueError, RecursionError) as error:
        hint = _PATH_HINT if "\\" in str(error) or "hex" in str(error) else ""
        line = re.search(r"at line (\d+)", str(error))
        shown = ", in " + repr(text.split("\n")[int(line[1]) - 1].strip()[:60]) if line else ""
        raise AlignError(f"{path} is not valid TOML: {error}{shown}{hint}") from None
