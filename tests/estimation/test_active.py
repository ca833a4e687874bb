from dataclasses import replace

import numpy as np
import pytest
from bench_trials.faults import BrokenBench
from run_findings import findings

import alignlib
from alignlib.estimation.observability import visibility
from alignlib.migrations import run_event
from alignlib.optics.flaws import flaw_names
from alignlib.optics.system import Element, Surface
from alignlib.simulation import TruthRecorder, rms_error
from alignlib.simulation.trials import run_trials


def assert_aligned(bench, run, shift_mm=0.03, tilt_deg=0.12):
    assert run.attrs["status"] == "aligned"
    assert np.sqrt((bench.state[:4] ** 2).mean()) < shift_mm
    assert np.sqrt((bench.state[4:8] ** 2).mean()) < tilt_deg


class Meddled:
    """A bench with nothing but the two methods, whose frames pass through `change(number, frame)`."""

    def __init__(self, bench, change):
        self.move, self._capture, self._change, self._count = bench.move, bench.capture, change, 0

    def capture(self):
        self._count += 1
        return self._change(self._count, self._capture())


def test_rough_benches_align_in_a_few_frames_with_honest_errors(model):
    trials = run_trials(model, range(5))
    error = rms_error(trials["state"]).median()
    assert (trials["status"] == "aligned").all() and trials["frames"].median() <= 9
    assert error["shift_um"] < 12 and error["tilt_deg"] < 0.06
    assert 0.5 < np.sqrt((((trials["estimate"] - trials["state"]) / trials["sigma"]) ** 2).mean()) < 1.4


def test_it_finds_the_flaws_and_gains_despite_unmodelled_ones(model):
    bench = alignlib.VirtualBench(model.system, "harsh", seed=2)
    run = alignlib.align(bench, model)
    assert_aligned(bench, run, shift_mm=0.04)
    true = bench.flaws[[flaw_names(model.system).index(name) for name in run["flaw"].values]]
    assert (abs(run["flaw_estimate"] - true) < 4 * run["flaw_sigma"]).all()
    assert run["flaw_sigma"].sel(flaw="beam.radius") < 0.015
    assert (abs(run["gain"] - bench.gains) < 4 * run["gain_sigma"]).all()


def test_it_searches_for_a_spot_that_is_off_the_sensor(model):
    bench = alignlib.VirtualBench(model.system, seed=1, start=[0.5, -2, 1, 2, 3, -3, 2, 1])
    run = alignlib.align(bench, model)
    assert run["rejected"][0] == "blank"
    assert_aligned(bench, run)


def test_outlying_and_blank_frames_are_left_out(model):
    def spoil(number, frame):
        return {3: np.full_like(frame, 500), 5: np.roll(frame, 90, axis=1)}.get(number, frame)

    bench = alignlib.VirtualBench(model.system, seed=4)
    run = alignlib.align(Meddled(bench, spoil), model)
    assert_aligned(bench, run)
    assert run["frame"][run["outlier"]].values.tolist() == [5]
    assert run["rejected"].sel(frame=3) == "blank"


@pytest.mark.parametrize(
    ("fault", "axis", "status"),
    [
        ("stuck axis", 1, "stuck axis A.shift_y"),
        ("stuck axis", 6, "stuck axis B.tilt_x"),
        ("reversed axis", 4, "reversed axis A.tilt_x"),
        ("flipped camera", 0, "flipped camera"),
        ("dead laser", 0, "no spot"),
        ("frozen frame", 0, "frozen frame"),
    ],
)
def test_a_broken_bench_is_named_early(model, fault, axis, status):
    run = alignlib.align(BrokenBench(alignlib.VirtualBench(model.system), fault, axis), model)
    assert run.attrs["status"] == status
    assert run.sizes["frame"] <= 10


def test_probes_keep_to_the_range_and_to_the_limits(model):
    bench = alignlib.VirtualBench(model.system, seed=5)
    recorder, limit = TruthRecorder(bench), 0.8 * model.system.half_ranges
    run = alignlib.align(recorder, model, limits=[-limit, limit])
    assert_aligned(bench, run)
    assert (abs(run["moved"].cumsum("frame")) <= limit + 1e-12).all()
    assert (np.abs(recorder.states) < 1.2 * model.system.half_ranges).all()


