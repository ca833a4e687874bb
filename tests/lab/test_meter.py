import json
import math
import os
import sys
import threading
import time
from contextlib import ExitStack, suppress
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
        self.answers = {"*IDN?": "Thorlabs,PM100D,P0000001,2.8.0"}
        super().__init__()

    def answer(self, command):
        if command == "SYST:ERR?":
            return self.errors.pop(0) if self.errors else '+0,"No error"'
        if command.startswith("SENS:CORR:WAV") and not 400 <= float(command.split()[1]) <= 1100:
            self.errors.append('-222,"Data out of range"')
        if command in ("MEAS:POW?", "MEAS:CURR?", "READ?", "READ2:POW?"):
            reading = self.reading
            time.sleep(self.delay_s)
            return reading
        return self.answers.get(command)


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
    assert [each for each in pm100.commands if each[0] != "*"] == ["UNIT:POW W", "SYST:ERR?", "READ?"]


@pytest.mark.parametrize(
    ("keys", "answers", "expected"),
    [
        ({"setup": ["sens:pow:unit dbm"]}, {}, 0.1),
        ({"setup": []}, {"SENS:POW:UNIT?": "DBM"}, 0.1),
        ({"setup": []}, {"UNIT:POW?": "DBM"}, 0.1),
        ({"setup": [], "query": "READ2:POW?"}, {"SENS:POW:UNIT?": "+1", "SENS2:POW:UNIT?": "+0"}, 0.1),
        ({"setup": [], "unit": "dBm"}, {}, 0.1),
        ({"setup": []}, {"SENS:POW:UNIT?": "W"}, -10),
        ({"setup": [], "query": "MEAS:CURR?"}, {"SENS:POW:UNIT?": "DBM"}, -10),
        ({"setup": []}, {}, -10),
    ],
)
def test_a_scpi_meter_in_dbm_is_converted(pm100, connect, monkeypatch, keys, answers, expected):
    monkeypatch.setattr("alignlib.lab.drivers.scpi._UNIT_ANSWER_S", 0.5)
    pm100.reading, pm100.answers = "-10", pm100.answers | answers
    with connect(pm100.keys | keys) as bench:
        assert bench.capture() == pytest.approx(expected)


@pytest.mark.parametrize(("units", "expected"), [("dBm", 0.1), ("mW", -10), (None, -10)])
def test_a_signal_in_dbm_is_converted(connect, units, expected):
    signal = PlainCamera(lambda: -10.0)
    signal.describe = lambda: {"image": {"units": units}}
    with connect(SIGNAL, power=signal) as bench:
        assert bench.capture() == pytest.approx(expected)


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


@pytest.mark.parametrize("is_reopened", [False, True])
def test_nor_is_it_on_a_serial_link(pm100, connect, is_reopened):
    """The answer to a query that timed out comes just before that to the next command."""
    pytest.importorskip("serial")
    pty = pytest.importorskip("pty")
    ours, theirs = pty.openpty()

    def serve():
        late = b""
        with suppress(OSError), open(ours, "rb") as lines:
            for line in lines:
                answer = pm100.answer(line.decode().strip())
                if answer == "1":
                    late = b"1\n"
                elif answer:
                    os.write(ours, late + answer.encode() + b"\n")
                    late = b""

    threading.Thread(target=serve, daemon=True).start()
    keys = {"driver": "scpi", "resource": f"ASRL{os.ttyname(theirs)}::INSTR", "timeout_s": 0.5}
    with ExitStack() as stack:
        stack.callback(os.close, theirs)
        bench, pm100.reading = stack.enter_context(connect(keys)), "1"
        with pytest.raises(AlignError):
            bench.capture()
        if is_reopened:
            bench.close()
            bench = stack.enter_context(connect(keys))
        for pm100.reading in ("2", "3"):
            assert bench.capture() == float(pm100.reading)


def test_without_pyvisa_its_extra_is_named(pm100, connect, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyvisa", None)
    with pytest.raises(AlignError, match=r"pip install .*\[visa\]"):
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
        typed += ["", "3 mW", "1,250", "1.250,5", " 0,75 ", "1.250", "OL", "\N{MINUS SIGN}10", "q"]
        assert [bench.capture() for _ in range(4)] == [0.75, 1.25, math.inf, -10]
        with pytest.raises(AlignError, match="stopped at a reading"):
            bench.capture()
    with connect(KEYBOARD | {"unit": "dBm"}) as bench:
        typed.append("-10")
        assert bench.capture() == pytest.approx(0.1)


def test_a_bench_with_no_camera_moves_and_is_taken_up_again(connect):
    with connect(KEYBOARD) as bench:
        assert not bench.cameras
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
        ((None, (), [METER]), "meter is missing"),
        ((KEYBOARD, PLAIN_CAMERA, [METER]), "camera is here, but the system has none"),
        ((KEYBOARD, PLAIN_CAMERA, [camera]), "meter is here, but the system has none"),
        ((KEYBOARD, (), [camera, METER]), "camera is missing"),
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
