import json
import shutil

import numpy as np
import pytest
from simulated_lab import PLAIN_CAMERA, Lab, plain_devices

from alignlib import AlignError, VirtualBench, Watch, align, align_logged, load_run, open_bench
from alignlib.lab.logged_bench import PlainBench

SHORT = {"method": "iekf", "max_frames": 4}


@pytest.fixture
def lab(model):
    return Lab(model.system, VirtualBench(model.system, "careful", seed=1))


@pytest.fixture
def devices(lab):
    return plain_devices(lab)[0]


@pytest.fixture
def connect(lab, devices, tmp_path):
    def connect(changes=None, **top):
        path = lab.write_bench(tmp_path, plain_devices(lab)[1], PLAIN_CAMERA, changes, **top)
        return open_bench(path, lab.system, devices)

    return connect


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "run"


@pytest.fixture(scope="module")
def recorded(model, tmp_path_factory):
    folder = tmp_path_factory.mktemp("recorded")
    return folder, align_logged(VirtualBench(model.system, "careful", seed=1), model, folder, **SHORT)


def interrupt_second_move(lab, devices):
    """Ctrl-C comes with the first five axes on their way and the others not yet told."""
    send = devices["m5"].set

    def fail(target):
        if len(lab.motors[5].targets) == 1:
            devices["m5"].set = send
            raise KeyboardInterrupt
        return send(target)

    devices["m5"].set = fail


def test_logging_changes_nothing_and_a_replay_repeats_it(model, recorded):
    folder, run = recorded
    # Positions are summed as in the log: the last bit of a move can change a pixel's count.
    plain = align(
        PlainBench(VirtualBench(model.system, "careful", seed=1), model.system.axes), model, **SHORT
    )
    np.testing.assert_array_equal(run.estimate, plain.estimate)
    np.testing.assert_array_equal(load_run(folder).replay(model).estimate, run.estimate)
    other = load_run(folder).replay(model, "ukf")
    np.testing.assert_array_equal(other.measurement, run.measurement)
    assert not np.allclose(other.estimate, run.estimate)


def test_each_step_and_each_intent_is_on_disk_before_a_stage_is_told(model, connect, devices, folder):
    seen, send = [], devices["m0"].set
    devices["m0"].set = lambda target: (seen.append(load_run(folder)), send(target))[1]
    with connect() as bench:
        run = align_logged(bench, model, folder, **SHORT)
    assert [len(each.steps) for each in seen] == [1, 2, 3]
    np.testing.assert_allclose([each.heading - each.position for each in seen], run.move[1:])


def test_the_estimator_gets_the_read_back_of_a_shortened_move(model, lab, connect, folder):
    lab.motors[0].reach = 0.98
    with connect({0: {"max_step": 0.05}}) as bench:
        run = align_logged(bench, model, folder, **SHORT)
    assert abs(run.move[:, 0]).max() == pytest.approx(0.05)
    assert abs(run.moved[:, 0]).max() == pytest.approx(0.98 * 0.05)
    np.testing.assert_allclose(run.left_at, lab.displacement, atol=1e-9)


def test_a_stage_that_may_make_only_short_moves_is_not_called_stuck(model, lab, connect, folder):
    lab.optics.state = 0.35 * np.eye(8)[0]
    with connect({0: {"max_step": 0.01}}) as bench:
        run = align_logged(bench, model, folder, **SHORT)
    assert run.sizes["frame"] >= 4 and not run.attrs["status"].startswith("stuck")
    np.testing.assert_allclose(run.moved, run.move, atol=1e-6)


def test_an_interrupted_move_is_recorded_and_then_completed(model, lab, connect, devices, folder):
    interrupt_second_move(lab, devices)
    with connect() as bench, pytest.raises(KeyboardInterrupt):
        align_logged(bench, model, folder, **SHORT)
    stopped = load_run(folder)
    assert (stopped.status, stopped.message, len(stopped.steps)) == ("stopped", "KeyboardInterrupt", 2)
    np.testing.assert_allclose(stopped.position, lab.displacement, atol=1e-9)
    assert not np.allclose(stopped.position, stopped.seen_at)
    with connect() as bench:
        run = stopped.resume(bench, model)
    assert run.sizes["frame"] == len(load_run(folder).steps) == 4
    np.testing.assert_allclose(run.move.sum("frame"), lab.displacement, atol=0.04)
    np.testing.assert_allclose(run.moved.sum("frame"), lab.displacement, atol=1e-9)