def test_alignment_past_a_limit_is_not_called_aligned(model):
    bench = alignlib.VirtualBench(model.system, start=0.5 * np.eye(8)[0])
    limit = np.where(np.eye(8)[0], 0.3, np.inf)
    assert alignlib.align(bench, model, limits=[-limit, limit]).attrs["status"] == "travel limit on A.shift_x"


def test_too_few_frames_are_not_called_aligned(model):
    run = alignlib.align(alignlib.VirtualBench(model.system), model, max_frames=2)
    assert run.sizes["frame"] == 2 and run.attrs["status"] == "out of frames"


def test_an_invisible_axis_is_reported_and_left_alone(system):
    plate = Element("W", 20, (Surface(0, index_after=1.5), Surface(2)), (("shift_x", 0.4),))
    first, second = system.elements
    system = replace(system, elements=(plate, replace(first, moves=()), second))
    assert visibility(system).invisible == pytest.approx(0.4 * np.eye(5)[:1], abs=1e-3)
    bench = alignlib.VirtualBench(system, seed=1)
    run = alignlib.align(bench, system)
    assert run.attrs["status"] == "aligned" and "W.shift_x" in findings(run)["invisible"].unseen[0]
    assert not run["move"].sel(axis="W.shift_x").any()
    assert (abs(bench.state[1:]) < 4 * system.move_noise[1:]).all()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"method": "ekf"}, "iekf"),
        ({"max_frames": 0}, "max_frames"),
        ({"limits": np.ones((2, 8))}, "both sides of zero"),
        ({"limits": np.zeros(3)}, "shape"),
        ({"speed": 2}, "no option 'speed'"),
        ({"without": ["luck"]}, "ingredients"),
    ],
)
def test_bad_arguments_are_refused_before_the_bench_is_touched(model, arguments, cause):
    with pytest.raises(alignlib.AlignError, match=cause):
        alignlib.align(object(), model, **arguments)


def test_a_transposed_frame_is_refused(model):
    with pytest.raises(alignlib.AlignError, match="2750, 2200"):
        alignlib.align(Meddled(alignlib.VirtualBench(model.system), lambda _, frame: frame.T), model)


def test_an_overexposed_bench_is_not_moved(model):
    bench = Meddled(alignlib.VirtualBench(model.system), lambda _, frame: 4 * frame.clip(0, 16383))
    run = alignlib.align(bench, model)
    assert run.attrs["status"] == "saturated" and not run["move"].any()


@pytest.mark.parametrize("method", ["active", "iekf"])
def test_a_replay_stops_as_its_run_did_but_a_resumed_run_looks_again(model, method):
    bench, steps = alignlib.VirtualBench(model.system), []
    overexposed = Meddled(bench, lambda _, frame: 4 * frame.clip(0, 16383))
    assert alignlib.align(overexposed, model, method, on_step=steps.append).attrs["status"] == "saturated"
    assert alignlib.align(None, model, method, history=steps).attrs["status"] == "saturated"
    resumed = alignlib.align(bench, model, method, max_frames=len(steps) + 1, history=steps)
    assert resumed["rejected"].values.tolist() == ["saturated"] * len(steps) + [""]


def test_an_ingredient_can_be_switched_off_and_an_old_log_may_use_its_former_name(model):
    without, whole = (
        alignlib.align(alignlib.VirtualBench(model.system, "harsh"), model, max_frames=3, **settings)
        for settings in (
            run_event({"event": "header", "settings": {"without": ["allowances"]}})["settings"],
            {},
        )
    )
    assert without["scale"].sel(kind="fringes") == 0 < whole["scale"].sel(kind="fringes")


def test_an_eight_bit_camera_serves_though_the_model_expects_sixteen(model):
    bench = alignlib.VirtualBench(model.system, seed=3)
    run = alignlib.align(Meddled(bench, lambda _, frame: (frame >> 8).astype("u1")), model)
    assert_aligned(bench, run, shift_mm=0.06)  # coarse counts leave twice the usual shift


@pytest.mark.parametrize(("gain", "status"), [(0, "stuck axis B.shift_x"), (-1, "reversed axis B.shift_x")])
def test_a_stage_that_reports_its_own_disobedience_is_named(model, gain, status):
    inner = alignlib.VirtualBench(model.system)
    bench, gains = Meddled(inner, lambda _, frame: frame), np.where(np.eye(8)[2], gain, 1)
    bench.move = lambda delta: inner.move(gains * delta) or gains * delta
    run = alignlib.align(bench, model)
    assert run.attrs["status"] == status and run.sizes["frame"] <= 6
