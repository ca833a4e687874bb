"""Published results beside ours. Each verdict follows from a rule that its row states.

A row's `source` is the paper's figure, table or section. `ours` is NaN if this study could not measure it.
"""

from collections.abc import Iterable
from typing import NamedTuple

import pandas as pd


class Score(NamedTuple):
    result: str
    source: str
    published: str
    ours: float
    rule: str
    holds: bool


def within_percent(source: str, result: str, published: float, ours: float, percent: float) -> Score:
    holds = abs(ours / published - 1) <= percent / 100
    return Score(result, source, f"{published:.3g}", float(ours), f"within {percent:g}%", holds)


def within_factor(source: str, result: str, published: float, ours: float, factor: float = 2) -> Score:
    holds = 1 / factor <= ours / published <= factor
    return Score(result, source, f"{published:.3g}", float(ours), f"within a factor of {factor:g}", holds)


def at_most(source: str, result: str, claim: str, ours: float, limit: float) -> Score:
    """For a `claim` made in words, which holds if our measure of it is at most `limit`."""
    return Score(result, source, claim, float(ours), f"at most {limit:g}", ours <= limit)


def at_least(source: str, result: str, claim: str, ours: float, limit: float) -> Score:
    return Score(result, source, claim, float(ours), f"at least {limit:g}", ours >= limit)


def scorecard(scores: Iterable[Score]) -> pd.DataFrame:
    table = pd.DataFrame(scores).set_index("result")
    verdicts = table.pop("holds").map(bool).map({True: "agrees", False: "differs"})
    return table.assign(verdict=verdicts.where(table["ours"].notna(), "not measured"))
