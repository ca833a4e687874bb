"""The loop on folded layouts, collimated beams and several cameras. Every bench is simulated."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from run_findings import findings

from alignlib import AlignError, VirtualBench, align, load_system, render, train
from alignlib.estimation.tolerance import within_tolerance
from alignlib.optics.job import job_errors

OTHERS = Path(__file__).parents[2] / "benchmarks" / "other_jobs"
MOST_FRAMES = {
    "beam_walk": 6,
    "expander": 8,
    "collimator": 8,
    "parabola": 14,
    "cylinders": 14,
    "newtonian": 14,
}


@pytest.fixture(scope="module")
def walk():
    return load_system("beam_walk")


class Spoilt:
    def __init__(self, bench, spoil):
        self.move, self.capture = bench.move, lambda: spoil(bench.capture())


@pytest.mark.parametrize("name", MOST_FRAMES)
@pytest.mark.parametrize("is_shipped", [True, False], ids=["shipped", "another"])
def test_each_job_aligns_on_a_lab_bench(name, is_shipped):
    system = load_system(name if is_shipped else OTHERS / f"{name}.toml")
    bench = VirtualBench(
        system, "lab", 1, start=0.45 * system.half_ranges * np.resize([1, -1, -1], len(system.axes))
    )
    assert not within_tolerance(system, bench.state[None], bench.flaws)[0]
    run = align(bench, system, seed=1)
    assert run.attrs["status"] == "aligned" and run.sizes["frame"] <= MOST_FRAMES[name] + (not is_shipped)
    assert within_tolerance(system, bench.state[None], bench.flaws)[0]
    assert (run["job_error"].sel(when="end") < run["job_error"].sel(when="start")).all()


def test_a_focus_axis_takes_up_a_wrong_spacing():
    drawn = load_system("expander")
    first, second = drawn.elements
    bench = VirtualBench(replace(drawn, elements=(replace(first, z_mm=first.z_mm + 0.8), second)), "lab", 2)
    assert align(bench, drawn).attrs["status"] == "aligned"
    assert bench.state[-1] == pytest.approx(0.8, abs=0.15)


def test_frames_come_by_name(walk):
    frames, rendered = VirtualBench(walk).capture(), render(walk, [[0, 0.01, 0, 0]])
    assert list(frames) == list(rendered) == ["near", "far"]
    assert rendered["far"].center_x[0] / rendered["near"].center_x[0] == pytest.approx(800 / 290, rel=1e-3)


def test_a_beam_that_misses_the_far_camera_is_brought_back_by_the_near_one(walk):
    bench = VirtualBench(walk, "lab", 3, start=[0.02, 0.25, 0, 0.02])
    run = align(bench, walk)
    assert np.isnan(run["measurement"].sel(quantity="far.x")[0]) and run.attrs["status"] == "aligned"
    assert job_errors(walk, bench.state[None], bench.flaws)["pointing (µm)"] < 100


def test_a_dark_camera_and_a_flipped_one_are_named(walk):
    def dark(frames):
        return frames | {"far": np.random.default_rng(0).integers(98, 103, frames["far"].shape)}

    run = align(Spoilt(VirtualBench(walk, "lab", 4), dark), walk)
    assert run.attrs["status"] == "no spot" and findings(run)["dark camera"].camera == "camera far"
    run = align(
        Spoilt(VirtualBench(walk, "lab", 4), lambda frames: frames | {"far": frames["far"][::-1]}), walk
    )
    assert run.attrs["status"] != "aligned" and "far" in run.attrs["message"]


def test_what_takes_one_camera_says_so(walk):
    with pytest.raises(AlignError, match="needs a dict with a frame or reading for each of near, far"):
        align(Spoilt(VirtualBench(walk), lambda frames: frames["near"]), walk)
    for call in (lambda: train(walk), lambda: align(VirtualBench(walk), walk, "ukf")):
        with pytest.raises(AlignError, match="the paper's filters and their model take one"):
            call()
