"""Where the devices' libraries and adapters do something other than their interfaces suggest."""

import time
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from simulated_lab import PLAIN_CAMERA, Status, connected, plain_devices

from alignlib import AlignError, open_bench
from alignlib.lab.devices import LimitError
from alignlib.lab.drivers.alpaca import AlpacaCamera
from alignlib.lab.drivers.genicam import GenicamCamera
from alignlib.lab.drivers.micromanager import MicroManagerAxis
from alignlib.optics.system import Camera

FRAME = np.arange(320, dtype=np.uint16).reshape(16, 20)
# The codes of GenICam's Pixel Format Naming Convention, for names that harvesters does not list.
CODES = {
    "RGB8Packed": 0x02180014,
    "RGB8Planar": 0x02180021,
    "Mono14p": 0x010E0104,
    "Mono12g24IDS": 0x40000010,
}


class Selected:
    """A GenICam feature with one value for each entry of its selector."""

    def __init__(self, selector, locked=()):
        self.selector, self.locked, self.values = selector, locked, dict.fromkeys(selector.symbolics, "On")

    @property
    def value(self):
        return self.values[self.selector.value]

    @value.setter
    def value(self, value):
        if self.selector.value in self.locked:
            raise RuntimeError("Node is not writable")
        self.values[self.selector.value] = value


@pytest.fixture
def genicam(monkeypatch):
    """Connects to a camera with these features, which sends whole frames where `frames` is true."""
    pytest.importorskip("harvesters")
    monkeypatch.setattr(pytest.importorskip("genicam.genapi"), "is_writable", lambda feature: True)

    def connect(frames=(), pixel_format="Mono12", **features):
        image = SimpleNamespace(data=FRAME.ravel(), height=16, width=20, num_components_per_pixel=1.0)
        frames = iter(frames)

        def try_fetch(timeout):
            if (is_whole := next(frames, None)) is None:
                time.sleep(timeout)
            return (
                nullcontext(SimpleNamespace(payload=SimpleNamespace(components=[image])))
                if is_whole
                else None
            )

        features["PixelFormat"] = SimpleNamespace(
            value=pixel_format,
            symbolics=["Mono8", pixel_format],
            get_entry_by_name=lambda name: SimpleNamespace(value=CODES[name]),
        )
        camera = SimpleNamespace(remote_device=SimpleNamespace(node_map=SimpleNamespace(**features)))
        camera.try_fetch = try_fetch
        camera.start = camera.stop = camera.destroy = lambda: None
        harvester = SimpleNamespace(
            device_info_list=[SimpleNamespace(serial_number="7")], create=lambda _: camera
        )
        return connected(GenicamCamera, shared={Path.cwd(): harvester}, cti=".", timeout_s=0.3)

    return connect


def test_incomplete_frames_are_skipped(genicam):
    mode = SimpleNamespace(value="SingleFrame")
    np.testing.assert_array_equal(genicam([False, False, True], AcquisitionMode=mode).expose(), FRAME)
    assert mode.value == "Continuous"


def test_incomplete_frames_are_told_from_none(genicam):
    with pytest.raises(AlignError, match="only 2 incomplete; lower"):
        genicam([False, False]).expose()
    with pytest.raises(AlignError, match="check the cable"):
        genicam().expose()


def test_every_trigger_is_turned_off_or_named(genicam):
    selector = SimpleNamespace(value="FrameStart", symbolics=["AcquisitionStart", "FrameStart", "LineStart"])
    mode = Selected(selector, locked=["LineStart"])
    with pytest.warns(UserWarning, match="keeps TriggerMode = On for LineStart"):
        genicam(TriggerSelector=selector, TriggerMode=mode)
    assert list(mode.values.values()) == ["Off", "Off", "On"]
    assert selector.value == "FrameStart"


@pytest.mark.parametrize(
    ("name", "before", "after"),
    [("GammaEnable", True, False), ("GammaEnabled", True, False), ("Gamma", 0.45, 1)],
)
def test_gamma_is_turned_off(genicam, name, before, after):
    feature = SimpleNamespace(value=before)
    genicam(**{name: feature})
    assert feature.value == after


@pytest.mark.parametrize(
    "name", ["Mono14p", "RGB8_Planar", "RGB8Planar", "RGB565p", "Mono1p", "Mono12g24IDS"]
)
def test_a_format_without_a_sound_decoder_is_refused(genicam, name):
    with pytest.raises(AlignError, match=f"{name} cannot be used; set pixel_format to one of Mono8$"):
        genicam(pixel_format=name)


@pytest.mark.parametrize("name", ["RGB8Packed", "Mono12Packed", "BayerRG10p", "Mono14"])
def test_packed_formats_and_older_names_are_taken(genicam, name):
    genicam(pixel_format=name)


