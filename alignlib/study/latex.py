"""A table as a LaTeX `tabular`, which needs only the package booktabs."""

import math
from numbers import Real
from textwrap import wrap
from typing import Any

import pandas as pd
from pylatexenc.latexencode import unicode_to_latex

_HEADING_WIDTH = 12  # characters, so that eight columns fit across a page


def latex_table(table: pd.DataFrame) -> str:
    """Its numbers have three significant figures, as in the notebooks. Those of its index have six."""
    levels = [(name or "", table.index.get_level_values(at)) for at, name in enumerate(table.index.names)]
    if isinstance(table.index, pd.RangeIndex) and not table.index.name:  # which only counts the rows
        levels = []
    columns, sides = [], ""
    for part, figures in (levels, 6), (table.items(), 3):
        for name, values in part:
            side = "r" if pd.api.types.is_numeric_dtype(values) else "l"
            columns.append([_heading(name, side), *(_cell(value, figures) for value in values)])
            sides += side
    heading, *rows = (" & ".join(row) + r" \\" for row in zip(*columns, strict=True))
    lines = [rf"\begin{{tabular}}{{{sides}}}", r"\toprule", heading, r"\midrule", *rows, r"\bottomrule"]
    return "\n".join([*lines, r"\end{tabular}", ""])


def _heading(name: Any, side: str) -> str:
    """Each level of a column's name starts a line, and a long one is broken between words."""
    levels = name if isinstance(name, tuple) else (name,)
    lines = [
        _text(line)
        for level in levels
        for line in wrap(str(level), _HEADING_WIDTH, break_long_words=False, break_on_hyphens=False)
    ]
    if len(lines) < 2:
        return "".join(lines)
    return rf"\shortstack[{side}]{{" + r"\\".join(rf"\strut {line}" for line in lines) + "}"


def _cell(value: Any, figures: int) -> str:
    if pd.isna(value) is True:
        return "--"
    if isinstance(value, bool) or not isinstance(value, Real):
        return _text(str(value))
    return f"${_number(float(value), figures)}$"


def _number(value: float, figures: int) -> str:
    if math.isinf(value):
        return r"\infty" if value > 0 else r"-\infty"
    if abs(value) < 1e10 and (value.is_integer() or abs(value) >= 10**figures - 0.5):
        return f"{value:z.0f}"
    text = f"{value:.{figures}g}"
    if float(text) != value:  # it was rounded, so its last zeros count
        text = f"{value:#.{figures}g}".rstrip(".")
    mantissa, _, exponent = text.partition("e")
    return rf"{mantissa}\times10^{{{int(exponent)}}}" if exponent else text


def _text(text: str) -> str:
    latex = unicode_to_latex(" ".join(text.split()), unknown_char_policy="unihex", unknown_char_warning=False)
    latex = latex.replace("|", r"\textbar{}")  # LaTeX's first font has a dash in its place
    # At the start of a row, either would be read as an option of the line break before it.
    return f"{{{latex}}}" if latex.startswith(("[", "*")) else latex
