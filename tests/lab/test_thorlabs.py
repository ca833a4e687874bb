import struct
import threading

import numpy as np
import pytest
from simulated_lab import COUNTS_PER_MM, PLAIN_CAMERA, PlainCamera

from alignlib import AlignError, open_bench
from alignlib.lab.drivers import thorlabs

pytest.importorskip("termios")
pytest.importorskip("thorlabs_apt_protocol")
from apt_emulator import cube_keys, packet, running_cubes  # noqa: E402

MOVE = np.array([0.3, -0.2, 0.1, -0.4, 1.0, -2.0, 3.0, -0.5])


@pytest.fixture
def cubes(lab):
    with running_cubes(lab.motors) as cubes:
        yield cubes


@pytest.fixture
def connect(lab, cubes, tmp_path):
    def connect(changes=None, **top):
        path = lab.write_bench(tmp_path, cube_keys(cubes), PLAIN_CAMERA, changes, **top)
        return open_bench(path, lab.system, {"camera": PlainCamera(lab.frame)})

    return connect


def test_connecting_only_asks_and_closing_frees_the_ports(connect, cubes):
    with connect() as bench, pytest.raises(AlignError, match="cannot connect to A.shift_x.*lock"):
        connect()
    with pytest.raises(AlignError, match="closed"):
        bench.move(MOVE)
    connect().close()
    assert {kind for cube in cubes for kind in cube.received} == {
        0x0005,
        0x0018,
        0x0414,
        0x043B,
        0x0490,
        0x0492,
    }


def test_a_move_returns_what_the_encoders_read(connect, lab):
    with connect() as bench:
        measured = bench.move(MOVE)
    assert measured == pytest.approx(lab.displacement, abs=1.5 / COUNTS_PER_MM / 0.658)
    assert (abs(measured) < abs(MOVE)).all()  # each ends two counts short
    assert measured == pytest.approx(MOVE, abs=2e-4)
    assert lab.motors[6].position - lab.motors[6].home == pytest.approx(3 * 0.658, abs=1e-3)


def test_a_zero_velocity_is_refused_until_a_speed_is_given(connect, cubes):
    cubes[2].velocity = 0
    with pytest.raises(AlignError, match="B.shift_x.*velocity.*zero.*speed_mm_per_s"):
        connect()
    connect({2: {"speed_mm_per_s": 2}}).close()  # and the failed attempt left no port locked
    assert cubes[2].velocity == round(2 * 772_981.3692)


@pytest.mark.parametrize(
    "noise",
    [
        packet(0x0081, struct.pack("<HH64s", 0x0453, 1, b"Hardware Time Out Error")),
        packet(0x7777, b"unknown"),
        packet(0x0481, b"short"),
        b"\xff\x13\x37",
    ],
    ids=["rich response", "unknown packet", "short packet", "line noise"],
)
def test_unexpected_packets_break_no_move(connect, cubes, lab, noise):
    cubes[0].noise = noise
    with connect() as bench:
        bench.move(MOVE)
        bench.move(-2 * MOVE)
    assert lab.displacement == pytest.approx(-MOVE, abs=1e-3)


def test_a_move_ends_without_a_completion_message(connect, cubes, lab):
    cubes[1].sends_completion, lab.motors[1].speed = False, 1.0
    with connect() as bench:
        assert bench.move(MOVE) == pytest.approx(MOVE, abs=1e-3)
    lab.assert_safe()


def test_the_controllers_backlash_move_stays_inside_the_limits(connect, lab):
    with connect({0: {"tolerance": 0.001}}) as bench:
        bench.move(bench.limits[0])
        bench.move(bench.limits[1] - bench.position)
    lab.assert_safe()
    assert lab.motors[0].extremes[0] == pytest.approx(bench.limits[0, 0] - 0.025, abs=1e-3)
    assert len(lab.motors[0].targets) == 2  # no second compensation on our side