def test_every_alpaca_request_gets_the_cameras_timeout_and_only_queries_a_second_try(monkeypatch):
    pytest.importorskip("alpaca")
    requests, timeouts = pytest.importorskip("requests"), []
    lost = ["imageready", "imagearray"]

    def send(session, request, timeout, **options):
        timeouts.append(timeout)
        name = request.path_url.partition("?")[0].rpartition("/")[2]
        if name in lost:
            lost.remove(name)
            raise requests.ConnectionError("reset by peer")
        value = {"imagearray": b"[[1]]", "imageready": b"true"}.get(name, b"0")
        reply = requests.Response()
        reply.status_code, reply._content = (
            200,
            b'{"ErrorNumber": 0, "ErrorMessage": "", "Value": %b}' % value,
        )
        return reply

    monkeypatch.setattr(requests.Session, "send", send)
    sensor = connected(AlpacaCamera, address="127.0.0.1:11111", exposure_ms=1, timeout_s=40)
    sensor.expose()
    lost.append("startexposure")
    with pytest.raises(requests.ConnectionError):
        sensor.expose()
    sensor.context.connections.close()
    assert len(timeouts) > 5 and min(timeouts) >= 40


@pytest.fixture
def ophyd(monkeypatch):
    monkeypatch.setenv("OPHYD_CONTROL_LAYER", "dummy")  # no EPICS, and so no network
    return pytest.importorskip("ophyd")


@pytest.fixture
def connect(lab, tmp_path):
    def connect(cameras=PLAIN_CAMERA, system=lab.system, **own):
        devices, stages = plain_devices(lab)
        return open_bench(lab.write_bench(tmp_path, stages, cameras), system, devices | own)

    return connect


def test_a_motors_own_limits_bound_the_plan_and_refuse_the_whole_move(ophyd, connect, lab):
    motor = ophyd.SoftPositioner(name="m", init_pos=5, limits=(4.8, 5.5))  # mounted backward
    with connect(m1=motor) as bench:
        with pytest.raises(LimitError, match="A.shift_y .*the device refuses.*nothing was moved"):
            bench.move([0.3, 0.3, 0, 0, 0, 0, 0, 0])
        assert not lab.motors[0].targets
        assert bench.limits[:, 1] == pytest.approx([-0.5, 0.2], abs=0.02)
        bench.move([0, bench.limits[1, 1], 0, 0, 0, 0, 0, 0])


def test_limits_without_check_value_are_read_at_each_move(connect, lab):
    motor = plain_devices(lab)[0]["m1"]
    motor.limits = (0, 0)
    with connect(m1=motor) as bench:
        bench.move([0, 0.1, 0, 0, 0, 0, 0, 0])
        motor.limits = (11.9, 13)
        with pytest.raises(LimitError, match="outside its own limits, 11.9 to 13"):
            bench.move([0.3, 0.3, 0, 0, 0, 0, 0, 0])
    assert not lab.motors[0].targets


def test_a_motor_that_starts_on_its_own_limit_only_warns(ophyd, connect):
    with pytest.warns(UserWarning, match="A.shift_x starts at or beyond its device's own limits"):
        bench = connect(m0=ophyd.SoftPositioner(name="m", init_pos=0, limits=(0, 25)))
    with bench:
        assert bench.limits[0, 0] == 0
        bench.move([0.3, 0, 0, 0, 0, 0, 0, 0])
        bench.return_to_start()


def test_pseudo_axes_are_checked_together_against_their_motors(ophyd, connect):
    from ophyd.pseudopos import pseudo_position_argument, real_position_argument

    class Table(ophyd.PseudoPositioner):
        x, y = ophyd.Component(ophyd.PseudoSingle), ophyd.Component(ophyd.PseudoSingle)
        u = ophyd.Component(ophyd.SoftPositioner, init_pos=0, limits=(-0.4, 0.4))
        v = ophyd.Component(ophyd.SoftPositioner, init_pos=0)
        forward = pseudo_position_argument(lambda self, p: self.RealPosition(p.x + p.y, p.x - p.y))
        inverse = real_position_argument(
            lambda self, r: self.PseudoPosition((r.u + r.v) / 2, (r.u - r.v) / 2)
        )

    table = Table(name="table")
    with connect(m0=table.x, m1=table.y) as bench:
        with pytest.raises(LimitError, match="nothing was moved"):
            bench.move([0.3, -0.3, 0, 0, 0, 0, 0, 0])  # each alone is allowed
        assert tuple(table.position) == (0, 0)
        bench.move([0.3, 0.6, 0, 0, 0, 0, 0, 0])  # the second alone is not


