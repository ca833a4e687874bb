"""Learning the model from a bench's own frames, and bringing the bench back with it."""

import os
import re
import shlex
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile
from closed_form_bench import AXES, RANGES, ClosedFormBench

import alignlib
from alignlib import AlignError
from alignlib.cli.main import main
from alignlib.formats.positions_file import axis_titles
from alignlib.paper.joint_fit import fit_jointly
from alignlib.paper.learning import _held_out_error
from alignlib.paper.polynomial import evaluate_polynomial, polynomial_terms
from alignlib.paper.smoothing import smoothed
from alignlib.result import verdict_of

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def taught():
    return alignlib.teach(ClosedFormBench(), AXES, frames=100)


def saved(count, bench=None, still=()):
    """Frames and readings, as someone would take them by hand."""
    bench, readings = (
        bench or ClosedFormBench(1),
        np.random.default_rng(2).uniform(-0.7, 0.7, (count, 4)) * RANGES,
    )
    readings[0], readings[:, list(still)] = 0, 0
    frames = []
    for move in np.diff(readings, axis=0, prepend=0):
        bench.move(move)
        frames.append(bench.capture())
    return frames, readings + [5000, -300, 2, 0]


def test_the_joint_fit_finds_the_states_the_slip_and_the_noise_with_honest_errors():
    scores, slips, noises = [], [], []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        readings = rng.uniform(-0.7, 0.7, (400, 3)) * (np.arange(400) > 0)[:, None]
        states = readings + np.cumsum(0.02 * rng.normal(size=(400, 3)) * (readings != 0), axis=0)
        measured = evaluate_polynomial(rng.normal(size=(10, 6)), states) + 0.01 * rng.normal(size=(400, 6))
        measured[7] = np.nan
        fit = fit_jointly(readings, measured, np.full(3, 0.005), learns_slip=True)
        assert abs(fit.states - states).max() < 0.1 < abs(readings - states).max()
        scores.append((fit.states - states).mean(axis=0) / fit.state_errors.mean(axis=1).std(axis=0))
        slips.append(fit.slip), noises.append(np.diag(fit.noise) ** 0.5)
    assert 0.6 < np.sqrt(np.mean(np.square(scores))) < 1.5
    assert np.mean(slips) == pytest.approx(0.02, rel=0.1) and np.mean(noises) == pytest.approx(0.01, rel=0.15)


def without_slip(frames):
    """The states of three axes, and six measurements that are quadratic in them but for noise of 0.01."""
    rng = np.random.default_rng(0)
    states = rng.uniform(-0.7, 0.7, (frames, 3)) * (np.arange(frames) > 0)[:, None]
    return states, evaluate_polynomial(rng.normal(size=(10, 6)), states) + 0.01 * rng.normal(size=(frames, 6))


def test_the_joint_fit_keeps_a_given_slip_and_discounts_a_wild_frame():
    states, measured = without_slip(200)
    measured[50] += 1
    fit = fit_jointly(states, measured, np.full(3, 0.002), learns_slip=False)
    assert (fit.slip == 0.002).all() and np.diag(fit.noise).max() < 0.02**2


def test_the_held_out_error_is_over_the_noise_where_the_fits_own_is_under_it():
    states, measured = without_slip(25)
    fit = fit_jointly(states, measured, np.zeros(3), learns_slip=False)
    assert np.mean(_held_out_error(fit, states, measured) * measured.std(axis=0)) > 0.01


@pytest.mark.parametrize("place", [0.3, 1.0], ids=["where it was taught", "beyond"])
def test_still_frames_average_their_noise_but_not_the_models_error(taught, place):
    steady = tuple((name, size, 1e-5 * size) for name, size in AXES.items())
    model, state = replace(taught, system=replace(taught.system, named_axes=steady)), place * RANGES
    states = np.tile(state, (20, 1))
    found = smoothed(model, np.diff(states, axis=0, prepend=0), model.predict(states), states)
    (terms,), slopes = polynomial_terms(state[None]), model.jacobian(state)
    in_units_of_r = max(1, model.reach(state)) ** 8 / 20 + terms @ model.term_covariance @ terms
    information = slopes.T @ np.linalg.solve(in_units_of_r * model.model_covariance, slopes)
    expected = np.linalg.inv(information + np.diag(12 / RANGES**2))
    np.testing.assert_allclose(np.diag(found.covariance), np.diag(expected), rtol=0.01)


