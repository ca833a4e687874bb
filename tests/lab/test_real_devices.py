"""Devices that behave as their libraries' and vendors' sources say."""

import os
import signal
import threading
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from simulated_lab import PLAIN_CAMERA, Lab, Status, connected, plain_devices

import alignlib
from alignlib import AlignError, open_bench
from alignlib.cli.main import main
from alignlib.lab import axis
from alignlib.lab.drivers.genicam import GenicamCamera

MOVE = np.array([0.9, 0, 0, 0, 0, 0, 0, 0])
IMAGE = (np.arange(320).reshape(16, 20) * 200).astype(np.uint16)


class Core:
    """Micro-Manager with a stage whose adapter has no Stop, as is DeviceBase.h's default."""

    def __init__(self, motor, blocks=False):
        self.motor, self.blocks = motor, blocks

    def setPosition(self, label, um):
        self.motor.go(um / 1000)
        while self.blocks and self.motor.moving:
            time.sleep(0.005)

    def getPosition(self, label):
        return 1000 * self.motor.position

    def deviceBusy(self, label):
        return self.motor.moving

    def stop(self, label):
        raise RuntimeError("Unsupported device command (11)")


def bench_file(lab, folder, camera=PLAIN_CAMERA, **keys):
    first = {"driver": "micromanager", "device": "Z", "scale_per_mm": 1000} | keys
    return lab.write_bench(folder, plain_devices(lab)[1], camera, {0: first})


