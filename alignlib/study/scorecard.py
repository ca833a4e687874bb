"""Published results beside ours. Each verdict follows from a rule that its row states."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import pandas as pd


@dataclass(frozen=True)
class Score:
    """One row of the scorecard."""

    source: str  # the figure, table or section
    result: str
    published: str
    ours: float  # NaN if this study could not measure it
    rule: str
    holds: bool

    @property
    def verdict(self) -> str:
        if math.isnan(self.ours):
            return "not measured"
        return "agrees" if self.holds else "differs"


def within_percent(source: str, result: str, published: float, ours: float, percent: float) -> Score:
    holds = abs(ours / published - 1) <= percent / 100
    return Score(source, result, f"{published:.3g}", float(ours), f"within {percent:g}%", holds)


def within_factor(source: str, result: str, published: float, ours: float, factor: float = 2) -> Score:
    holds = 1 / factor <= ours / published <= factor
    return Score(source, result, f"{published:.3g}", float(ours), f"within a factor of {factor:g}", holds)


def among_runs(source: str, result: str, published: float, low: float, median: float, high: float) -> Score:
    """For a number from one run, which agrees if it lies between our runs' 5th and 95th percentiles."""
    holds = low <= published <= high
    return Score(source, result, f"{published:.3g}", float(median), "published in our 5% to 95%", holds)


def at_most(source: str, result: str, claim: str, ours: float, limit: float) -> Score:
    """For a `claim` made in words, which holds if our measure of it is at most `limit`."""
    return Score(source, result, claim, float(ours), f"at most {limit:g}", bool(ours <= limit))


def at_least(source: str, result: str, claim: str, ours: float, limit: float) -> Score:
    return Score(source, result, claim, float(ours), f"at least {limit:g}", bool(ours >= limit))


def scorecard(scores: Iterable[Score]) -> pd.DataFrame:
    columns = ("result", "source", "published", "ours", "rule", "verdict")
    rows = [[getattr(score, column) for column in columns] for score in scores]
    return pd.DataFrame(rows, columns=list(columns)).set_index("result")