def test_teaching_keeps_to_its_frames_and_puts_back_a_bench_whose_readings_have_drifted():
    bench = ClosedFormBench(3, slip=0.02)
    model = alignlib.teach(bench, AXES, frames=120)
    assert bench.captures == 120 and abs(model.drift / RANGES).max() > 0.2
    assert (abs(bench.state) < 0.12 * RANGES).all()
    np.testing.assert_allclose(model.system.move_noise, 0.02 * RANGES, rtol=0.35)


def test_knocked_benches_come_back_within_their_error_bars_and_stop_early():
    scores = []
    for seed in range(10):  # each with a model of its own, whose error is the same in all its runs
        bench = ClosedFormBench(10 + seed)
        taught = alignlib.teach(bench, AXES, frames=80, seed=seed)
        bench.knock()
        run = alignlib.align(bench, taught, seed=seed)
        assert run.attrs["status"] == "aligned" and run.sizes["frame"] < 30
        assert (abs(bench.state) < 0.08 * RANGES).all() and (run["sigma"][-1] > taught.pose_sigma).all()
        scores.append((run["estimate"].values[-1] - bench.state) / run["sigma"].values[-1])
    assert np.mean(np.abs(scores) < 1.96) > 0.8 and 0.6 < np.std(scores) < 1.4


@pytest.mark.parametrize(
    ("change", "finding"),
    [
        ({"radius": 9.0}, "unlike the taught frames"),
        ({"radius": 7.3}, "taught model misses"),
        ({"camera_offset": np.array([6, -4])}, "offset from the taught frames"),
        ({"gains": np.array([1, 1, -1, 1])}, "taught model misses"),
        ({"state": RANGES * [1.3, 0, 0, 0]}, "beyond the taught frames"),
    ],
    ids=["another source", "a wider beam", "a moved camera", "a reversed stage", "a hard knock"],
)
def test_a_changed_bench_gets_no_correction(taught, change, finding):
    bench = ClosedFormBench(20)
    bench.knock()
    vars(bench).update(change)
    start, run = bench.state, alignlib.align(bench, taught)
    assert verdict_of(run).findings[0].kind == finding
    assert run.attrs["status"] == "model mismatch" and abs(run["left_at"]).max() < 1e-9
    assert (abs(bench.state - start) < 0.2 * RANGES).all()


def test_a_run_that_cannot_vouch_for_the_pose_says_why(taught):
    vague = replace(taught, pose_covariance=np.diag((0.11 * RANGES) ** 2))
    for model, options, status, finding in (
        (taught, {"max_frames": 6}, "unconfirmed", "too few frames"),
        (taught, {"limits": RANGES * [[-0.2], [2]]}, "not converged", "taught pose is not reached"),
        (vague, {}, "uncertain", "taught pose is vague"),
    ):
        bench = ClosedFormBench(20)
        bench.state = RANGES * [0.5, 0, 0, 0]
        run = alignlib.align(bench, model, **options)
        assert (run.attrs["status"], verdict_of(run).findings[0].kind) == (status, finding)


def test_a_probe_that_loses_the_spot_is_taken_back(taught):
    class Clipped(ClosedFormBench):
        def capture(self):
            frame = super().capture()
            return frame if abs(self.state / RANGES)[:2].max() < 0.4 else np.full_like(frame, 100)

    bench = Clipped(20)
    bench.state = RANGES * [-0.2, 0.2, 0.2, 0]
    run = alignlib.align(bench, taught)
    assert (run["rejected"] == "blank").any() and run.attrs["status"] == "aligned"


def test_an_axis_that_the_frames_do_not_show_is_named_and_left_alone():
    class WithIdleAxis(ClosedFormBench):
        idle = 0.0

        def move(self, delta):
            self.idle += delta[4]
            super().move(delta[:4])

    bench = WithIdleAxis()
    model = alignlib.teach(bench, AXES | {"idle": 3.0}, frames=100)
    (combination,) = model.invisible
    assert abs(combination[4]) > 2.9 and "idle" in str(model).splitlines()[-2]
    bench.knock()
    bench.idle = 1.0
    run = alignlib.align(bench, model)
    assert run.attrs["status"] == "uncertain" and "idle" in run.attrs["message"]
    assert bench.idle == pytest.approx(1, abs=0.1) and (abs(bench.state) < 0.08 * RANGES).all()


