import threading
import time

import numpy as np
import pytest
from picomotor_emulator import PicomotorChain
from simulated_lab import PLAIN_CAMERA, plain_devices

from alignlib import AlignError, open_bench
from alignlib.lab.drivers import picomotor
from alignlib.lab.motion import stop_all

STEPS_PER_MM = 33_000


@pytest.fixture
def chain():
    with PicomotorChain() as chain:
        yield chain


@pytest.fixture
def motors(chain):
    return [motor for controller in chain.controllers.values() for motor in controller.motors.values()]


@pytest.fixture
def connect(lab, chain, tmp_path):
    """Four axes on the connected controller, and four on the one behind it."""
    common = {"driver": "picomotor", "address": f"127.0.0.1:{chain.port}", "scale_per_mm": STEPS_PER_MM}
    stages = [common | {"channel": i % 4 + 1, "chain_address": 2 if i > 3 else None} for i in range(8)]

    def connect(changes=None, **top):
        path = lab.write_bench(tmp_path, stages, PLAIN_CAMERA, changes, **top)
        return open_bench(path, lab.system, plain_devices(lab)[0])

    return connect


def only(axis, size):
    return size * np.eye(8)[axis]


@pytest.mark.parametrize("changes", [None, {1: {"chain_address": 1}}], ids=["plain", "first by address"])
def test_motors_take_turns_and_move_by_whole_steps(lab, chain, motors, connect, changes):
    move = np.array([0.02, -0.03, 0.01, 0.04, -0.02, 0.03, 0.05, -0.01])
    steps = np.round(move * lab.mm_per_unit * STEPS_PER_MM)
    with connect(changes) as bench:
        assert all(command.endswith("?") for command in chain.commands)
        moved = bench.move(move)
    assert [motor.position - motor.home for motor in motors] == list(steps)
    np.testing.assert_allclose(moved * lab.mm_per_unit * STEPS_PER_MM, steps)
    assert len(chain.connections) == 1


def test_a_time_out_stops_the_motors_of_both_controllers(motors, connect):
    for motor in motors:
        motor.speed = 200
    with connect(move_timeout_s=0.2) as bench:
        with pytest.raises(AlignError, match="did not finish"):
            bench.move(np.full(8, 0.1))
        assert not any(motor.moving for motor in motors)
        assert list(np.flatnonzero(bench.position.round(9))) == [0, 4]


def test_a_lost_connection_is_made_again_to_stop_the_motor(chain, motors, connect):
    motors[0].speed = 200
    with connect() as bench:
        bench.axes[0].set_off(0.1)
        assert bench.axes[0].read().moving
        chain.hang_up()
        bench.axes[0].stop()
        assert not motors[0].moving


@pytest.mark.parametrize("query", ["1MD?", "1TP?", "TB?"])
def test_an_answer_lost_in_mid_move_is_asked_for_again(chain, motors, connect, monkeypatch, query):
    monkeypatch.setattr(picomotor, "ANSWER_S", 0.3)
    answer, lost = chain.answer, [query]
    chain.answer = lambda line: lost.remove(line) if motors[0].targets and line in lost else answer(line)
    with connect() as bench:
        assert bench.move(only(0, 0.01)) == pytest.approx(only(0, 0.01))
    assert not lost and motors[0].targets == [1330]


def test_a_move_that_was_lost_is_not_sent_again(chain, connect, impatient):
    answer = chain.answer
    chain.answer = lambda line: None if "PA" in line else answer(line)
    with connect() as bench, pytest.raises(AlignError, match="A.shift_x stopped at"):
        bench.move(only(0, 0.01))
    assert chain.commands.count("1PA1330") == 1


def test_a_tiny_motor_is_not_driven_too_fast(chain, connect):
    settings = chain.controllers[2].settings
    settings["QM?"] = "2"
    with pytest.raises(AlignError, match="A.tilt_x.*Tiny motor.* 2000 .*2>1VA1750"):
        connect()
    settings["VA?"] = "1750"
    connect().close()