@pytest.fixture
def detector(ophyd):
    """Two images, each filled with the exposure in ms."""

    class Images(ophyd.Device):
        def trigger(self):
            return Status()

        def read(self):
            image = np.full(FRAME.shape, round(1000 * self.root.seconds.get()), np.uint16)
            return {"left": {"value": image}, "right": {"value": image}, "total": {"value": 1.0}}

    class Detector(Images):
        seconds = ophyd.Component(ophyd.Signal, value=1.0)
        region = ophyd.Component(Images)

    return Detector(name="detector")


def two_cameras(system):
    return system.with_cameras(*(replace(system.camera, name=name) for name in ("left", "right")))


def test_two_cameras_on_one_detector_keep_their_own_exposures(connect, lab, detector):
    keys = PLAIN_CAMERA | {"exposure_signal": "seconds", "auto_exposure": False}
    cameras = [
        keys | {"name": name, "field": name, "exposure_ms": ms} for name, ms in [("left", 3), ("right", 7)]
    ]
    with connect(cameras, two_cameras(lab.system), camera=detector) as bench:
        for _ in range(2):
            assert {name: frame[0, 0] for name, frame in bench.capture().items()} == {"left": 3, "right": 7}
        assert detector._staged.name == "yes"
    assert detector._staged.name == "no"


@pytest.mark.parametrize("order", [("camera", "region"), ("region", "camera")])
def test_a_detector_and_its_component_are_staged_once(connect, lab, detector, order):
    cameras = [
        {"driver": "bluesky", "device": device, "name": name, "field": name}
        for name, device in zip(["left", "right"], order, strict=True)
    ]
    with connect(cameras, two_cameras(lab.system), camera=detector, region=detector.region):
        assert detector._staged.name == detector.region._staged.name == "yes"
    assert detector._staged.name == detector.region._staged.name == "no"


def test_a_meter_on_a_cameras_detector_fixes_the_exposure(lab, tmp_path, detector):
    system = lab.system.with_cameras(replace(lab.system.camera, name="camera"), Camera.meter(500.0, 5.0))
    devices, stages = plain_devices(lab)
    camera = PLAIN_CAMERA | {"field": "left", "exposure_signal": "seconds", "exposure_ms": 3}
    path = lab.write_bench(tmp_path, stages, camera)
    path.write_text(path.read_text() + '[meter]\ndriver = "bluesky"\ndevice = "camera"\nfield = "total"\n')
    with open_bench(path, system, devices | {"camera": detector}) as bench:
        assert not bench.cameras["camera"].auto_exposure
    path.write_text(path.read_text().replace("exposure_ms", "auto_exposure = true\nexposure_ms"))
    with pytest.raises(AlignError, match="auto_exposure"):
        open_bench(path, system, devices | {"camera": detector})


def stage_of(core, label, **keys):
    keys |= {"name": "A.shift_x", "scale_per_mm": 1000, "sign": 1, "limits": [-1, 1]}
    return connected(MicroManagerAxis, {"core": core}, device=label, **keys)


@pytest.mark.parametrize(
    ("library", "name", "can_stop"),
    [
        ("MCL_NanoDrive", "MCL NanoDrive XY Stage", False),
        ("StandaStage", "StandaXYStage", False),
        ("openUC2", "ZStage", False),
        ("LeicaDMI", "FocusDrive", False),
        ("LeicaDMI", "XYStage", True),
    ],
)
def test_an_adapter_that_ignores_a_stop_is_known_beforehand(library, name, can_stop):
    core = SimpleNamespace(
        stop=lambda _: None, getDeviceLibrary=lambda _: library, getDeviceName=lambda _: name
    )
    assert stage_of(core, "Stage").can_stop == can_stop


def test_a_logical_stage_stops_only_if_its_physical_one_does():
    core = pytest.importorskip("pymmcore").CMMCore()
    core.setDeviceAdapterSearchPaths([pytest.importorskip("mm_test_adapters").device_adapter_path()])
    core.loadDevice("Hub", "DemoCamera", "DHub")
    core.loadDevice("DA", "DemoCamera", "D-DA")
    core.loadDevice("DA2", "DemoCamera", "D-DA2")
    core.loadDevice("Analog", "Utilities", "DA XY Stage")
    core.loadDevice("Demo", "DemoCamera", "DXYStage")
    core.loadDevice("One", "Utilities", "Single Axis Stage")
    core.initializeAllDevices()
    for label, can_stop in [("Analog", False), ("Demo", True)]:
        core.setProperty("One", "PhysicalStage", label)
        assert stage_of(core, label, coordinate="x").can_stop == can_stop
        assert stage_of(core, "One").can_stop == can_stop
