"""`hold`, on simulated benches. benchmarks/hold.py measures long runs."""

import copy
import itertools
import json
from dataclasses import replace
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
import xarray as xr
from simulated_lab import PLAIN_CAMERA, Lab, PlainCamera, lose_an_interrupt, plain_devices

import alignlib
from alignlib.cli.main import main
from alignlib.estimation.drift_filter import DriftFilter, Slack
from alignlib.estimation.set_point import SetPoint
from alignlib.lab import hold_loop
from alignlib.optics.system import Camera
from alignlib.simulation.drifting import DriftingBench
from alignlib.simulation.flaw_sizes import preset


def aligned(system, flaws):
    bench = alignlib.VirtualBench(system, flaws, 1)
    return system, bench, alignlib.align(bench, system)


@pytest.fixture(scope="module")
def aligned_walk():
    system = alignlib.load_system("beam_walk")
    cameras = (replace(each, pixel_um=27.6, shape=(160, 160)) for each in system.cameras)
    return aligned(system.with_cameras(*cameras), preset("lab", jitter_px=0.075))


@pytest.fixture(scope="module")
def aligned_lenses():
    return aligned(alignlib.load_system("two_lens"), "lab")


class Case:
    """A copy of an aligned bench. `spoil` changes its frames, and `response` its moves."""

    def __init__(self, system, bench, calibration):
        self.system, self.bench, self.calibration = system, copy.deepcopy(bench), calibration
        self.start, self.moves, self.spoil, self.response = bench.state.copy(), [], lambda frames: frames, 1

    def move(self, delta):
        self.moves.append(delta)
        self.bench.move(delta * self.response)

    def capture(self):
        return self.spoil(self.bench.capture())

    def knock(self, axis, move_noises):
        self.bench.state[axis] += move_noises * self.system.move_noise[axis]

    @property
    def error(self):
        return (self.bench.state - self.start) / self.system.move_noise

    def hold(self, frames, bench=None, **options):
        return alignlib.hold(bench or self, self.system, self.calibration, frames, **options)


@pytest.fixture
def walk(aligned_walk):
    return Case(*aligned_walk)


@pytest.fixture
def lenses(aligned_lenses):
    return Case(*aligned_lenses)


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    """Each look at the clock takes a millisecond, so that a test does not depend on the machine's load."""
    ticks, slept = itertools.count(), []
    fake = SimpleNamespace(
        monotonic=lambda: next(ticks) / 1000 + sum(slept), sleep=slept.append, time=hold_loop.time.time
    )
    monkeypatch.setattr(hold_loop, "time", fake)


def interrupt_at(frame):
    def on_step(step):
        if step.frame == frame:
            raise KeyboardInterrupt

    return on_step


