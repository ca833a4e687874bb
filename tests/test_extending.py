"""A researcher's own measurement function, filter, method, term or sensor."""

import re
from pathlib import Path

import numpy as np
import pytest

import alignlib
from alignlib.method import Belief, Status, Verdict
from alignlib.result import verdict_of
from alignlib.sensors import SENSORS
from alignlib.simulation import run_trials

PAGE = (Path(__file__).parents[1] / "docs" / "extending.md").read_text("utf-8")
EXAMPLES = re.findall(r"(?s)```python\n(.*?)```", PAGE)


@pytest.mark.parametrize(
    "number", range(6), ids=["process", "data set", "filter", "method", "term", "sensor"]
)
def test_the_manuals_example_runs_and_its_assertions_hold(number, monkeypatch):
    monkeypatch.chdir(Path(__file__).parents[1])
    listed = list(SENSORS)
    try:
        exec(EXAMPLES[number], {"__name__": "example"})
    finally:
        SENSORS[:] = listed
    assert len(EXAMPLES) == 6 and "assert" in EXAMPLES[number]


def answering(decision):
    class Stubborn:
        def __init__(self, *arguments, **options):
            pass

        def observe(self, moved, patches, rejected=""):
            return Belief(np.zeros(1), moved, moved)

        def decide(self, frames_left):
            return decision

    return Stubborn


def test_a_method_that_never_ends_runs_out_of_frames_and_can_be_put_on_trial(system):
    run = alignlib.align(alignlib.VirtualBench(system), system, answering(8 * [0.001]), max_frames=3, speed=2)
    assert (run.attrs["status"], run.attrs["method"], run.sizes["frame"]) == ("out of frames", "Stubborn", 3)
    assert run_trials(system, [0], answering(Verdict("bored", "")))["status"].item() == "bored"


@pytest.mark.parametrize(
    ("method", "cause"),
    [
        (answering(None), "decide returned None"),
        (answering([1, 2]), "8 numbers"),
        (dict, "lacks observe"),
        (3, "a class"),
    ],
)
def test_a_faulty_method_gets_a_message_and_moves_nothing(system, method, cause):
    bench = alignlib.VirtualBench(system)
    start = bench.state
    with pytest.raises(alignlib.AlignError, match=cause):
        alignlib.align(bench, system, method)
    assert (bench.state == start).all()


def test_a_log_refuses_what_it_cannot_hold(system, tmp_path):
    with pytest.raises(alignlib.AlignError, match="holds no code"):
        alignlib.align_logged(alignlib.VirtualBench(system), system, tmp_path / "run", answering(None))
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    "verdict", [Verdict(Status.STAGES_TOO_COARSE, "m", ("a b", "c")), Verdict(Status.ALIGNED, "m")]
)
def test_a_status_is_a_plain_string_outside_and_comes_back_whole(system, verdict):
    run = alignlib.align(alignlib.VirtualBench(system), system, answering(verdict))
    back = verdict_of(run)
    assert type(run.attrs["status"]) is str and (back.cause, back.axes) == (verdict.cause, verdict.axes)
