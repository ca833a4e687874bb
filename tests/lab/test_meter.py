import json
import math
import sys
import time
from dataclasses import replace

import numpy as np
import pytest
from line_server import LineServer
from simulated_lab import PLAIN_CAMERA, Lab, PlainCamera, as_toml, plain_devices

import alignlib
from alignlib import AlignError, open_bench
from alignlib.lab.bench_file import read_orientation
from alignlib.lab.first_run import check_bench
from alignlib.optics.system import Camera

METER = Camera.meter(500.0, 5.0)
SIGNAL, KEYBOARD = {"driver": "bluesky", "device": "power"}, {"driver": "manual", "unit": "uW"}


class Pm100(LineServer):
    def __init__(self):
        self.reading, self.delay_s, self.errors = "1.250000E-03", 0, []
        super().__init__()

    def answer(self, command):
        if command == "SYST:ERR?":
            return self.errors.pop(0) if self.errors else '+0,"No error"'
        if command.startswith("SENS:CORR:WAV") and not 400 <= float(command.split()[1]) <= 1100:
            self.errors.append('-222,"Data out of range"')
        if command in ("MEAS:POW?", "READ?"):
            reading = self.reading
            time.sleep(self.delay_s)
            return reading
        return "Thorlabs,PM100D,P0000001,2.8.0" if command == "*IDN?" else None


@pytest.fixture
def pm100(monkeypatch):
    pytest.importorskip("pyvisa_py")
    monkeypatch.setenv("PYVISA_LIBRARY", "@py")
    with Pm100() as meter:
        meter.keys = {"driver": "scpi", "resource": f"TCPIP::127.0.0.1::{meter.port}::SOCKET"}
        yield meter


@pytest.fixture
def connect(lab, tmp_path):
    """`meter` and `camera` are the bench file's tables, and `cameras` are the system's."""

    def connect(meter, camera=(), cameras=(METER,), power=None):
        motors = Lab(lab.system.with_cameras(*cameras))
        devices, stages = plain_devices(motors)
        path = motors.write_bench(tmp_path, stages, camera or [])
        path.write_text(path.read_text() + (f"[meter]\n{as_toml(meter)}" if meter else ""))
        return open_bench(path, motors.system, devices | {"power": power})

    return connect


@pytest.fixture
def typed(monkeypatch):
    answers = []
    monkeypatch.setattr("builtins.input", lambda _: answers.pop(0))
    return answers


def test_a_pm100_is_set_up_and_read(lab, pm100, connect):
    with connect(pm100.keys | {"averages": 30}) as bench:
        assert type(reading := bench.capture()) is float and reading == 1.25e-3
        for pm100.reading, expected in [
            ("9.9E37", math.inf),
            ("-9.90000000E+37", -math.inf),
            ("9.91E37", math.nan),
            ("NAN", math.nan),
            ("-2E-9\r", -2e-9),
        ]:
            np.testing.assert_equal(bench.capture(), expected)
        pm100.reading = "1,2"
        with pytest.raises(AlignError, match="meter: it answers MEAS:POW. with '1,2'"):
            bench.capture()
    wavelength = f"SENS:CORR:WAV {lab.system.source.wavelength_nm:g}"
    assert {wavelength, "SENS:POW:UNIT W", "SENS:AVER:COUN 30"} <= set(pm100.commands)


def test_another_meter_gets_only_its_own_commands(pm100, connect):
    with connect(pm100.keys | {"setup": ["UNIT:POW W"], "query": "READ?"}) as bench:
        bench.capture()
    assert pm100.commands == ["*CLS", "*IDN?", "UNIT:POW W", "SYST:ERR?", "READ?"]


def test_a_setting_that_the_meter_refuses_is_named(pm100, connect):
    with pytest.raises(AlignError, match="refuses 'SENS:CORR:WAV 1550' with -222"):
        connect(pm100.keys | {"wavelength_nm": 1550})


def test_a_late_answer_is_not_taken_for_the_next_reading(pm100, connect):
    with connect(pm100.keys | {"timeout_s": 0.5}) as bench:
        pm100.delay_s = 0.9
        with pytest.raises(AlignError, match="does not answer MEAS:POW"):
            bench.capture()
        pm100.delay_s, pm100.reading = 0, "7"
        assert bench.capture() == 7


