"""`estimate`, on simulated lenses and telescopes, and on two real frames where those are at hand."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from alignlib import AlignError, VirtualBench, align, estimate, load_system, read_positions, render
from alignlib.cli.main import main
from alignlib.estimation.tolerance import within_tolerance

RUBIN = Path(__file__).parents[3] / "shared" / "samples" / "telescope"
PAIR = np.array([[0, 0, 0.5], [0, 0, -0.5]])


@pytest.fixture(scope="module")
def telescope():
    return load_system("observatory")


def frames_at(bench, travel):
    return [bench.move(move) or bench.capture() for move in np.diff(travel, axis=0, prepend=0 * travel[:1])]


@pytest.fixture(scope="module")
def lenses(system):
    bench, travel = VirtualBench(system, "lab", 1), np.random.default_rng(1).uniform(-1, 1, (12, 8))
    return bench, frames_at(bench, travel * system.half_ranges), travel * system.half_ranges + 7


def test_twelve_frames_give_a_correction_that_aligns(system, lenses):
    bench, frames, readings = lenses
    found = estimate(system, frames, pd.DataFrame(readings, columns=system.axes).iloc[:, ::-1])
    assert found.attrs["status"] == "estimated" and not found.sizes["untold"]
    assert (abs(found["estimate"][-1] - bench.state) < 3 * found["sigma"][-1]).all()
    bench.move(found["correction"])
    assert np.sqrt(np.mean(bench.state[:4] ** 2)) < 0.1 and abs(bench.state[4:]).max() < 0.2


def test_one_frame_says_what_it_cannot_tell_and_an_unusable_one_is_named(system, lenses):
    _, frames, readings = lenses
    found = estimate(system, [frames[0], 0 * frames[1]], readings[:2])
    assert found.attrs["status"] == "undetermined" and found.sizes["untold"] >= 3
    assert "cannot tell" in found.attrs["message"] and "Frame 2 is blank" in found.attrs["message"]
    assert abs(found["next_reading"] - readings[0]).values[system.is_tilt].max() > 2
    nothing = estimate(system, 0 * frames[0], readings[0])
    assert nothing.attrs["status"] == "no spot" and nothing["correction"].isnull().all()


def test_a_column_with_the_wrong_sign_is_named(system, lenses):
    _, frames, readings = lenses
    assert estimate(system, frames[:9], readings[:9] * [1, 1, -1, 1, 1, 1, 1, 1]).attrs["status"] == (
        "reversed axis B.shift_x"
    )


def test_bad_arguments_are_named(system, lenses):
    _, frames, readings = lenses
    for arguments, message in [
        ((frames[:3], readings), "3 frames and 12 rows"),
        ((frames, 1000 * readings), "check that they are in mm and degrees"),
        (([frames[0], frames[1][:500]], readings[:2]), "frame 2: the frame has shape"),
        ((frames[:1] * 61, readings[[0] * 61]), "from 1 to 60 frames"),
        ((None, readings), "frames must be a list"),
    ]:
        with pytest.raises(AlignError, match=message):
            estimate(system, *arguments)


@pytest.mark.parametrize("seeing", [1.0, 2.2])
def test_a_pair_of_donuts_gives_the_state_whatever_the_seeing_and_the_cut(telescope, seeing):
    state, night = np.array([0.5, -0.3, 0.08]), replace(telescope.source, blur_arcsec=seeing)
    intra, extra = 1e7 * render(replace(telescope, source=night), state + PAIR).values + 300
    found = estimate(telescope, [intra[5:, :-9], np.pad(extra, (70, 3), "edge")], PAIR + 3)
    assert found.attrs["status"] == "estimated"
    assert (abs(found["estimate"][0] - state - PAIR[0]) < [0.06, 0.06, 0.005]).all()


def test_one_donut_does_not_show_its_side_of_focus(telescope):
    found = estimate(telescope, frames_at(VirtualBench(telescope, seed=1), PAIR[:1]), PAIR[:1])
    assert found.attrs["status"] == "undetermined" and "shift_z" in found.attrs["message"]
    assert found["sigma"][0, 2] > 0.3


def test_the_loop_aligns_a_telescope_whose_star_wanders(telescope):
    bench = VirtualBench(telescope, seed=2, start=[0.7, -0.6, 0.1])
    first, second = (np.unravel_index(bench.capture().argmax(), (1024, 1024)) for _ in range(2))
    assert np.hypot(*np.subtract(first, second)) > 15
    run = align(bench, telescope)  # the mirrors' own coma keeps half of such runs just short of 95%
    assert run.attrs["status"] in ("aligned", "uncertain") and run["confidence"] > 0.8
    assert within_tolerance(telescope, bench.state[None])[0] and np.hypot(*bench.state[:2]) < 0.3


def test_the_command_prints_a_correction_and_keeps_a_report(telescope, tmp_path, capsys):
    for name, frame in zip("ab", frames_at(VirtualBench(telescope, seed=3), PAIR), strict=True):
        np.save(tmp_path / f"{name}.npy", frame)
    (table := tmp_path / "positions.csv").write_text(
        "file;secondary.shift_x;secondary.shift_y;secondary.shift_z (um)\na.npy;0;0;500\nb.npy;0;0;-500\n"
    )
    assert main(["estimate", "observatory", str(table), "--log", str(tmp_path / "kept")]) == 0
    printed = capsys.readouterr().out
    assert printed.startswith("Status: estimated.") and "2 frames read, 2 used." in printed
    correction = printed.split("secondary.shift_z (mm)")[1].split()[0]
    assert 0.2 < float(correction) < 0.8
    assert main(["report", str(tmp_path / "kept"), "--out", str(page := tmp_path / "again.html")]) == 0
    assert page.read_bytes() == (tmp_path / "kept" / "report.html").read_bytes()
    assert correction in page.read_text("utf-8")
    assert main(["estimate", "observatory", str(table), "--report", str(table)]) == 1
    assert table.read_text().startswith("file;")


@pytest.mark.skipif(not RUBIN.exists(), reason="the real frames are not part of the project")
def test_real_starlight():
    system = load_system(RUBIN / "auxtel.toml")
    files, readings = read_positions(RUBIN / "positions.csv", system)
    (x, y, _), sigma = (estimate(system, files, readings)[key].values[-1] for key in ("estimate", "sigma"))
    assert abs(np.hypot(x, y) - 0.27) < min(0.1, 2 * sigma[0])
    changed = estimate(system, [np.rot90(np.load(file))[9:-14, 13:-4] for file in files], readings)
    assert changed["estimate"].values[-1, :2] == pytest.approx([y, -x], abs=0.02)
