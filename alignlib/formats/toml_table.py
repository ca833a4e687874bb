"""TOML tables as pydantic models, with errors that name the file, the key and the remedy."""

import difflib
import os
import re
import reprlib
import tomllib
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated, Any, NoReturn, Self, TypeVar

from pydantic import BaseModel, BeforeValidator, Field, ValidationError, field_validator, model_validator

from alignlib.errors import AlignError
from alignlib.runtime.files import PathLike, read_text

T = TypeVar("T")

MAX_BYTES = 100_000
_PATH_HINT = "; write a Windows path with / or in 'single quotes'"


@dataclass(eq=False)
class TableError(AlignError):
    """A key that is wrong. `inside` and `reading` add its place as the error passes through them."""

    key: str  # such as "source.m2" or "element A: gap_mm"
    reason: str  # with the remedy; it continues a sentence that starts with the key
    file: PathLike = ""

    def __str__(self) -> str:
        return f"{self.file}: {self.key} {self.reason}"


@contextmanager
def inside(place: str) -> Iterator[None]:
    """Put `place`, such as "source.", before the key of an error. An error with no key is blamed on it."""
    try:
        yield
    except TableError as error:
        error.key = (place + error.key).removesuffix(".")
        raise
    except AlignError as error:
        raise TableError(place, f"cannot be used: {error}") from error


@contextmanager
def reading(path: PathLike, text: str = "") -> Iterator[dict]:
    """The top table of a TOML file, or of a `text` made from it. A TableError in the block names the file."""
    # Text pasted from a web page has no-break spaces, which look like any other.
    text = text or read_text(path, MAX_BYTES).replace("\N{NO-BREAK SPACE}", " ")
    try:
        values = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        # tomllib gives the line and the cause only as text.
        hint = _PATH_HINT if re.search(r"\\|hex", str(error)) else ""
        line = re.search(r"at line (\d+)", str(error))
        shown = ", in " + repr(text.split("\n")[int(line[1]) - 1].strip()[:60]) if line else ""
        raise AlignError(f"{path} is not valid TOML: {error}{shown}{hint}") from None
    try:
        yield values
    except TableError as error:
        error.file = path
        raise


def with_places(key: str, tables: dict | tuple[dict, ...]) -> list[tuple[str, dict]]:
    """A lone [key] table, or each [[key]] table, after its place for `inside`."""
    if isinstance(tables, dict):
        return [(f"{key}.", tables)]
    return [(f"{key} {str(table.get('name', count))[:32]}: ", table) for count, table in enumerate(tables, 1)]


def require_known(keys: Iterable[str], known: Collection[str]) -> None:
    """Refuse any other key, so that a misspelling never becomes a default."""
    for key in keys:
        if key not in known:
            close = difflib.get_close_matches(key.lower(), known, cutoff=0.65)
            remedy = f"did you mean {close[0]}?" if close else f"the keys here are {', '.join(known)}"
            raise TableError(key[:60], f"is not a known key; {remedy}")


class TomlTable(BaseModel, strict=True, defer_build=True, regex_engine="python-re"):
    """A table whose keys are the fields. Each field's description says what its key must hold.

    Lists become tuples. The context of validation is the folder from which paths start.
    """

    @classmethod
    def descriptions(cls) -> dict[str, str]:
        """By key."""
        return {
            field.alias or name: field.description or "a table of keys and values"
            for name, field in cls.model_fields.items()
        }

    @model_validator(mode="wrap")
    @classmethod
    def _explain_errors(cls, values: Any, validate: Callable) -> Self:
        if not isinstance(values, dict):
            return validate(values)  # the table around this one explains that
        descriptions = cls.descriptions()
        require_known(values, descriptions)
        try:
            return validate(values)
        except ValidationError as error:
            key = str(error.errors()[0]["loc"][0])
        _refuse(key, descriptions[key], values.get(key))

    @field_validator("*", mode="wrap")
    @classmethod
    def _read_value(cls, value: Any, validate: Callable, info: Any) -> Any:
        default = cls.model_fields[info.field_name].default
        if {type(value), type(default)} <= {int, float} and value == default:
            return default  # it may lie outside the range, as 0 for "none" does
        with inside(f"{info.field_name}."):
            return validate(tuple(value) if isinstance(value, list) else value)

    def given(self, *keys: str) -> list[str]:
        """Those of the keys that the file has."""
        return [key for key in keys if key in self.model_fields_set]

    def forbid(self, *keys: str, reason: str) -> None:
        for key in self.given(*keys):
            raise TableError(key, reason)

    def expect(self, key: str, description: str) -> NoReturn:
        _refuse(key, description, getattr(self, key))

    def need(self, key: str) -> Any:
        """The value of a key that other keys have made necessary."""
        value = getattr(self, key)
        if value == type(self).model_fields[key].default:
            _refuse(key, self.descriptions()[key])
        return value

    def each(self, key: str, count: int) -> tuple:
        """The `count` values of a key. A lone value stands for all."""
        values = getattr(self, key)
        if not isinstance(values, tuple):
            return (values,) * count
        if len(values) != count:
            remedy = f"give {self.descriptions()[key]}"
            raise TableError(key, f"has {len(values)} values but needs {count}; {remedy}")
        return values


def _refuse(key: str, description: str, value: object = None) -> NoReturn:
    if value is None:
        raise TableError(key, f"is missing; give {description}")
    shown = reprlib.repr(list(value) if isinstance(value, tuple) else value)
    raise TableError(key, f"must be {description}, not {shown}")


def described(description: str, default: Any = ..., **rules: Any) -> Any:
    """A field, which is required if it has no default."""
    return Field(default, description=description, **rules)


def number(low: float, high: float, default: Any = ..., kind: str = "a number", **rules: Any) -> Any:
    return described(f"{kind} from {low:g} to {high:g}", default, ge=low, le=high, **rules)


whole = partial(number, kind="a whole number")


def as_word(value: Any) -> Any:
    """Text in lower case. A hyphen inside a word does not count."""
    if not isinstance(value, str):
        return value
    return re.sub(r"\b-", "", value.strip().lower().replace("\N{MINUS SIGN}", "-"))


def _as_path(text: Any, info: Any) -> Any:
    if not isinstance(text, str):
        return text
    if re.search(r"[\x00-\x1f]", text):  # TOML has read a backslash and a letter as an escape
        raise TableError("", f"is {text[:80]!r}, with a control character{_PATH_HINT}")
    return info.context / os.path.expanduser(text.replace("\\", "/"))


def existing(key: str, path: Path) -> Path:
    if not path.exists():
        raise TableError(key, f"names {path}, which is not a file or a folder; check the path")
    return path


AnyCase = Annotated[T, BeforeValidator(as_word)]
Flag = Annotated[bool, described("true or false")]
RelativePath = Annotated[Path, BeforeValidator(_as_path)]  # with either kind of slash
