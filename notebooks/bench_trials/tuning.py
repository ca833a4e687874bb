"""Tuning a rival method, on benches that are never scored."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import pandas as pd

# Benches are numbered by their seeds, and each value of a notebook's `seed` owns a block of those numbers.
# The first half of a block is for scoring, and the second half for tuning.
_BLOCK = 1_000_000


def scored_seeds(seed: int, count: int) -> range:
    """The seeds of `count` benches, of which another `seed` shares none."""
    return range(seed * _BLOCK, seed * _BLOCK + count)


def tuning_seeds(seed: int, count: int) -> range:
    """The same for tuning. No `seed` scores any of these."""
    first = seed * _BLOCK + _BLOCK // 2
    return range(first, first + count)


class Tuned(NamedTuple):
    best: dict[str, float]
    on_edge: list[str]  # the settings whose best value is the first or the last of their grid
    scores: pd.Series  # of all that were tried

    def __str__(self) -> str:
        best = ", ".join(f"{name} = {value:g}" for name, value in self.best.items())
        if self.on_edge:
            return f"{best}. That is ON THE EDGE of the grid of {' and '.join(self.on_edge)}: widen it."
        return f"{best}. That is inside the grid, and no neighbor scores better."


def tune(score: Callable[..., float], grid: Mapping[str, Sequence[float]]) -> Tuned:
    """Lower `score(**settings)` by a coordinate search, which spares most of the `grid`.

    From the grid's middle it changes one setting at a time to the next value, for as long as that helps.
    """
    tried: dict[tuple[float, ...], float] = {}

    def score_once(settings: dict[str, float]) -> float:
        key = tuple(settings.values())
        if key not in tried:
            tried[key] = score(**settings)
        return tried[key]

    best, earlier = {name: values[len(values) // 2] for name, values in grid.items()}, None
    while best != earlier:
        earlier = best
        for name, values in grid.items():
            place = values.index(best[name])
            neighbors = [best | {name: value} for value in values[max(place - 1, 0) : place + 2]]
            best = min([best, *neighbors], key=score_once)  # a tie stays put
    on_edge = [name for name, values in grid.items() if best[name] in (values[0], values[-1])]
    return Tuned(best, on_edge, pd.Series(tried).rename_axis(list(grid)).sort_index())