def test_a_move_that_is_too_slow_tells_the_speed(chain, motors, connect):
    chain.controllers[1].settings["VA?"], motors[0].speed = "20", 20
    with connect(move_timeout_s=0.2) as bench, pytest.raises(AlignError, match="not finish.* 20 steps/s"):
        bench.move(only(0, 0.1))


def test_on_a_half_open_link_a_stop_reaches_both_controllers(chain, motors, connect, monkeypatch):
    monkeypatch.setattr(picomotor, "ANSWER_S", 0.5)
    motors[0].speed = motors[4].speed = 20
    with connect() as bench:
        axes = bench.axes[::4]
        for axis in axes:
            axis.set_off(0.1)
            assert axis.read().moving
        chain.dead += chain.connections
        stop_all(axes)
        assert not motors[0].moving and not motors[4].moving


@pytest.mark.parametrize("is_stopped", [True, False])
def test_a_reset_is_seen_in_a_move_that_passes_zero(motors, connect, is_stopped):
    motors[0].speed = 20
    with connect() as bench:
        stage = bench.axes[0]
        stage.send(-1000)
        assert stage.report().moving
        if is_stopped:
            stage.stop()
        motors[0].__init__(0)
        with pytest.raises(AlignError):
            stage.report()


def test_a_stopped_move_is_not_taken_up_after_a_reset(motors, connect):
    with connect() as bench:
        setup, heading = bench.setup, only(0, -0.1)
    motors[0].__init__(0)
    with connect() as bench, pytest.raises(AlignError, match="switched off"):
        bench.restore(setup, 0 * heading, 0 * heading, heading)


def test_a_move_that_a_stop_overtook_is_not_sent(chain, motors, connect):
    controller, asked = chain.controllers[1], threading.Event()

    def slowly(command, answer=controller.answer):
        if command == "TB?":
            asked.set()
            time.sleep(0.3)
        return answer(command)

    controller.answer = slowly
    with connect() as bench:
        starting = threading.Thread(target=bench.axes[0].set_off, args=[0.1])
        starting.start()
        assert asked.wait(5)
        bench.axes[0].stop()
        starting.join()
        bench.axes[0].read()
    assert not motors[0].targets


def test_an_error_is_reported_for_its_own_move_only(chain, connect):
    chain.controllers[1].errors += ["6, COMMAND DOES NOT EXIST"] * 3
    chain.controllers[1].unplugged = {2}
    with connect() as bench:
        bench.move(only(0, 0.01))
        with pytest.raises(AlignError, match="A.shift_y reports error 208, MOTOR NOT CONNECTED"):
            bench.move(only(1, 0.01))
        bench.move(only(0, 0.01))


def test_no_move_is_made_from_a_count_that_was_reset(motors, connect):
    with connect() as bench:
        bench.move(only(0, 0.01))
        motors[0].__init__(0)
        with pytest.raises(AlignError, match="jumped from about 1330 to 0"):
            bench.move(only(0, 0.01))
    assert not motors[0].targets


def test_a_silent_or_foreign_controller_is_refused(chain, connect, monkeypatch):
    monkeypatch.setattr(picomotor, "ANSWER_S", 0.5)
    with pytest.raises(AlignError, match=r"does not answer 7>\*IDN\?.*chain_address"):
        connect({0: {"chain_address": 7}})
    chain.controllers[1].identity = "New_Focus 8743-CL v1.0"
    with pytest.raises(AlignError, match="not a Picomotor controller 8742"):
        connect()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"channel": 5}, "channel must be a whole number from 1 to 4"),
        ({"channel": None}, "channel is missing"),
        ({"channel": 1}, "channel is also that of A.shift_x"),
        ({"chain_address": 0}, "chain_address must be a whole number from 1 to 31"),
        ({"address": "127.0.0.1:99999"}, "address must be the controller's host"),
        ({"scale_per_mm": 1}, "tolerance must be over half a step"),
    ],
)
def test_a_bad_key_is_refused_before_connecting(chain, connect, change, message):
    with pytest.raises(AlignError, match=message):
        connect({1: change})
    assert not chain.connections
