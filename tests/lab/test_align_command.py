import os
import re
import signal
from pathlib import Path

import numpy as np
import pytest
import simulated_lab
from simulated_lab import PLAIN_CAMERA, Lab, plain_devices

from alignlib import VirtualBench, load_run, open_bench
from alignlib.cli.main import main

SHORT = ("--method", "iekf", "--max-frames", "3")


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def command(*arguments):
        status = main(["align", *map(str, arguments)])
        return status, "".join(capsys.readouterr())

    return command


@pytest.fixture
def lab(model):
    return Lab(model.system, VirtualBench(model.system, "rough", seed=1))


@pytest.fixture
def real(lab, model_path, tmp_path, monkeypatch):
    """The arguments for a bench of Bluesky-style devices."""
    devices, stages = plain_devices(lab)
    monkeypatch.setattr(simulated_lab, "DEVICES", devices, raising=False)
    (tmp_path / "devices.py").write_text("from simulated_lab import DEVICES\nglobals().update(DEVICES)\n")
    lab.write_bench(tmp_path, stages, PLAIN_CAMERA)
    return "--model", model_path, "--bench", "bench.toml", "--devices", "devices.py"


def test_without_a_bench_it_aligns_a_simulated_one_and_leaves_no_files(command, model_path, tmp_path):
    status, text = command("--model", model_path)
    assert status == 0 and text.startswith("Simulated bench") and "Status: aligned" in text
    assert not list(tmp_path.iterdir())


def test_a_simulated_run_is_declined_inspected_resumed_and_replayed(command, model_path, monkeypatch):
    whole = command("--model", model_path, *SHORT)[1]
    answers = iter(["yes", "what?", "n"])
    monkeypatch.setattr("builtins.input", lambda _: next(answers))
    assert command("--model", model_path, *SHORT, "--log", "run", "--confirm")[0] == 1
    text = command("--inspect", "run")[1]
    assert "simulated" in text and text.count("1 sigma") == 2 and "stopped. the move was declined" in text
    truth = re.compile("simulated truth tolerance\n.*", re.DOTALL)
    assert truth.search(command("--resume", "run")[1])[0].startswith(truth.search(whole)[0])
    status, text = command("--replay", "run", "--method", "ukf")
    assert status == 0 and text.count("1 sigma") == 3 and "Replayed with ukf" in text


def test_a_simulated_run_leaves_only_its_report(command, tmp_path):
    status, text = command("--system", "beam_walk", "--max-frames", 1, "--report", "page.html")
    assert status == 1 and [path.name for path in tmp_path.iterdir()] == ["page.html"]
    parts = (
        "probes",
        "Status: out of frames",
        "What to move",
        "<- out of tolerance",
        "How sure",
        "1 frame read",
    )
    assert re.search(".*".join(parts), text, re.DOTALL)
    page = Path("page.html").read_text("utf-8")
    assert "simulated truth" in page and "Frame 1 on far was used" in page


def test_a_run_has_a_report_when_stopped_inspected_resumed_or_replayed(command, model_path, monkeypatch):
    monkeypatch.setattr("builtins.input", lambda _: "n")
    for number, (arguments, words) in enumerate(
        [
            (("--model", model_path, *SHORT, "--log", "run", "--confirm"), "the move was declined"),
            (("--inspect", "run"), "the run did not finish"),
            (("--resume", "run"), "3 frames read"),
            (("--replay", "run", "--method", "ukf"), "Replayed with ukf"),
        ]
    ):
        assert f"The report is in {number}.html" in command(*arguments, "--report", f"{number}.html")[1]
        assert words in Path(f"{number}.html").read_text("utf-8")
    assert "already holds a run" in command("--model", model_path, "--log", "run", "--report", "new.html")[1]
    assert not Path("new.html").exists()


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("bench.toml", "must end in .html"),
        ("bench.toml/page.html", "cannot write"),
        ("d.html", "is a folder"),
    ],
)
def test_a_bad_place_for_the_report_is_refused_before_any_move(command, real, lab, name, message):
    Path("d.html").mkdir()
    status, text = command(*real, *SHORT, "--no-check", "--report", name)
    assert status == 1 and message in text and not any(motor.targets for motor in lab.motors)


def test_a_real_run_has_a_report_with_no_truth(command, real):
    command(*real, *SHORT, "--no-check", "--report", "pages/page.html")
    page = Path("pages/page.html").read_text("utf-8")
    assert "3 frames read" in page and "imulated" not in page


def test_a_dry_run_shows_a_move_and_sends_none(command, real, lab):
    status, text = command(*real, "--dry-run")
    assert status == 0 and "A.shift_x would go from 12 to" in text and "truth" not in text
    assert not any(motor.targets for motor in lab.motors) and not Path("runs").exists()