def test_a_stopped_run_goes_back_to_its_start_and_can_still_resume(model, lab, connect, devices, folder):
    interrupt_second_move(lab, devices)
    with connect() as bench, pytest.raises(KeyboardInterrupt):
        align_logged(bench, model, folder, **SHORT)
    with connect() as bench:
        load_run(folder).return_to_start(bench)
    np.testing.assert_allclose(lab.displacement, 0, atol=1e-9)
    with connect() as bench:
        run = load_run(folder).resume(bench, model)
    np.testing.assert_allclose(run.move.sum("frame"), lab.displacement, atol=1e-9)


def test_a_bench_that_has_changed_is_not_driven(model, lab, connect, folder):
    with connect() as bench:
        align_logged(bench, model, folder, "iekf", max_frames=2)
    with connect({0: {"sign": -1}}) as bench, pytest.raises(AlignError, match="the bench's scale"):
        load_run(folder).return_to_start(bench)
    lab.motors[2].speed = 1e12
    lab.motors[2].go(0.0)  # as a counter reads after a power cut
    with connect() as bench, pytest.raises(AlignError, match="B.shift_x reads.*switched off"):
        load_run(folder).return_to_start(bench)
    assert len(lab.motors[0].targets) == 1


@pytest.mark.parametrize("answer", ["y", "n"])
def test_resuming_asks_about_a_turn_by_hand(model, lab, connect, folder, monkeypatch, answer):
    by_hand, questions = {0: {"driver": "manual", "device": None, "unit": "mm"}}, []
    answers = iter(["q", answer, "", ""])
    monkeypatch.setattr("builtins.input", lambda question: (questions.append(question), next(answers))[1])
    with connect(by_hand) as bench, pytest.raises(AlignError, match="stopped at a move by hand"):
        align_logged(bench, model, folder, "iekf", max_frames=2)
    with connect(by_hand) as bench:
        run = load_run(folder).resume(bench, model)
    np.testing.assert_allclose(run.moved, run.move, atol=1e-9)
    assert questions[1].startswith("Did you turn A.shift_x by")
    assert len(questions) == {"y": 2, "n": 3}[answer]


def test_a_met_limit_can_send_the_bench_back_to_its_start(model, lab, tmp_path, folder, impatient):
    pytest.importorskip("thorlabs_apt_protocol")
    from apt_emulator import cube_keys, running_cubes

    lab.motors[0].ends = (lab.motors[0].home - 0.03, lab.motors[0].home + 0.03)
    with running_cubes(lab.motors) as cubes:
        path = lab.write_bench(tmp_path, cube_keys(cubes), PLAIN_CAMERA, on_limit="return")
        bench = open_bench(path, model.system, plain_devices(lab)[0])
        with bench, pytest.raises(AlignError, match="A.shift_x met a limit switch.*back at the start"):
            align_logged(bench, model, folder, **SHORT)
    lab.assert_safe()
    np.testing.assert_allclose(lab.displacement, 0, atol=1e-3)


@pytest.mark.parametrize(
    ("reason", "spoil"),
    [
        ("repeated", lambda frame, earlier: earlier),
        ("blank", lambda frame, earlier: np.full_like(frame, 100)),
        ("saturated", lambda frame, earlier: np.minimum(frame, 4095)),
    ],
)
def test_a_failed_frame_is_recorded_and_not_used(model, lab, connect, devices, folder, reason, spoil):
    frames = []

    def source():
        frames.append(lab.frame())
        return spoil(frames[-1], frames[-2]) if len(frames) == 3 else frames[-1]

    devices["camera"].source = source
    with connect() as bench:
        align_logged(bench, model, folder, "iekf", max_frames=3)
    steps = load_run(folder).steps
    assert [step.rejected for step in steps] == ["", reason, ""]
    assert np.isnan(steps[1].measurement).all()


