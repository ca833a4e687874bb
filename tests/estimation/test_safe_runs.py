"""Whatever its method, a run keeps within the cap on travel, and goes back when it fails."""

from types import SimpleNamespace

import numpy as np
import pytest
from bench_trials.faults import BrokenBench

import alignlib
from alignlib.method import WENT_BACK, Belief, Status, Verdict
from alignlib.result import verdict_of


@pytest.fixture(scope="module")
def coupler():
    return alignlib.load_system("fiber_coupler")


class Counter:
    """Stages that read back `gains` times each move, or as much of it as their `longest` one allows."""

    def __init__(self, gains=1.0, longest=np.inf):
        self.place, self.furthest, self.captures = np.zeros(4), 0.0, 0
        self._gains, self._longest = np.asarray(gains), longest

    def move(self, delta):
        moved = self._gains * delta.clip(-self._longest, self._longest)
        self.place = self.place + moved
        self.furthest = max(self.furthest, abs(self.place).max())
        return moved

    def capture(self):
        self.captures += 1
        return 1.0 + self.captures


def marching(cause, stride=0.01):
    class Marching:
        """It goes one way until a tenth of its frames are left."""

        def __init__(self, model, rng, max_frames, limits):
            self._last = max_frames // 10

        def observe(self, moved, patches, rejected=""):
            return Belief(np.zeros(1), np.zeros(4), np.ones(4))

        def decide(self, frames_left):
            return np.full(4, stride) if frames_left > self._last else Verdict(cause, "That is all.")

    return Marching


def test_the_cap_on_travel_binds_a_method_of_ones_own(coupler):
    run = alignlib.align(bench := Counter(), coupler, marching(Status.UNCERTAIN, 0.3), max_frames=20)
    assert bench.furthest == pytest.approx(8 * 0.12) and run["left_at"].values == pytest.approx(bench.place)


@pytest.mark.parametrize(("frames", "stops"), [(20, 19), (5, 5)], ids=["with frames left", "at the last"])
def test_a_fault_takes_the_bench_back(coupler, frames, stops):
    run = alignlib.align(bench := Counter(), coupler, marching(Status.MODEL_MISMATCH), max_frames=frames)
    assert bench.furthest > 0.03 and bench.place == pytest.approx(0) and np.allclose(run["left_at"], 0)
    assert run.attrs["status"] == "model mismatch" and "where it started" in run.attrs["message"]
    assert run.sizes["frame"] == bench.captures == stops


def test_the_way_back_may_take_many_short_moves(coupler):
    alignlib.align(bench := Counter(longest=0.01), coupler, marching(Status.DIVERGED), max_frames=20)
    assert bench.furthest > 0.1 and bench.place == pytest.approx(0)


def test_an_axis_that_reads_back_reversed_is_brought_back_too(coupler):
    run = alignlib.align(bench := Counter([1, -1, 1, 1]), coupler, marching(Status.UNCERTAIN), max_frames=20)
    assert run.attrs["status"] == "reversed axis M1.tilt_y" and bench.place == pytest.approx(0)


def test_the_papers_filter_goes_back_unless_it_is_told_to_stay(model):
    def left(**options):
        bench = alignlib.VirtualBench(model.system, "careful", 1)
        start = bench.state
        run = alignlib.align(BrokenBench(bench, "reversed axis"), model, "ukf", max_frames=12, **options)
        assert verdict_of(run).is_fault
        return abs((bench.state - start) / model.system.half_ranges).max()

    assert left() < 0.15 < left(return_on_fault=False)


def test_a_run_that_went_back_replays_to_its_fault_and_can_be_resumed(tmp_path):
    system = alignlib.load_system("beam_walk")
    bench, is_dead = alignlib.VirtualBench(system, "rough", 1), [False, False, True]

    def capture():
        frames = bench.capture()
        dead = is_dead.pop(0) if len(is_dead) > 1 else is_dead[0]
        return {name: np.resize(each[0], each.shape) for name, each in frames.items()} if dead else frames

    lab = SimpleNamespace(move=bench.move, capture=capture)
    run = alignlib.align_logged(lab, system, tmp_path)
    recorded = alignlib.load_run(tmp_path)
    assert run.attrs["status"] == recorded.replay(system).attrs["status"] == "no spot"
    assert recorded.steps[-1].rejected == WENT_BACK and np.allclose(recorded.position, 0)
    is_dead[0] = False
    assert recorded.resume(lab, system).attrs["status"] == "aligned"