def test_without_pyvisa_its_package_is_named(pm100, connect, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyvisa", None)
    with pytest.raises(AlignError, match="pip install pyvisa pyvisa-py"):
        connect(pm100.keys)


def test_an_ophyd_signal_is_read_afresh(connect):
    sim = pytest.importorskip("ophyd.sim")
    light = [0.0]
    with connect(SIGNAL, power=sim.SynSignal(lambda: light[0], name="power")) as bench:
        for light[0], expected in [(3, 3.0), (np.float32(9.9e37), math.inf), (math.nan, math.nan)]:
            assert type(reading := bench.capture()) is float
            np.testing.assert_equal(reading, expected)


@pytest.mark.parametrize("value", [None, "high", [1.0, 2.0]])
def test_a_signal_must_hold_one_number(connect, value):
    signal = PlainCamera(lambda: value)
    with connect(SIGNAL, power=signal) as bench, pytest.raises(AlignError, match="not one number"):
        bench.capture()


def test_the_keyboard_asks_until_it_gets_a_reading(connect, typed):
    with connect(KEYBOARD) as bench:
        typed += ["", "3 mW", "1,250", " 0,75 ", "OL", "-10", "q"]
        assert [bench.capture() for _ in range(3)] == [0.75, math.inf, -10]
        with pytest.raises(AlignError, match="stopped at a reading"):
            bench.capture()
    with connect(KEYBOARD | {"unit": "dBm"}) as bench:
        typed.append("-10")
        assert bench.capture() == pytest.approx(0.1)


def test_a_bench_with_no_camera_moves_and_is_taken_up_again(connect):
    with connect(KEYBOARD) as bench:
        assert bench.camera is None and not bench.other_cameras
        setup, position = json.loads(json.dumps(bench.setup)), bench.move(np.full(8, 0.01))
        bench.restore(setup, position, position, position)
        np.testing.assert_allclose(bench.position, 0.01)


@pytest.mark.parametrize("names", [["camera"], ["near", "far"]], ids=["one", "carried"])
def test_beside_cameras_the_reading_is_an_entry(lab, connect, typed, tmp_path, names):
    cameras = [*(replace(lab.system.camera, name=name) for name in names), METER]
    typed += [""] * 2 * (len(names) - 1)
    with connect(SIGNAL, PLAIN_CAMERA | {"flip_x": True}, cameras, PlainCamera(lambda: 2.5)) as bench:
        capture = bench.capture()
        assert len(bench.setup["other_orientations"]) == len(names)
    assert list(capture) == [*names, "meter"] and capture["meter"] == 2.5 and not typed
    assert capture[names[0]].shape == (16, 20)
    system = lab.system.with_cameras(*cameras)
    assert read_orientation(tmp_path / "bench.toml", system, cameras[0]).flip_x
    with pytest.raises(AlignError, match="the meter takes no frames"):
        read_orientation(tmp_path / "bench.toml", system, METER)


def test_the_bench_file_must_have_what_the_system_has(lab, connect):
    camera = replace(lab.system.camera, name="camera")
    for tables, message in [
        ((None, (), [METER]), r"\[meter\] is missing, but the system has one"),
        ((KEYBOARD, PLAIN_CAMERA, [METER]), r"\[camera\] is here, but the system has only a meter"),
        ((KEYBOARD, PLAIN_CAMERA, [camera]), r"\[meter\] is here, but the system has none"),
        ((KEYBOARD, (), [camera, METER]), "camera is missing, but the system has one"),
    ]:
        with pytest.raises(AlignError, match=message):
            connect(*tables)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"driver": "pm100"}, 'meter.driver must be one of "scpi"'),
        ({"resource": None}, "meter.resource is missing"),
        ({"average": 3}, "did you mean averages"),
        ({"averages": 0}, "meter.averages must be a whole number"),
        ({"query": "READ"}, "meter.query must be a SCPI query"),
        ({"setup": ["READ?"]}, "meter.setup must be a list of SCPI commands"),
        ({"setup": [], "averages": 3}, "meter.averages does not go with setup"),
    ],
)
def test_a_bad_key_is_refused_before_connecting(pm100, connect, keys, message):
    with pytest.raises(AlignError, match=message):
        connect(pm100.keys | keys)
    assert not pm100.connections


def test_the_first_run_check_says_that_it_could_not_tell():
    system = alignlib.load_system("fiber_coupler")
    report = check_bench(alignlib.VirtualBench(system), system)
    assert not report.faults and "Could not tell how the stages are wired" in str(report)
