"""A sweep's tables, stacked, and the plot of its main results against the value."""

import re
import tomllib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from alignlib.plots.style import label_log_plainly, style_figures
from alignlib.runtime.files import replacing
from alignlib.study.saving import copy_names, write_result

PLOT = "sweep.png"
_MAIN_RESULTS = Path(__file__).with_name("main_results.toml")
_MOST_PANELS, _MOST_LABELS = 9, 15  # that a page, and a legend, can hold
_MARKERS = "oDs^v<>PX*"

Tables = dict[str, pd.DataFrame]  # by their names in a study. The index holds the swept value


def stack_tables(parameter: str, found: Sequence[tuple[Any, Path, str]]) -> Tables:
    """`found` has a value, its folder and the name of a table there, for each value and table."""
    parts: dict[str, list[pd.DataFrame]] = {}
    for value, folder, name in found:
        table = pd.read_csv(folder / name, keep_default_na=False, na_values=[""])
        table = table.rename(columns={"Unnamed: 0": "row", parameter: f"{parameter} (of the row)"})
        parts.setdefault(name, []).append(
            table.set_axis(pd.Index([value] * len(table), name=parameter, dtype=object))
        )
    return {name: pd.concat(each) for name, each in parts.items()}


def write_collection(folder: Path, tables: Tables, main: dict[str, Any], formats: Sequence[str]) -> None:
    """`main` has the notebooks' own choices of main results, in the form of main_results.toml."""
    results: dict[str, Any] = {}
    for name in sorted(tables, reverse=True):  # figures/ keeps its names, should data/ have the same
        results[name.replace("/", "_") if Path(name).name in results else Path(name).name] = tables[name]
    panels = list(_panels(tables, tomllib.loads(_MAIN_RESULTS.read_text("utf-8")) | main))
    panels = panels or list(_panels(tables, dict.fromkeys(tables, {})))
    if panels:
        results[PLOT] = _plot(panels[:_MOST_PANELS])
    for name, result in results.items():
        for each in (name, *copy_names(name, formats)):
            with replacing(folder / each) as draft:
                write_result(result, draft)


def remove_collection(folder: Path, parameter: str) -> None:
    """So that no table of an earlier sweep stays beside the new ones. Any other file stays."""
    stacked = [
        path.name for path in folder.glob("*.csv") if path.read_bytes().startswith(f"{parameter},".encode())
    ]
    for name in (*stacked, PLOT):
        for each in (*copy_names(name), name):
            (folder / each).unlink(missing_ok=True)


def _panels(tables: Tables, main: dict[str, Any]) -> Iterator[tuple[str, str, pd.DataFrame]]:
    """A title, a quantity, and its numbers: by the swept value, and by the table's row."""
    for name, choice in main.items():
        if name not in tables or tables[name].empty:
            continue
        table = tables[name]
        numbers = table.iloc[:, 1:].select_dtypes("number")
        keys = table.drop(columns=[*numbers, *table.select_dtypes("bool")])
        rows = pd.Series([", ".join(map(str, row)) for row in keys.to_numpy()], table.index, name="row")
        repeat = rows.groupby([table.index, rows], sort=False).cumcount()
        rows = rows.where(repeat == 0, rows + " #" + (repeat + 1).astype(str))
        is_main = rows.str.contains(choice.get("rows", "")).to_numpy()
        numbers = numbers.set_index(rows, append=True)[is_main if is_main.any() else ~is_main]
        for column in numbers:
            if re.search(choice.get("columns", ""), column):
                title, label = choice.get("title", Path(name).stem), choice.get("label", column)
                yield title, label, numbers[column].unstack(sort=False)


def _plot(panels: list[tuple[str, str, pd.DataFrame]]) -> Figure:
    style_figures()
    columns = 2 if len(panels) == 4 else min(len(panels), 3)
    rows = -(-len(panels) // columns)
    figure = Figure(figsize=(4.2 * columns, 3.8 * rows))
    for place, (title, quantity, numbers) in enumerate(panels, 1):
        axes = figure.add_subplot(
            rows, columns, place, title=title, ylabel=quantity, xlabel=numbers.index.name
        )
        _draw(axes, numbers)
    return figure


def _draw(axes: Axes, numbers: pd.DataFrame) -> None:
    # Seeds and names have no order, so no line joins them.
    is_ordered = numbers.index.name != "seed" and all(type(value) in (int, float) for value in numbers.index)
    if is_ordered:
        numbers = numbers.sort_index()
    x = numbers.index.to_numpy(float) if is_ordered else range(len(numbers))
    for count, (label, values) in enumerate(numbers.items()):
        marker = _MARKERS[count % len(_MARKERS)]
        axes.plot(x, values, marker=marker, markersize=5, linestyle="-" if is_ordered else "", label=label)
    if is_ordered and _spans_decades(pd.Series(x)):
        axes.set_xscale("log")
    if _spans_decades(numbers.stack()):
        axes.set_yscale("log")
        label_log_plainly(axes.yaxis)
    if len(numbers) <= _MOST_LABELS or not is_ordered:
        axes.set_xticks(x, [f"{each:g}" if is_ordered else str(each) for each in numbers.index])
        axes.set_xticks([], minor=True)
    if len(numbers.columns) <= _MOST_LABELS:
        in_a_row = 1 if max(map(len, numbers.columns)) > 12 else 3
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=in_a_row, fontsize="small")


def _spans_decades(values: pd.Series) -> bool:
    return bool(values.min() > 0 and values.max() > 30 * values.min())
