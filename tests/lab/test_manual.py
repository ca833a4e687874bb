import re
import threading
import time
from dataclasses import replace

import numpy as np
import pytest
from simulated_lab import Lab

from alignlib import AlignError, VirtualBench, align_logged, open_bench
from alignlib.lab.drivers.manual import FolderCamera

MOVE = np.array([0.25, 0, 0, 0, 0, 0, 0, -1.0])


@pytest.fixture
def connect(lab, tmp_path):
    def connect(**keys):
        (tmp_path / "frames").mkdir(exist_ok=True)
        stages = [{"driver": "manual", "unit": "turns", "scale_per_mm": 2}] * 8
        camera = {"driver": "folder", "folder": "frames"} | keys
        return open_bench(lab.write_bench(tmp_path, stages, camera), lab.system)

    return connect


def test_moves_are_rounded_for_a_hand_and_the_rounded_value_counts(connect, monkeypatch, capsys):
    answers = iter(["", "q"])
    monkeypatch.setattr("builtins.input", lambda _: next(answers))
    with connect() as bench:
        made = bench.move(MOVE * [-1.017, 0, 0, 0, 0, 0, 0, 1] + [0, 0.004, 0, 0, 0, 0, 0, 0])
        heading, *lines = capsys.readouterr().out.splitlines()
        assert re.fullmatch(r"Move 1 of about \d+:", heading) and lines == [
            "  Turn A.shift_x by -0.5 turns, counterclockwise (-0.2500 mm)",
            "  Turn B.tilt_y by +1.3 turns, clockwise (-0.9879 deg)",
        ]
        assert made == pytest.approx([-0.25, 0, 0, 0, 0, 0, 0, -0.9879], abs=1e-4)
        with pytest.raises(AlignError, match="stopped at a move by hand"):
            bench.move(MOVE)
        assert bench.position == pytest.approx(made)


@pytest.fixture
def by_hand(system, tmp_path, monkeypatch, capsys):
    """Two screws, and a person who follows what is printed and saves a frame when asked."""
    first, second = system.elements
    moves = (("shift_x", 0.4), ("shift_y", 0.4))
    two_axes = replace(system, elements=(replace(first, moves=()), replace(second, moves=moves)))

    def by_hand(seed, signs=(1, 1), spoil=lambda count, frame: frame):
        optics, saved = VirtualBench(two_axes, "lab", seed), []

        def turn(_):
            asked = re.findall(r"Turn (\S+) by \S+?([\d.]+) turns, (\w+)", capsys.readouterr().out)
            turns = {name: float(size) * (1 if way == "clockwise" else -1) for name, size, way in asked}
            optics.move(np.multiply([turns.get(axis, 0) / 4 for axis in two_axes.axes], signs))
            return ""

        def save(_):
            saved.append(spoil(len(saved), optics.capture()))
            return saved[-1]

        monkeypatch.setattr("builtins.input", turn)
        monkeypatch.setattr(FolderCamera, "expose", save)
        stages = [{"driver": "manual", "unit": "turns", "scale_per_mm": 4, "sign": 1}] * 2
        path = Lab(two_axes).write_bench(tmp_path, stages, {"driver": "folder", "folder": "."})
        with open_bench(path, two_axes) as bench:
            return (
                align_logged(bench, two_axes, tmp_path / f"run{seed}", check=True),
                len(saved),
                optics.state,
            )

    return by_hand


@pytest.mark.parametrize("seed", range(3))
def test_two_axes_align_in_eight_saved_frames_with_the_check(by_hand, seed):
    run, saved, state = by_hand(seed)
    assert run.attrs["status"] == "aligned" and saved <= 8 and abs(state).max() < 0.03
    assert np.allclose(80 * run["moved"], np.round(80 * run["moved"]))  # twentieths of a turn


def test_a_screw_that_turns_the_other_way_is_named(by_hand):
    assert by_hand(0, signs=(1, -1))[0].attrs["status"] in ("reversed axis B.shift_y", "flipped camera")


def test_a_bad_frame_is_asked_for_again_with_no_move(by_hand):
    spoilt = {1: lambda frame: frame[:100], 2: lambda frame: 0 * frame, 4: lambda frame: frame.clip(0, 900)}
    run, saved, _ = by_hand(0, spoil=lambda count, frame: spoilt.get(count, np.asarray)(frame))
    assert run.attrs["status"] == "aligned" and saved == run.sizes["frame"] + 3
    assert not any(run["rejected"].values)


def test_only_a_new_and_whole_file_is_a_frame(connect, tmp_path):
    bench, file = connect(pattern="*.npy"), tmp_path / "frames" / "SPOT.NPY"
    np.save(tmp_path / "new.npy", np.full((16, 20), 2))
    np.save(tmp_path / "frames" / "old.npy", np.full((16, 20), 1))

    def save_slowly():
        time.sleep(0.3)
        (tmp_path / "frames" / "other.csv").write_text(("3," * 19 + "3\n") * 16)
        file.write_bytes((tmp_path / "new.npy").read_bytes()[:500])
        time.sleep(0.6)
        file.write_bytes((tmp_path / "new.npy").read_bytes())

    threading.Thread(target=save_slowly).start()
    assert (bench.cameras[""].expose() == 2).all()


def test_a_frame_that_never_comes_is_given_up(connect):
    with connect(timeout_s=0.5) as bench, pytest.raises(AlignError, match="no new frame came to .*frames"):
        bench.capture()


def test_a_folder_that_has_gone_is_not_waited_for(connect, tmp_path):
    with connect(timeout_s=5) as bench, pytest.raises(AlignError, match="FileNotFoundError.*frames"):
        (tmp_path / "frames").rmdir()
        bench.capture()


def test_a_mount_is_taken_up_from_the_start_that_the_log_gives(connect):
    position = np.full(8, 0.1)
    with connect() as bench:
        bench.restore(bench.setup | {"start": [3.0] * 8}, position, position, position)
        assert bench.position == pytest.approx(position)
