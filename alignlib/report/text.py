"""The templates in `templates/`, and the filters with which they write numbers, paragraphs and tables."""

import math
import re
from textwrap import fill
from typing import Any

import jinja2
import pandas as pd
from markupsafe import Markup

from alignlib.arrays import Array, significant
from alignlib.optics.system import axis_unit
from alignlib.report.messages import combinations_in_words, job_in_words, rms_in_words, sentence
from alignlib.verdict import Finding


def render(name: str, **data: Any) -> str:
    return (_HTML if name.endswith(".html") else _TEXT).get_template(name).render(data).rstrip()


def words(kind: str, **figures: object) -> str:
    """One of the sentences in `wording/`."""
    return sentence(Finding(kind, **figures), on_lines=True)


def tell(kind: str, **figures: object) -> None:
    print(words(kind, **figures))


def macros(name: str) -> Any:
    """A template's macros, as functions that give text."""
    return _TEXT.get_template(name).module


def wrapped(text: str, indent: str = "") -> str:
    """Each paragraph of `text`, filled for a terminal, with an empty line ahead of it."""
    paragraphs = (" ".join(each.split()) for each in text.split("\n\n") if each.strip())
    style: dict[str, Any] = {"initial_indent": indent, "subsequent_indent": indent, "break_on_hyphens": False}
    return "".join(f"\n{fill(each, 100, **style)}\n" for each in paragraphs)


def rounded(values: Array, sigmas: Array, sign: str = "+") -> list[str]:
    """To the second figure of each uncertainty."""
    places = (max(0, 1 - math.floor(math.log10(sigma))) if 0 < sigma < math.inf else 4 for sigma in sigmas)
    return [f"{value:{sign}z.{count}f}" for value, count in zip(values, places, strict=True)]


def with_errors(values: Array, sigmas: Array) -> list[str]:
    return list(map("{} ± {}".format, rounded(values, sigmas), rounded(sigmas, sigmas, "")))


def with_unit(axis: str) -> str:
    return f"{axis} ({axis_unit(axis)})"


def with_code(html: Markup) -> Markup:
    """What stands between backticks, as code."""
    return Markup(re.sub("`([^`]+)`", r"<code>\1</code>", str(Markup.escape(html))))


_TEXT = jinja2.Environment(
    loader=jinja2.PackageLoader(__package__),
    trim_blocks=True,
    lstrip_blocks=True,
    undefined=jinja2.StrictUndefined,
)
_TEXT.filters |= {"f": format, "table": pd.DataFrame} | {
    each.__name__: each
    for each in (
        *(sentence, combinations_in_words, job_in_words, rms_in_words),
        *(significant, wrapped, rounded, with_errors, with_unit, axis_unit, with_code),
    )
}
_HTML = _TEXT.overlay(autoescape=True)
