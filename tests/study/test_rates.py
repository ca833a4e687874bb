import numpy as np
import pandas as pd
import pytest
from bench_trials import summaries

from alignlib.study import rates


@pytest.mark.parametrize(("count", "runs", "low", "high"), [(81, 263, 25.53, 36.62), (0, 20, 0, 16.11)])
def test_a_rate_has_wilsons_interval(count, runs, low, high):
    """The examples are from Table II of Newcombe, Statistics in Medicine 17, 857 (1998)."""
    found = rates.rate("failed", np.arange(runs) < count)
    assert list(found.values()) == pytest.approx([100 * count / runs, low, high], abs=0.01)


def test_the_medians_interval_covers_it_as_often_as_it_should():
    samples = np.random.default_rng(0).exponential(size=(1000, 50))
    _, low, high = np.transpose([list(summaries.median("x", sample).values()) for sample in samples])
    assert 0.95 <= np.mean((low <= np.log(2)) & (np.log(2) <= high)) <= 0.98
    assert list(summaries.median("x", [3, 1, 2]).values()) == [2, 1, 3]


def test_only_the_runs_that_differ_count_in_a_paired_test():
    first, second = [True] * 8 + [False] * 50, [False] * 6 + [True] * 2 + [False] * 50
    assert rates.paired_test(first, second) == rates.paired_test(second, first) == pytest.approx(2 / 2**6)
    assert rates.paired_test(first, first) == 1


def test_a_table_shows_each_figure_with_its_interval():
    row = {"runs": 50} | rates.rate("within", np.arange(50) < 48) | summaries.median("shift", [123, 1, 0.456])
    shown = rates.with_intervals(pd.DataFrame([row])).iloc[0].to_dict()
    assert shown == {"runs": 50, "within (%)": "96 (87 to 99)", "shift": "1 (0.46 to 120)"}