def test_over_travel_that_reports_success_is_a_failure(connect, lab):
    lab.motors[0].ends = (0, lab.motors[0].home + MOVE[0] - 0.001)
    lab.motors[6].speed = 0.01
    with connect() as bench, pytest.raises(AlignError, match="A.shift_x met a limit switch"):
        bench.move(MOVE)
    lab.assert_safe()


def test_a_timed_out_move_does_not_keep_going(connect, cubes, lab):
    lab.motors[3].speed = 0.01
    with connect(move_timeout_s=0.3) as bench:
        with pytest.raises(AlignError, match="B.shift_y did not finish in 0.3 s"):
            bench.move(MOVE)
        assert bench.position == pytest.approx(lab.displacement, abs=1e-4)
    lab.assert_safe()
    assert all(0x0465 in cube.received for cube in cubes)


def test_a_fault_bit_is_named_with_the_controllers_own_words(connect, cubes, lab):
    lab.motors[6].speed = 0.01
    cubes[4].extra_bits, cubes[4].noise = 0x4000, packet(0x0081, struct.pack("<HH64s", 0, 1, b"Stalled"))
    with connect() as bench, pytest.raises(AlignError, match="A.tilt_x reports motion error.*Stalled"):
        bench.move(MOVE)
    lab.assert_safe()


def test_a_flickering_motion_error_is_no_fault(connect, cubes, lab):
    go = lab.motors[0].go

    def accelerate(target):
        go(target)
        cubes[0].extra_bits = 0x4000
        threading.Timer(0.15, setattr, (cubes[0], "extra_bits", 0)).start()

    lab.motors[0].go = accelerate
    with connect() as bench:
        assert bench.move(MOVE) == pytest.approx(MOVE, abs=1e-3)


@pytest.mark.parametrize(
    ("bit", "name"), [(1 << 30, "error"), (1 << 24, "motor current limit"), (1 << 19, "commutation error")]
)
def test_the_real_faults_stop_the_move(connect, cubes, bit, name):
    cubes[0].extra_bits = bit
    with connect() as bench, pytest.raises(AlignError, match=f"A.shift_x reports {name}"):
        bench.move(MOVE)


def test_another_model_is_refused_before_its_speed_is_set(connect, cubes):
    cubes[0].model, cubes[1].model, cubes[2].model = b"TDC001", b"", b"KBD101"
    with pytest.raises(AlignError, match="B.shift_x.*is a KBD101"):
        connect({2: {"speed_mm_per_s": 2}})
    assert 0x0413 not in cubes[2].received


def test_a_disabled_channel_is_enabled_by_its_first_move(connect, cubes):
    cubes[0].is_enabled = False
    with connect() as bench:
        assert not cubes[0].is_enabled
        assert bench.move(MOVE) == pytest.approx(MOVE, abs=1e-3)


def test_a_lost_acknowledgement_is_sent_again(connect, cubes):
    obey, lost = cubes[0]._obey, []

    def lose_one(kind, data):
        if kind == 0x0492 and not lost:
            lost.append(kind)
            cubes[0].unacknowledged = 50  # so it sends no more status
        else:
            obey(kind, data)

    with connect() as bench:
        cubes[0]._obey = lose_one
        assert not bench.axes[0].read().moving and lost


def test_a_missing_port_names_the_windows_setting(connect, tmp_path):
    with pytest.raises(AlignError, match="Load VCP"):
        connect({0: {"port": str(tmp_path / "COM9")}})


def test_a_controller_that_falls_silent_stops_them_all(connect, cubes, lab, monkeypatch):
    for motor in lab.motors:
        motor.speed = 0.01
    go = lab.motors[7].go
    lab.motors[7].go = lambda target: (go(target), setattr(cubes[7], "answers", False))
    with connect() as bench:
        monkeypatch.setattr(thorlabs, "ANSWER_S", 0.5)
        with pytest.raises(AlignError, match="B.tilt_y: no answer.*Could not confirm that B.tilt_y stopped"):
            bench.move(MOVE)
    lab.assert_safe()
    assert np.isnan(bench.position).tolist() == [False] * 7 + [True]