def test_a_drifting_beam_walk_is_held(walk, tmp_path):
    errors = []
    run = walk.hold(80, DriftingBench(walk.bench, 0.5), on_step=lambda _: errors.append(walk.error))
    assert run.attrs["status"] == "held" and "Every axis is watched" in run.attrs["message"]
    assert np.sqrt(np.mean(np.square(errors))) < 2.2  # left alone, it would be about 3.2
    run.to_netcdf(tmp_path / "hold.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "hold.nc"), run)


def test_a_simulated_drift_is_held_alike_whatever_the_clock_says(aligned_walk, monkeypatch):
    def estimates():
        walk = Case(*aligned_walk)
        return walk.hold(10, DriftingBench(walk.bench, 0.5))["estimate"]

    steady, ticks = estimates(), itertools.count()
    monkeypatch.setattr(hold_loop.time, "monotonic", lambda: next(ticks) ** 3)
    assert np.array_equal(estimates(), steady)


def test_an_aligned_lens_is_left_alone(lenses):
    run = lenses.hold(25, interval_s=2)
    assert not lenses.moves and run.attrs["status"] == "held"
    assert np.diff(run["time_s"]) == pytest.approx(2, abs=0.01)


def test_only_watched_axes_move_and_an_alignment_falls_due(lenses):
    lenses.knock(2, 30)
    run = lenses.hold(15)
    assert abs(lenses.error[2]) < 3
    assert not np.delete(lenses.moves, [2, 3], axis=1).any()
    assert "cannot watch A.shift_x, A.shift_y, A.tilt_x, A.tilt_y, B.tilt_x, B.tilt_y" in run.attrs["message"]
    assert run.attrs["status"] == "alignment due"


def clipped(frame):
    """A card covers one side of the beam."""
    center = int(frame.astype(float).clip(frame.max() / 4).sum(axis=0).argmax())
    return np.where(np.arange(frame.shape[1]) > center + 8, np.median(frame), frame).astype(frame.dtype)


@pytest.mark.parametrize(
    ("spoil", "status"),
    [
        (np.zeros_like, "no spot"),
        (lambda frame: np.minimum(3 * frame, 4095), "saturated"),
        (clipped, "alignment due"),
        (None, "frozen frame"),
    ],
)
def test_it_waits_out_bad_frames_on_one_camera(walk, spoil, status):
    walk.knock(0, 10)
    frozen = walk.capture()["far"]
    walk.spoil = lambda frames: frames | {"far": spoil(frames["far"]) if spoil else frozen}
    assert walk.hold(5).attrs["status"] == status and not walk.moves


def test_it_goes_on_when_the_light_returns(walk):
    def shutter(step):
        is_dark = 2 <= step.frame < 10
        walk.spoil = lambda frames: {name: frame * (not is_dark) for name, frame in frames.items()}
        walk.knock(0, 2 * is_dark)

    run = walk.hold(24, on_step=shutter)
    assert (run["rejected"][2:10] == "blank").all() and not run["move"][:11].any()
    assert run.attrs["status"] == "held" and abs(walk.error).max() < 4


def dimmed(frames, share, pixels=0):
    """A share of the light, this many pixels to one side."""

    def dim(frame):
        floor = np.median(frame)
        return np.roll(floor + share * (frame - floor), pixels, axis=1).astype(np.float32)

    return {name: dim(frame) for name, frame in frames.items()}


def stray(case, share):
    """A `spoil` that blocks the beam, and leaves a spot that the stages do not steer."""
    other, rng = copy.deepcopy(case.bench), np.random.default_rng(0)
    return lambda _: {
        name: frame + rng.normal(0, 3, frame.shape)
        for name, frame in dimmed(other.capture(), share, 7).items()
    }


@pytest.mark.parametrize(("share", "first"), [(0.03, 4), (0.5, 4), (0.03, 0)])
def test_a_stray_spot_is_waited_out(walk, share, first):
    blocked = stray(walk, share)

    def shutter(frame):
        walk.spoil = blocked if first <= frame < 16 else dict

    shutter(0)
    run = walk.hold(20, on_step=lambda step: shutter(step.frame))
    assert (run["rejected"][first:16] == "faint").all() and not run["move"][:16].any()
    assert run.attrs["status"] == "held"


def test_a_stray_that_automatic_exposure_brightens_is_not_followed(walk, tmp_path):
    lab = Lab(walk.system)
    devices, stages = plain_devices(lab)
    names = [camera.name for camera in walk.system.cameras]
    devices |= {name: PlainCamera(lambda name=name: walk.capture()[name]) for name in names}
    path = lab.write_bench(tmp_path, stages, [PLAIN_CAMERA | {"name": n, "device": n} for n in names])

    def block(step):
        if step.frame == 3:
            walk.spoil = stray(walk, 1)
        for camera in bench.cameras.values():
            camera.exposure_s = 1.0 if step.frame < 3 else 30.0

    with alignlib.open_bench(path, lab.system, devices) as bench:
        run = walk.hold(8, bench, on_step=block)
    assert run.attrs["status"] == "no spot" and not run["move"].any()


def test_moves_after_a_stray_as_bright_as_the_beam_are_taken_back(walk):
    walk.spoil = stray(walk, 1)
    assert walk.hold(40).attrs["status"].startswith("stuck axis")
    assert np.sum(walk.moves, axis=0) == pytest.approx(0)


def test_a_stray_that_falls_on_the_beam_moves_nothing(walk):
    def joined(frames):
        extra = dimmed(frames, 0.3, 7)
        return {name: frame + extra[name] - np.median(frame) for name, frame in frames.items()}

    run = walk.hold(10, on_step=lambda step: setattr(walk, "spoil", joined if step.frame > 3 else dict))
    assert run.attrs["status"] == "alignment due" and not walk.moves


def test_a_beam_that_dims_is_still_held(walk):
    def events(step):
        if step.frame == 4:
            walk.spoil = lambda frames: dimmed(frames, 0.3)
        walk.knock(0, 15 * (step.frame == 12))

    assert walk.hold(26, on_step=events).attrs["status"] == "held" and abs(walk.error).max() < 4


@pytest.mark.parametrize("speed", [4, 8])
def test_a_beam_that_walks_off_is_followed_and_not_called_held(walk, speed, tmp_path):
    run = walk.hold(20, log=tmp_path, on_step=lambda step: walk.knock(0, speed * (step.frame > 4)))
    assert abs(walk.error[0]) < 5 * speed  # left alone, it would be 16 times
    assert run.attrs["status"] == alignlib.load_hold(tmp_path).attrs["status"] == "off set point"


@pytest.mark.parametrize("frames", [5, 6])
def test_a_knock_in_the_last_frames_is_not_called_held(walk, frames):
    run = walk.hold(frames, on_step=lambda step: walk.knock(0, 20 * (step.frame == 4)))
    # Right after so large a knock, noise can make a frame pass for a changed one.
    assert run.attrs["status"] == (
        "alignment due" if run["rejected"][-1] == "changed shape" else "off set point"
    )


def test_time_goes_on_when_the_clock_is_set_back(walk, tmp_path, monkeypatch):
    walk.hold(2, log=tmp_path)
    monkeypatch.setattr(hold_loop.time, "time", lambda now=hold_loop.time.time: now() - 3600)
    walk.hold(2, log=tmp_path)
    assert (np.diff(alignlib.load_hold(tmp_path)["time_s"]) >= 0).all()


def test_one_odd_frame_moves_nothing(walk):
    run = walk.hold(8, on_step=lambda step: walk.knock(0, {4: 20, 5: -20}.get(step.frame, 0)))
    assert run["rejected"][4] == "unlike the others" and not walk.moves


@pytest.mark.parametrize(("response", "status"), [(0, "stuck axis"), (-1, "reversed axis")])
def test_a_faulty_stage_ends_the_hold(lenses, response, status):
    lenses.response = np.where(np.arange(8) == 2, response, 1)
    lenses.knock(2, 3)
    assert lenses.hold(80).attrs["status"] == f"{status} B.shift_x"


def test_a_limit_is_not_passed(walk):
    walk.knock(0, 20)
    run = walk.hold(5, limits=[[-0.01], [0.01]])
    assert run.attrs["status"] == "travel limit on M1.tilt_x" and not walk.moves


def test_an_endless_hold_keeps_its_last_frames_and_ends_at_ctrl_c(lenses, monkeypatch):
    monkeypatch.setattr(hold_loop, "KEPT", 3)
    run = lenses.hold(None, on_step=interrupt_at(7))
    assert run["frame"].values.tolist() == [5, 6, 7] and run.attrs["status"] == "held"
    with pytest.raises(KeyboardInterrupt):
        lenses.hold(5, on_step=interrupt_at(1))


def test_an_interrupt_while_a_frame_is_read_leaves_the_last_status(walk, monkeypatch):
    def arm(_):
        monkeypatch.setattr(SetPoint, "offset", mock.Mock(side_effect=KeyboardInterrupt))

    assert walk.hold(None, on_step=arm).attrs["status"] == "held"


def test_an_interrupt_that_python_drops_still_ends_a_hold(walk):
    walk.knock(0, 20)
    run = walk.hold(
        None, on_step=lambda step: lose_an_interrupt() if step.move.any() else interrupt_at(9)(step)
    )
    assert run.sizes["frame"] == 2 and not walk.moves


def test_a_killed_hold_goes_on_from_its_log(walk, tmp_path):
    path = tmp_path / "hold.jsonl"
    walk.hold(4, log=tmp_path)
    path.write_bytes(b"".join(path.read_bytes().splitlines(keepends=True)[:-1])[:-40])
    assert alignlib.load_hold(tmp_path).attrs["status"] == "unfinished"
    walk.knock(1, 15)
    walk.hold(14, log=tmp_path)
    assert abs(walk.error).max() < 4
    assert alignlib.load_hold(tmp_path)["frame"].values.tolist() == list(range(1, 18))
    assert alignlib.load_hold(tmp_path, rows=4).sizes["frame"] == 4

    walk.calibration = walk.calibration.assign(calibration_readings=walk.calibration.calibration_readings + 1)
    with pytest.raises(alignlib.AlignError, match="another system or calibration"):
        walk.hold(1, log=tmp_path)
    header, *lines = path.read_text().splitlines(keepends=True)
    path.write_text("".join([header, "{oops\n", *lines]))
    with pytest.raises(alignlib.AlignError, match="is damaged"):
        alignlib.load_hold(tmp_path)
    path.write_text(json.dumps(json.loads(header) | {"version": 99}) + "\n")
    with pytest.raises(alignlib.AlignError, match="upgrade alignlib"):
        alignlib.load_hold(tmp_path)


def test_ctrl_c_stops_the_stages_and_a_restart_keeps_the_origin(lenses, tmp_path, monkeypatch):
    lab = Lab(lenses.system, lenses.bench)
    devices, stages = plain_devices(lab)
    path, motor = lab.write_bench(tmp_path, stages, PLAIN_CAMERA, {2: {"max_step": 0.04}}), lab.motors[2]
    lenses.knock(2, 14)
    motor.speed = 0.01

    def ctrl_c(_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, alignlib.open_bench(path, lab.system, devices) as bench:
        patch.setattr("alignlib.lab.motion.AxisMove.has_ended", lambda *_: ctrl_c(None))
        lenses.hold(None, bench, log=tmp_path)
    assert len(motor.targets) == 1 and not motor.moving
    motor.speed = 200
    for _ in range(2):
        with alignlib.open_bench(path, lab.system, devices) as bench:
            run = lenses.hold(7, bench, log=tmp_path)
    assert abs(lenses.error[2]) < 3
    assert run["position"].values[0, 2] < -0.05
    assert abs(alignlib.load_hold(tmp_path)["move"]).max() == pytest.approx(0.04)
    lab.assert_safe()


def test_slack_is_taken_up_only_on_reversing():
    slack, known = Slack(1), (np.array([10.0]), np.array([1e-6]))
    slack.add(np.array([20.0]))
    assert slack.allowance(np.ones(1), *known) == pytest.approx(0, abs=1e-4)
    assert slack.allowance(-np.ones(1), *known) == pytest.approx(-10)
    slack.add(np.array([-4.0]))
    assert slack.loss(np.array([-9.0]), *known)[0] == pytest.approx(-6)


@pytest.mark.parametrize(("drift", "shaking"), [(0.1, 1), (1.0, 1), (0.1, 3)])
def test_the_filter_learns_the_drift_and_its_error_bars_are_honest(walk, drift, shaking):
    set_point, rng = SetPoint(walk.system, walk.calibration), np.random.default_rng(0)
    kalman, step = DriftFilter(set_point, walk.calibration), drift * walk.system.move_noise
    truth, errors, rates = np.zeros(4), [], []
    for noise in rng.normal(size=(1500, 4)) @ np.linalg.cholesky(set_point.covariance).T:
        truth += rng.normal(0, step)
        kalman.wait(4.0)
        kalman.observe(truth + shaking * noise)
        errors.append((kalman.offset - truth) / kalman.sigma)
        rates.append(2 * kalman.drift / step)
    assert 0.7 < np.std(errors[500:]) < 1.3
    assert 0.6 < np.median(rates[500:]) < 1.4 * shaking


def test_bad_input_is_named(walk):
    system, run = walk.system, walk.calibration
    metered = system.with_cameras(*system.cameras, Camera.meter(1000))
    for arguments, message in [
        ((system, None), "calibration must be a Dataset"),
        ((system, run.assign_attrs(status="out of frames")), "align the bench before"),
        ((alignlib.load_system("two_lens"), run), "has the axes"),
        ((metered, run), "power meter"),
        ((system, run, 0), "frames is 0"),
        ((system, run, 1, float("nan")), "interval is nan"),
    ]:
        with pytest.raises(alignlib.AlignError, match=message):
            alignlib.hold(walk, *arguments)


def test_the_command_holds_a_logged_run_and_plots_it(tmp_path, capsys):
    run, plot = str(tmp_path / "run"), tmp_path / "hold.png"
    assert main(["align", "--system", "two_lens", "--log", run]) == 0
    assert main(["hold", "--calibration", run, "--frames", "4", "--log", run]) == 0
    assert main(["hold", "--inspect", run, "--plot", str(plot)]) == 0
    assert plot.read_bytes().startswith(b"\x89PNG") and "cannot watch" in capsys.readouterr().out
    assert main(["hold", "--calibration", run, "--bench", "bench.toml"]) == 1
    assert "is a simulated run" in capsys.readouterr().err