def test_a_declined_move_is_never_sent(model, lab, connect, folder):
    with connect() as bench, pytest.raises(AlignError, match="declined"):
        align_logged(bench, model, folder, watch=Watch(confirm=lambda delta: False), **SHORT)
    assert not any(motor.targets for motor in lab.motors)


def test_a_log_cut_at_any_byte_opens_with_every_whole_step(recorded, folder):
    shutil.copytree(recorded[0], folder)
    whole = (folder / "log.jsonl").read_bytes()
    for cut in np.random.default_rng(0).integers(whole.index(b"\n"), len(whole), 60):
        (folder / "log.jsonl").write_bytes(whole[:cut])
        lines = [line for line in whole[:cut].split(b"\n") if line.endswith(b"}")]
        assert len(load_run(folder).steps) == sum(b'"event":"step"' in line for line in lines)


@pytest.mark.parametrize(("encoding", "lost"), [("utf-8", 20), ("utf-8", 1), ("utf-16", 20)])
def test_a_torn_last_line_does_not_spoil_a_resumed_log(model, recorded, folder, encoding, lost):
    shutil.copytree(recorded[0], folder)
    (folder / "log.jsonl").write_text((folder / "log.jsonl").read_text()[:-lost], encoding)
    load_run(folder).resume(VirtualBench(model.system, "careful", seed=1), model, max_frames=5)
    assert len(load_run(folder).steps) == 5


def test_a_log_is_never_overwritten_and_a_bad_one_is_refused(model, recorded, folder):
    shutil.copytree(recorded[0], folder)
    with pytest.raises(AlignError, match="already holds a run"):
        align_logged(VirtualBench(model.system), model, folder, **SHORT)
    header, *lines = (folder / "log.jsonl").read_text().splitlines()
    for spoilt, message in [
        ([json.dumps(json.loads(header) | {"version": 4}), *lines], "format version 4.*upgrade"),
        ([header, lines[0][:30], *lines[1:]], "line 2, is damaged"),
        ([header, *lines[2:]], "step 0 is missing"),
        (lines, "not an alignlib run log"),
    ]:
        (folder / "log.jsonl").write_text("\n".join(spoilt) + "\n")
        with pytest.raises(AlignError, match=message):
            load_run(folder)


def test_given_limits_hold_on_a_plain_bench_also_after_resuming(model, folder):
    bench, limit = VirtualBench(model.system, "careful", seed=1), 0.1 * model.system.half_ranges
    limit[-1] = np.inf
    align_logged(bench, model, folder, "iekf", max_frames=2, limits=[-limit, limit])
    run = load_run(folder).resume(bench, model, max_frames=6)
    reach = abs(run.moved.cumsum("frame").values).max(axis=0)
    assert run.sizes["frame"] > 2 and (reach <= limit + 1e-9).all() and np.isclose(reach, limit).any()


def test_a_replay_ends_as_its_run_did_within_the_benchs_own_limits(lab, connect, model, folder):
    lab.optics.state = 0.35 * np.eye(8)[0]
    with connect({0: {"limits": [-0.2, 0.2]}}) as bench:
        run = align_logged(bench, model, folder)
    assert (
        run.attrs["status"] == load_run(folder).replay(model).attrs["status"] == "travel limit on A.shift_x"
    )


def test_exposures_and_a_calibration_survive_the_log(system, tmp_path):
    bench = VirtualBench(system, "lab", seed=2)
    earlier = align(bench, system)
    bench.restart(0)
    run = align_logged(bench, system, tmp_path, exposures=3, calibration=earlier)
    replayed = load_run(tmp_path).replay(system)
    assert replayed.attrs == run.attrs and run.attrs["calibration"] == "used"
    for name in ("estimate", "sigma", "frame_noise"):
        np.testing.assert_allclose(replayed[name], run[name], atol=1e-6)