def test_a_real_run_is_checked_aligned_logged_and_returned(command, real, lab):
    status, text = command(*real, "--check")
    assert status == 0 and "no fault found" in text and "estimate" not in text
    (folder,) = Path("runs").iterdir()
    status, text = command("--resume", folder, "--devices", "devices.py")
    assert status == 0 and "check" not in text.replace(str(folder), "") and "imulated" not in text
    lab.assert_aligned()
    assert command("--return", folder, "--devices", "devices.py")[0] == 0
    np.testing.assert_allclose(lab.displacement, 0, atol=0.04)


def test_a_failed_check_stops_the_run_before_the_loop(command, real, lab):
    lab.mm_per_unit[0] /= 0.6  # the stage reads back true, and moves the lens 60% of the request
    status, text = command(*real, "--log", "run")
    assert status == 1 and "A.shift_x moves about 0." in text
    assert not load_run("run").steps
    lab.assert_safe()
    np.testing.assert_allclose(lab.displacement, 0, atol=1e-9)


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_kill_stops_the_stages_and_logs_where(command, real, lab):
    for motor in lab.motors:
        motor.speed = 0.01
    go = lab.motors[7].go
    lab.motors[7].go = lambda target: (go(target), signal.raise_signal(signal.SIGTERM))
    assert command(*real, *SHORT, "--no-check", "--log", "run")[0] == 130
    lab.assert_safe()
    np.testing.assert_allclose(load_run("run").position, lab.displacement, atol=1e-9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((), "give --model"),
        (("--inspect", "nowhere"), "nowhere holds no log.jsonl"),
        (("--resume", "run", "--method", "ukf"), "--method does not go with --resume"),
        (("--pause", "-1"), "--pause"),
        (("--dry-run", "--report", "page.html"), "--report does not go with --dry-run"),
    ],
)
def test_a_mistake_gets_one_line(command, arguments, message):
    status, text = command(*arguments)
    assert status == 1 and message in text and text.count("\n") == 1


@pytest.mark.parametrize("optional_keys", [False, True])
def test_the_manuals_bench_file_opens(system, tmp_path, optional_keys):
    pytest.importorskip("thorlabs_apt_protocol")
    pytest.importorskip("alpaca_simulators")
    from alpaca_server import running_camera
    from apt_emulator import running_cubes

    manual = (Path(__file__).parents[2] / "docs" / "own-bench.md").read_text("utf-8")
    text, lab = manual.split("```toml")[1].split("```")[0], Lab(system)
    text, shift, tilt = text.split("[[axis]]")
    for port, name in enumerate(system.axes):  # each is written like the manual's one of its kind
        table = re.sub(r"A\.\w+_x", name, tilt if "tilt" in name else shift)
        text += "[[axis]]" + re.sub(r"USB\d", f"USB{port}", table)
    if optional_keys:
        top = 'settle_s = 0.2\nmove_timeout_s = 60\non_limit = "stop"\n'
        camera = 'flip_x = false\nauto_exposure = false\ndark_frame = "dark.npy"\ndiscard_frames = 1'
        axis = "travel_mm = [0, 25]\nmax_step = 0.5\ntolerance = 0.005\novershoot = 0.025\ncan_stop = false"
        text = top + text.replace("[camera]", f"[camera]\n{camera}\ntimeout_s = 30")
        text = text.replace("[[axis]]", f"[[axis]]\n{axis}\nshort_step = 0.05", 1)
        np.save(tmp_path / "dark.npy", np.zeros(system.camera.shape, np.uint8))
    with (
        running_cubes(lab.motors) as cubes,
        running_camera(tmp_path, system.camera.shape, lab.frame) as address,
    ):
        text = re.sub(r"/dev/ttyUSB(\d)", lambda match: cubes[int(match[1])].port, text)
        (tmp_path / "bench.toml").write_text(text.replace("127.0.0.1:11111", address))
        with open_bench(tmp_path / "bench.toml", system) as bench:
            bench.move([0.1] * 4 + [1] * 4)
            assert bench.capture().shape == system.camera.shape
    travels = [motor.position - motor.home for motor in lab.motors]
    np.testing.assert_allclose(travels, [0.1] * 4 + [0.658] * 4, atol=1e-3)


def test_a_runs_folder_calibrates_the_next_run(command, model_path):
    lab = "--model", model_path, "--flaws", "lab", "--seed", 3
    assert command(*lab, "--log", "monday")[0] == 0
    assert command(*lab, "--log", "tuesday", "--calibration", "monday", "--exposures", 2)[0] == 0
    monday, tuesday = load_run("monday"), load_run("tuesday")
    assert len(tuesday.steps) < len(monday.steps) - 3 and tuesday.steps[0].patch.exposures == 2
    assert "Status: aligned" in command("--replay", "tuesday")[1]
    assert "Replayed with iekf" in command("--replay", "tuesday", "--method", "iekf")[1]
    assert "holds no log" in command(*lab, "--calibration", "sunday")[1]