@pytest.fixture(autouse=True)
def ctrl_c_works():
    """A shell starts its background jobs with that signal ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def interrupt_past(motor, distance):
    """Press Ctrl-C once the motor has gone this far. The list then holds where it was."""
    seen = []

    def watch():
        deadline = time.monotonic() + 60
        while abs(motor.position - motor.home) < distance and time.monotonic() < deadline:
            time.sleep(0.002)
        seen.append(motor.position)
        signal.raise_signal(signal.SIGINT)

    threading.Thread(target=watch, daemon=True).start()
    return seen


@pytest.mark.parametrize("blocks", [False, True])
def test_a_stage_that_cannot_stop_runs_on_by_one_short_step(lab, tmp_path, blocks):
    motor = lab.motors[0]
    motor.speed, devices = 0.3, plain_devices(lab)[0] | {"core": Core(motor, blocks)}
    with pytest.warns(UserWarning, match=r"A.shift_x \(0.05 mm\) cannot be stopped"):
        bench = open_bench(bench_file(lab, tmp_path), lab.system, devices)
    assert not motor.targets
    seen = interrupt_past(motor, 0.11)
    with bench, pytest.raises(KeyboardInterrupt) as caught:
        bench.move(MOVE)
    assert "A.shift_x could not be stopped" in caught.value.__notes__[0]
    assert 0 <= motor.position - seen[0] <= 0.05
    assert bench.position == pytest.approx(lab.displacement)
    lab.assert_safe()


def test_the_command_tells_of_it_before_and_after(system, tmp_path, monkeypatch, capsys):
    lab = Lab(system, alignlib.VirtualBench(system, "rough"))
    lab.motors[0].speed = 0.5
    devices = plain_devices(lab)[0] | {"core": Core(lab.motors[0])}
    monkeypatch.setattr("alignlib.cli.bench._devices", lambda path: devices)
    interrupt_past(lab.motors[0], 0.01)
    arguments = ["--system", "two_lens", "--bench", bench_file(lab, tmp_path), "--log", tmp_path / "run"]
    assert main(["align", *map(str, arguments)]) == 130
    before, after = capsys.readouterr().err.splitlines()[-2:]
    assert before.startswith("alignlib: warning: A.shift_x (0.05 mm) cannot be stopped")
    assert after.startswith("alignlib: interrupted. A.shift_x could not be stopped")
    assert "could not be stopped" in alignlib.load_run(tmp_path / "run").message


def test_a_stop_that_does_nothing_is_declared_and_one_that_fails_is_reported(lab, tmp_path):
    devices, stages = plain_devices(lab)
    devices["m1"].stop = lambda: 1 / 0
    path = lab.write_bench(tmp_path, stages, PLAIN_CAMERA, {0: {"can_stop": False, "short_step": 0.3}})
    with (
        pytest.warns(UserWarning, match="^A.shift_x .0.3 mm. cannot"),
        open_bench(path, lab.system, devices) as bench,
    ):
        assert bench.move(MOVE) == pytest.approx(MOVE)
        with pytest.raises(AlignError, match="limits.*A.shift_x, A.shift_y could not be stopped"):
            bench.move(MOVE)
    assert lab.motors[0].targets == pytest.approx([12.3, 12.6, 12.9])


@pytest.mark.parametrize("blocks", [False, True])
def test_a_stop_that_was_ignored_is_reported_afterwards(lab, tmp_path, blocks):
    core, lab.motors[0].speed = Core(lab.motors[0], blocks), 0.6
    core.stop = lambda label: None
    with open_bench(bench_file(lab, tmp_path), lab.system, plain_devices(lab)[0] | {"core": core}) as bench:
        interrupt_past(lab.motors[0], 0.05)
        with pytest.raises(KeyboardInterrupt) as caught:
            bench.move(0.6 * MOVE)
    assert "A.shift_x could not be stopped" in caught.value.__notes__[0]


def test_a_pv_positioner_needs_its_stop_signal(lab, tmp_path):
    devices, stages = plain_devices(lab)
    devices["m0"].stop_signal, devices["m1"].stop_signal = None, object()
    with pytest.warns(UserWarning, match=r"^A.shift_x \(0.05 mm\) cannot"):
        open_bench(lab.write_bench(tmp_path, stages, PLAIN_CAMERA), lab.system, devices).close()


def test_a_start_that_blocks_gets_the_moves_own_time(lab, tmp_path, monkeypatch):
    monkeypatch.setattr(axis, "ANSWER_S", 0.5)
    core, lab.motors[0].speed = Core(lab.motors[0], blocks=True), 0.9
    core.stop = lambda label: None
    with open_bench(bench_file(lab, tmp_path), lab.system, plain_devices(lab)[0] | {"core": core}) as bench:
        assert bench.move(MOVE) == pytest.approx(MOVE)
    assert len(lab.motors[0].targets) == 1


def test_the_axes_of_a_pseudo_positioner_take_turns(lab, tmp_path):
    ophyd = pytest.importorskip("ophyd")
    from ophyd.pseudopos import pseudo_position_argument, real_position_argument

    class Slow(ophyd.SoftPositioner):
        def _setup_move(self, position, status):
            if self.position is None:
                return super()._setup_move(position, status)
            self._moving = True

            def arrive():
                self._moving = False
                self._set_position(position)
                self._done_moving()

            threading.Timer(0.1, arrive).start()

    class Table(ophyd.PseudoPositioner):
        x, y = ophyd.Component(ophyd.PseudoSingle), ophyd.Component(ophyd.PseudoSingle)
        u, v = ophyd.Component(Slow, init_pos=0), ophyd.Component(Slow, init_pos=0)
        forward = pseudo_position_argument(lambda self, p: self.RealPosition(p.x + p.y, p.x - p.y))
        inverse = real_position_argument(
            lambda self, r: self.PseudoPosition((r.u + r.v) / 2, (r.u - r.v) / 2)
        )

    table, (devices, stages) = Table(name="table"), plain_devices(lab)
    path = lab.write_bench(tmp_path, stages, PLAIN_CAMERA)
    with open_bench(path, lab.system, devices | {"m0": table.x, "m1": table.y}) as bench:
        bench.move([0.3, 0.2, 0, 0, 0, 0, 0, 0])
    assert tuple(table.position) == pytest.approx((0.3, -0.2))


@pytest.mark.parametrize("is_color", [False, True])
def test_a_stock_area_detector_with_signed_counts(lab, tmp_path, is_color):
    ophyd = pytest.importorskip("ophyd")
    from ophyd.sim import make_fake_device

    class Detector(ophyd.DetectorBase):
        cam = ophyd.Component(ophyd.cam.AreaDetectorCam, "cam1:")
        image = ophyd.Component(ophyd.ImagePlugin, "image1:")
        trigger = lambda self: Status()  # noqa: E731
        stage = unstage = lambda self: []

    detector, frame = make_fake_device(Detector)("X:", name="d"), np.where(IMAGE > 9000, 60000, IMAGE)
    sent = np.dstack([0 * frame, frame, frame // 9]) if is_color else frame
    detector.image.array_data.sim_put(np.append(sent.ravel(), [0] * 50).astype(np.int16))
    detector.image.data_type.sim_put("UInt16")
    for name, side in zip(["depth", "height", "width"], (0, *sent.shape)[-3:], strict=True):
        getattr(detector.image.array_size, name).sim_put(side)
    devices, stages = plain_devices(lab)
    path = lab.write_bench(tmp_path, stages, PLAIN_CAMERA)
    with open_bench(path, lab.system, devices | {"camera": detector}) as bench:
        np.testing.assert_array_equal(bench.capture(), frame)


def test_a_red_laser_on_a_bayer_sensor_aligns(system):
    bench = alignlib.VirtualBench(system, "rough", seed=4)
    grey, gains = bench.capture, np.tile([[0.12, 1], [0.02, 0.12]], np.array(system.camera.shape) // 2)
    bench.capture = lambda: (500 + (grey() - 500.0) * gains).round().astype(np.uint16)
    assert alignlib.align(bench, system).attrs["status"] == "aligned"
    assert abs(bench.state / system.half_ranges).max() < 0.1


@pytest.fixture
def viky(lab, tmp_path):
    pytest.importorskip("harvesters")
    cti = Path(pytest.importorskip("genicam").__file__).with_name("viky.cti")
    system = alignlib.load_system("two_lens")
    system = system.with_cameras(type(system.camera)(**vars(system.camera) | {"shape": (400, 400)}))
    devices, stages = plain_devices(lab)

    def connect(**keys):
        camera = {"driver": "genicam", "cti": os.fspath(cti)} | keys
        return open_bench(lab.write_bench(tmp_path, stages, camera), system, devices)

    return connect


@pytest.mark.parametrize("pixel_format", ["Mono8", "RGBa8"])
def test_the_genicam_simulator_gives_its_ball(viky, pixel_format):
    with viky(serial=1, pixel_format=pixel_format) as bench:
        frames = [bench.capture() for _ in range(2)]
    for frame in frames:
        assert frame.shape == (400, 400) and frame.dtype == np.uint8
        rows, columns = np.nonzero(frame != np.median(frame))
        assert 5 < np.ptp(rows) == np.ptp(columns) < 200  # round, so its rows are not sheared


def test_genicam_refusals_leave_the_camera_free(viky):
    for keys, message in [
        ({}, "set serial to one of '0', '1', '2'"),
        ({"serial": "0", "pixel_format": "YUV422"}, "RGBa8, Mono8"),
        ({"serial": "0", "exposure_ms": 5}, "remove exposure_ms"),
    ]:
        with pytest.raises(AlignError, match=message):
            viky(**keys)
    viky(serial="0").close()


def test_a_genicam_cameras_exposure_is_its_own_and_within_limits(monkeypatch):
    monkeypatch.setattr(pytest.importorskip("genicam.genapi"), "is_writable", lambda feature: True)
    features = SimpleNamespace(
        ExposureAuto=SimpleNamespace(value="Continuous"),
        TriggerMode=SimpleNamespace(value="On"),
        ExposureTimeAbs=SimpleNamespace(value=0, min=20, max=1e6),
        PixelFormat=SimpleNamespace(value="BayerRG12", symbolics=["BayerRG12"]),
    )
    camera = SimpleNamespace(remote_device=SimpleNamespace(node_map=features), destroy=None)
    harvester = SimpleNamespace(
        device_info_list=[SimpleNamespace(serial_number="7")], create=lambda _: camera
    )
    sensor = connected(GenicamCamera, shared={Path.cwd(): harvester}, cti=".", exposure_ms=5)
    assert (features.ExposureAuto.value, features.TriggerMode.value) == ("Off", "Off")
    assert features.ExposureTimeAbs.value == 5000
    for asked, taken in [(1e-6, 2e-5), (9, 1)]:
        sensor.set_exposure(asked)
        assert sensor.exposure_s == taken
