from contextlib import nullcontext

import numpy as np
import pytest

import alignlib
from alignlib.lab import bench_file
from alignlib.lab.logged_bench import PlainBench
from alignlib.paper.filter_simulation import consistency, simulate_runs
from alignlib.paper.runs import stack_runs
from alignlib.study.experiment import open_experiment
from alignlib.study.scorecard import at_least, at_most, scorecard, within_factor, within_percent


@pytest.fixture(autouse=True)
def _one_process(monkeypatch):
    monkeypatch.setenv("ALIGNLIB_WORKERS", "1")


@pytest.mark.parametrize(
    ("scale", "verdict"), [(0.8, "too cautious"), (1, "consistent"), (1.2, "overconfident")]
)
def test_consistency_is_two_sided(scale, verdict):
    assert consistency(scale * np.random.default_rng(0).chisquare(7, 200), 7)["verdict"] == verdict


def test_simulated_filters_have_honest_error_bars_on_a_matched_plant(model):
    runs = simulate_runs(model, range(12), model.model_covariance, model.model_covariance, 30, 32)
    runs = runs.sel(loop="feedback")
    settled = runs.sel(step=slice(20, 30)).median(["run", "step"])
    np.testing.assert_allclose(settled["nees"], 7.34, rtol=0.25)  # the medians of χ² with 8 and 7
    np.testing.assert_allclose(settled["nis"], 6.35, rtol=0.25)
    assert (abs(runs["state"].sel(step=31)).median("run") < 4 * model.system.move_noise).all()
    np.testing.assert_array_equal(*runs["state"].sel(step=slice(30)))


def test_a_restart_keeps_the_flaws_and_changes_the_start_and_the_noise(system):
    benches = [alignlib.VirtualBench(system, "rough", seed=3) for _ in range(3)]
    for bench, seed in zip(benches, (1, 1, 2), strict=True):
        bench.restart(seed)
    first, same, other = benches
    assert np.array_equal(first.flaws, other.flaws) and (first.state != other.state).all()
    other.state = first.state
    frame = first.capture()
    assert np.array_equal(frame, same.capture()) and not np.array_equal(frame, other.capture())


def test_simulated_runs_stack_and_a_short_one_holds_its_last_values(model, tmp_path):
    lab = open_experiment(model, 0, "careful", tmp_path)
    noise = lab.measurement_covariance(1, 3)
    frames = {"iekf": 2, "ukf": 4}
    runs = stack_runs(
        {name: lab.runs(2, name, max_frames=n, measurement_covariance=noise) for name, n in frames.items()}
    )
    assert runs["state"].shape == (2, 2, 4, 8)
    np.testing.assert_array_equal(*runs["state"].sel(filter="iekf", frame=[2, 4]).transpose("frame", ...))
    assert (abs(runs["position"] - runs["state"]) < 8 * model.system.move_noise).all()


def test_runs_share_their_starts_only_within_a_series(model, tmp_path):
    bench = open_experiment(model, 0, "none", tmp_path)
    first, same, other = (
        bench.runs(1, method, series, max_frames=1)[0].data["state"].values
        for method, series in (("iekf", "a"), ("ukf", "a"), ("ukf", "b"))
    )
    assert (first == same).all() and (first != other).all()


def test_a_survey_passes_over_a_saturated_place_but_not_an_overexposed_bench(model, tmp_path, monkeypatch):
    gains, capture = iter([1, 4, 1] + [4] * 5), alignlib.VirtualBench.capture

    def brightened(bench):
        return (capture(bench) * float(next(gains))).clip(max=65535).astype("u2")

    monkeypatch.setattr(alignlib.VirtualBench, "capture", brightened)
    bench = open_experiment(model, 0, "none", tmp_path)
    assert bench.survey(lambda patch: patch.counts.max() < 65535, 2) == [True, True]
    with pytest.raises(alignlib.AlignError, match="saturated"):
        bench.survey(lambda patch: patch, 1)


def test_a_real_bench_is_logged_and_returned_and_its_run_replays(model, tmp_path, monkeypatch):
    class Stages(PlainBench):
        def return_to_start(self):
            self.drive_to(np.zeros(8))

    stages = Stages(alignlib.VirtualBench(model.system, "none"), model.system.axes)
    monkeypatch.setattr(bench_file, "open_bench", lambda path, system: nullcontext(stages))
    lab = open_experiment(model, 0, "careful", tmp_path, bench_file="bench.toml")
    assert len(set(lab.survey(lambda patch: patch.origin, 3))) == 3
    noise = lab.measurement_covariance(1, 2)
    _, live = lab.runs(2, "ukf", max_frames=4, measurement_covariance=noise)
    np.testing.assert_allclose(stages.position, 0, atol=1e-12)

    recorded = open_experiment(model, 0, "careful", tmp_path, recorded_run="runs/ukf-002")
    np.testing.assert_allclose(recorded.measurement_covariance(5, 20), noise)
    (replayed,) = recorded.runs(20, "ukf", max_frames=50, measurement_covariance=noise)
    np.testing.assert_allclose(replayed.data["estimate"], live.data["estimate"])
    assert "state" not in live.data and "state" not in replayed.data


def test_refuses_two_sources_of_frames(model, tmp_path):
    with pytest.raises(alignlib.AlignError, match="give one"):
        open_experiment(model, 0, "careful", tmp_path, "bench.toml", "runs/first")


@pytest.mark.parametrize(
    ("score", "agrees", "differs"),
    [
        (lambda ours: within_percent("", "", 4, ours, 25), [3, 5], [2.9, 5.1]),
        (lambda ours: within_factor("", "", 4, ours), [2, 8], [1.9, 8.1]),
        (lambda ours: at_most("", "", "", ours, 4), [4], [4.1]),
        (lambda ours: at_least("", "", "", ours, 4), [4], [3.9]),
    ],
)
def test_verdicts_follow_their_rules(score, agrees, differs):
    verdicts = scorecard(map(score, [*agrees, *differs, np.nan]))["verdict"]
    assert list(verdicts) == ["agrees"] * len(agrees) + ["differs"] * len(differs) + ["not measured"]
