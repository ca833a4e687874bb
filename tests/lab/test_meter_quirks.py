"""Meters that lose an answer, are slow, count downward, or have stopped updating."""

import math
import os
import threading
import time
from contextlib import suppress

import pytest
from simulated_lab import PlainCamera
from test_meter import SIGNAL, connect, pm100  # noqa: F401

from alignlib import AlignError

# ruff: noqa: F811, since the fixtures are imported


def test_one_lost_answer_is_asked_for_again_but_the_setup_is_not_repeated(pm100, connect):
    answer, lost = pm100.answer, ["MEAS:POW?"]
    pm100.answer = lambda command: lost.remove(command) if command in lost else answer(command)
    with connect(pm100.keys | {"timeout_s": 0.3}) as bench:
        assert bench.capture() == 1.25e-3
    assert pm100.commands.count("MEAS:POW?") == 2 and pm100.commands.count("SENS:POW:UNIT W") == 1


def test_delta_mode_is_turned_off(pm100, connect):
    connect(pm100.keys).close()
    assert "SENS:POW:REF:STAT OFF" in pm100.commands


def test_averaging_does_not_count_against_the_time_out(pm100, connect):
    pm100.delay_s = 300 * 0.003
    with connect(pm100.keys | {"averages": 300, "timeout_s": 0.5}) as bench:
        assert bench.capture() == 1.25e-3


def test_a_serial_meter_gets_its_baud_rate(pm100, connect):
    pytest.importorskip("serial")
    termios, (ours, theirs) = pytest.importorskip("termios"), os.openpty()

    def serve():
        with suppress(OSError), open(ours, "rb") as lines:
            for line in lines:
                answer = pm100.answer(line.decode().strip())
                if answer and termios.tcgetattr(theirs)[4] == termios.B115200:
                    os.write(ours, answer.encode() + b"\n")

    threading.Thread(target=serve, daemon=True).start()
    keys = {"driver": "scpi", "resource": f"ASRL{os.ttyname(theirs)}::INSTR", "timeout_s": 0.5}
    with pytest.raises(AlignError, match="does not answer.*baud_rate"):
        connect(keys)
    with connect(keys | {"baud_rate": 115200}) as bench:
        assert bench.capture() == 1.25e-3
    os.close(theirs)


@pytest.mark.parametrize(("value", "expected"), [(-2e-6, 2e-6), (-9.9e37, math.inf)])
def test_a_signal_that_falls_with_light_takes_a_sign(connect, value, expected):
    with connect(SIGNAL | {"sign": -1}, power=PlainCamera(lambda: value)) as bench:
        assert bench.capture() == expected
    with pytest.raises(AlignError, match="meter.sign must be 1 or -1"):
        connect(SIGNAL | {"sign": 2})


def test_an_old_value_is_refused_unless_it_is_renewed(connect):
    hour_ago = time.time() - 3600
    signal = pytest.importorskip("ophyd").Signal(name="power", value=1.0, timestamp=hour_ago)
    with connect(SIGNAL | {"timeout_s": 1}, power=signal) as bench:
        with pytest.raises(AlignError, match=r"36\d\d s old"):
            bench.capture()
        # A device whose clock is an hour slow.
        threading.Timer(0.3, signal.put, [2.0], {"timestamp": hour_ago + 1}).start()
        assert bench.capture() == 2.0


def test_a_reading_left_behind_does_not_open_a_closed_bench_again(pm100, connect):
    with connect(pm100.keys) as bench:
        pass
    with pytest.raises(AlignError, match="is closed"):
        bench.meters[0].read()
    assert len(pm100.connections) == 1