def test_the_model_says_how_good_it_is(taught):
    few = alignlib.learn(*saved(26), AXES)
    assert "More frames would help" in str(few) and "would gain little" in str(taught)
    assert 0.005 < taught.held_out_error[-2:].max() < 0.06 and not len(taught.invisible)


def test_a_saved_model_is_whole_and_the_stored_one_still_aligns(taught, tmp_path):
    taught.save(tmp_path / "model.nc")
    loaded = alignlib.load_model(tmp_path / "model.nc")
    assert (loaded.system, loaded.framing, str(loaded)) == (taught.system, taught.framing, str(taught))
    runs = []
    for model in (taught, loaded, alignlib.load_model(ROOT / "tests/stored/taught_model.nc")):
        bench = ClosedFormBench(4)
        bench.knock()
        runs.append(alignlib.align(bench, model, "ukf"))
    assert runs[0].identical(runs[1]) and runs[2].attrs["status"] == "aligned"


def test_bad_frames_are_left_out_and_any_iterable_or_order_of_columns_serves():
    frames, readings = saved(60)
    frames[5], frames[9] = 0 * frames[5] + 100, frames[9].clip(0, 900)
    model = alignlib.learn(iter(frames), pd.DataFrame(readings, columns=list(AXES)).iloc[:, ::-1], AXES)
    assert model.frames == 58 and model.system.axes == tuple(AXES)


def test_what_cannot_be_learnt_from_is_refused():
    frames, readings = saved(40)
    alike = readings.copy()
    alike[:, 1] = alike[:, 0]
    for given, cause in (
        ((frames[:10], readings[:10], AXES), "10 frames are too few"),
        ((frames, np.zeros((2001, 4)), AXES), "too many"),
        ((frames[:-1], readings, AXES), "40 rows"),
        ((iter(frames[:-1]), readings, AXES), "40 rows"),
        ((*saved(40, still=[2]), AXES), "pitch never moved"),
        ((frames, alike, AXES), "cannot tell the axes' effects apart"),
        ((frames[:1] + frames[:0:-1], readings, AXES), "do not depend on the readings"),
        ((40 * frames[:1], readings, AXES), "do not depend on the readings"),
        (([0 * frames[0], *frames[1:]], readings, AXES), "frame 1: no spot"),
        (([*frames[:-1], frames[-1].T], readings, AXES), "frame 40: its shape"),
        ((frames, readings, list(AXES)), "axes must be a dict"),
        ((frames, readings, AXES, -1), "move_noise"),
    ):
        with pytest.raises(AlignError, match=cause):
            alignlib.learn(*given)


def test_what_needs_optics_says_so(taught):
    for task in (lambda: alignlib.VirtualBench(taught.system), lambda: alignlib.train(taught.system)):
        with pytest.raises(AlignError, match="no optics"):
            task()
    with pytest.raises(AlignError, match="no optics"):
        alignlib.align(ClosedFormBench(), taught.system)
    with pytest.raises(AlignError, match="no optics"):
        alignlib.estimate(taught, *saved(3))


def test_a_logged_run_is_reported_and_replayed(taught, tmp_path):
    bench = ClosedFormBench(5)
    bench.knock()
    run = alignlib.align_logged(bench, taught, tmp_path, check=True, exposures=2)
    recorded = alignlib.load_run(tmp_path)
    np.testing.assert_allclose(recorded.replay(taught)["estimate"], run["estimate"])
    page = re.sub(r'src="[^"]*"', "", recorded.report().read_text("utf-8"))
    assert "aligned" in page and "pitch" in page and not re.search(r"\b(mm|deg)\b", page)


def test_a_stopped_teaching_has_lost_no_frame(tmp_path, monkeypatch):
    class Failing(ClosedFormBench):
        def capture(self):
            if self.captures == 41:
                raise KeyboardInterrupt
            return super().capture()

    monkeypatch.chdir(tmp_path)
    with pytest.raises(KeyboardInterrupt):
        alignlib.teach(Failing(), AXES, log="run")
    assert main(["learn", "run"]) == 0 and alignlib.load_model("model.nc").frames == 40
    Path("model.nc").write_text("an earlier pose")
    assert main(["learn", "run"]) == 0
    assert [path.read_text() for path in Path().glob("model-*.nc")] == ["an earlier pose"]
    assert main(["report", "run"]) == 0


