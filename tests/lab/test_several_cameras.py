"""Two cameras, or one that is carried, through the bench file, the first-run check and the run log."""

import numpy as np
import pytest
from simulated_lab import PLAIN_CAMERA, Lab, PlainCamera, plain_devices

from alignlib import AlignError, VirtualBench, align_logged, load_run, load_system, open_bench
from alignlib.cli.main import main
from alignlib.estimation.tolerance import within_tolerance
from alignlib.lab.first_run import check_bench

NEAR, FAR = ({"name": name, "driver": "bluesky", "device": name} for name in ("near", "far"))


@pytest.fixture(scope="module")
def walk():
    return load_system("beam_walk")


@pytest.fixture
def opened(walk, tmp_path):
    """The far camera is mounted upside down."""
    lab = Lab(walk, VirtualBench(walk, "lab", 5))
    devices, stages = plain_devices(lab)
    devices["near"] = PlainCamera(lambda: lab.frame()["near"])
    devices["far"] = PlainCamera(lambda: lab.frame()["far"][::-1])

    def opened(cameras, changes=None):
        return open_bench(lab.write_bench(tmp_path, stages, cameras, changes), walk, devices)

    opened.lab, opened.devices = lab, devices
    return opened


def test_a_checked_and_logged_run_aligns_and_replays(walk, opened, tmp_path):
    with opened([FAR | {"flip_y": True}, NEAR]) as bench:
        run = align_logged(bench, walk, tmp_path / "run", check=True)
    assert run.attrs["status"] == "aligned"
    assert within_tolerance(walk, opened.lab.state[None], opened.lab.optics.flaws)[0]
    recorded = load_run(tmp_path / "run")
    np.testing.assert_array_equal(recorded.replay(walk)["estimate"], run["estimate"])
    with opened([NEAR, FAR]) as bench, pytest.raises(AlignError, match="restore the bench file"):
        recorded.resume(bench, walk)


def test_the_first_run_check_names_the_camera_or_the_axis(walk, opened):
    with opened([NEAR, FAR]) as bench:
        (fault,) = check_bench(bench, walk).faults
    assert "[[camera]] far, set transpose = false, flip_x = false, flip_y = true" in fault
    with opened([NEAR, FAR | {"flip_y": True}], {3: {"sign": -int(opened.lab.signs[3])}}) as bench:
        assert check_bench(bench, walk).faults == ("M2.tilt_y moves the wrong way: change its sign.",)
    with opened([NEAR | {"device": "far", "flip_y": True}, FAR | {"device": "near"}]) as bench:
        assert any("cameras disagree" in fault for fault in check_bench(bench, walk).faults)


def test_one_camera_is_carried_once_for_each_stop(opened, monkeypatch, capsys):
    asked = []
    monkeypatch.setattr("builtins.input", lambda _: asked.append(capsys.readouterr().out.split()[-1]) or "")
    opened.devices["camera"] = PlainCamera(lambda: np.full((1080, 1440), len(asked[-1]), np.uint16))
    with opened(PLAIN_CAMERA) as bench:
        for _ in range(3):
            assert {name: frame[0, 0] for name, frame in bench.capture().items()} == {"near": 4, "far": 3}
    assert asked == ["near", "far", "near", "far"]


@pytest.mark.parametrize(
    ("cameras", "message"),
    [
        ([NEAR], "camera lacks far"),
        ([NEAR, NEAR], "repeats near"),
        ([NEAR, FAR | {"name": "distant"}], r"one of the system's \(near, far\)"),
        ([NEAR, FAR | {"device": "near"}], "camera far: device is also that of near; for one camera that is"),
    ],
)
def test_a_mistake_in_the_bench_file_is_named(opened, cameras, message):
    with pytest.raises(AlignError, match=message):
        opened(cameras)


def test_the_commands_need_no_model(walk, tmp_path, capsys):
    log = str(tmp_path / "run")
    assert main(["align", "--system", "beam_walk", "--max-frames", "2", "--log", log]) == 1
    assert main(["align", "--resume", log, "--max-frames", "10"]) == 0
    assert main(["align", "--replay", log]) == 0
    assert capsys.readouterr().out.count("Status: aligned") == 2

    np.save(frame := tmp_path / "far.npy", VirtualBench(walk, "none", start=[0] * 4).capture()["far"])
    assert main(["reference", "beam_walk", str(frame)]) == 1
    assert "give one of near, far" in capsys.readouterr().err
    assert main(["reference", "beam_walk", str(frame), "--camera", "far"]) == 0
    assert "[[camera]] far" in (printed := capsys.readouterr().out) and "[539.5, 719.5]" in printed