@pytest.fixture
def lab(tmp_path, monkeypatch):
    """A folder with a bench file, and devices in the Bluesky style that drive a bench."""
    bench = ClosedFormBench(6)

    class Done:
        done = success = True

    class Stage:
        def __init__(self, axis):
            self.axis, self.position = axis, 0.0

        def set(self, target):
            bench.move((target - self.position) * np.eye(4)[self.axis])
            self.position = target
            return Done()

        def stop(self, **_):
            pass

    class Camera:
        def trigger(self):
            self.frame = bench.capture()
            return Done()

        def read(self):
            return {"image": {"value": self.frame}}

    devices = {name: Stage(axis) for axis, name in enumerate(AXES)} | {"camera": Camera()}
    monkeypatch.setattr("closed_form_bench.DEVICES", devices, raising=False)
    monkeypatch.chdir(tmp_path)
    Path("devices.py").write_text("from closed_form_bench import DEVICES\nglobals().update(DEVICES)\n")
    text = 'settle_s = 0\n[camera]\ndriver = "bluesky"\ndevice = "camera"\nfield = "image"\n'
    for name, size in AXES.items():
        text += (
            f'[[axis]]\nname = "{name}"\ndriver = "bluesky"\ndevice = "{name}"\nscale_per_mm = 1\nsign = 1\n'
        )
        text += f"limits = [{-2 * size}, {2 * size}]\n"
    Path("bench.toml").write_text(text)
    return bench


@pytest.mark.parametrize("first", ["learn", "teach"])
def test_the_manual_takes_a_user_to_a_realigned_bench(lab, first, capsys):
    page = (ROOT / "docs/teaching.md").read_text("utf-8")
    commands = {line.split()[0]: shlex.split(line) for line in re.findall(r"(?m)^alignlib (.*)", page)}
    if first == "learn":
        frames, readings = saved(60, lab)
        table = pd.DataFrame(readings, [f"{index}.tif" for index in range(60)], list(AXES))
        os.mkdir("frames")
        for name, frame in zip(table.index, frames, strict=True):
            tifffile.imwrite(f"frames/{name}", frame)
        table.assign(time="12:00").rename_axis("File").to_csv("frames/positions.csv", sep=";", decimal=",")
    assert main(commands[first] + (first == "teach") * ["--devices", "devices.py", "--frames", "50"]) == 0
    lab.knock()
    assert main([*commands["align"], "--devices", "devices.py"]) == 0, capsys.readouterr()
    assert (abs(lab.state) < 0.1 * RANGES).all() and any(Path("runs").glob("*/report.html"))


def test_the_manuals_python_aligns_a_simulated_lab_bench():
    (example,) = re.findall(r"(?s)```python\n(.*?)```", (ROOT / "docs/teaching.md").read_text("utf-8"))
    exec(example, names := {})
    assert names["run"].attrs["status"] == "aligned"
    assert (abs(names["bench"].state) < 0.15 * names["system"].half_ranges).all()


@pytest.mark.parametrize("noise", [0, 3])
def test_a_spot_that_only_moves_is_brought_back_even_if_its_frames_have_no_noise(noise):
    class Mirror(ClosedFormBench):
        def move(self, delta):
            self.state[:2] += delta

        def capture(self):
            u, v = (np.indices((100, 120))[::-1] - (self.state[:2] / 10 + [60, 50])[:, None, None]) / 5
            return 1000 * np.exp(-(u * u + v * v) / 2) + noise * self.rng.normal(size=u.shape)

    bench = Mirror()
    model = alignlib.teach(bench, {"x": 200, "y": 200}, frames=30)
    bench.state[:2] = 90, -70
    assert alignlib.align(bench, model).attrs["status"] == "aligned", model
    assert abs(bench.state).max() < 1 and "Learnt from 29 frames" in str(model)


def test_a_tables_titles_name_the_axes_without_their_units(tmp_path):
    table = tmp_path / "positions.csv"
    table.write_text("file,y （um）,A.TILT_X (deg),knob (turns)\n", "utf-8")  # noqa: RUF001
    assert axis_titles(table) == ["y", "A.TILT_X", "knob (turns)"]
