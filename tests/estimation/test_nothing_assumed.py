"""What the system file leaves out is not assumed, and a move is advised only where it helps."""

import re
from types import SimpleNamespace

import numpy as np
import pytest

import alignlib
from alignlib.cli.main import main
from alignlib.formats.system_file import shipped_systems


@pytest.fixture
def unsaid(tmp_path):
    """Loads a shipped system as `init` leaves it."""

    def load(name):
        main(["init", str(tmp_path / name), "--system", name])
        return alignlib.load_system(tmp_path / name / "system.toml")

    return load


def frames_at(bench, readings):
    frames = []
    for move in np.diff(readings, axis=0, prepend=0):
        bench.move(move)
        frames.append(bench.capture())
    return frames


def test_the_templates_state_both_keys_and_init_states_neither(unsaid):
    for path in shipped_systems().values():
        keys = re.findall(r"(?m)^(shape|reference_pixel|orientation_checked) =", path.read_text("utf-8"))
        assert keys == ["shape", "reference_pixel", "orientation_checked"] * (len(keys) // 3)
    assert [(each.reference, each.orientation_checked) for each in unsaid("expander").cameras] == [
        ("unknown", False)
    ] * 2


@pytest.mark.parametrize("name", ["beam_walk", "expander"])
def test_cameras_that_are_off_center_give_no_false_verdict(unsaid, name):
    bench = alignlib.VirtualBench(system := unsaid(name), "rough", 1)

    def capture():
        return {camera: np.roll(frame, 50, axis=1) for camera, frame in bench.capture().items()}

    run = alignlib.align(SimpleNamespace(move=bench.move, capture=capture), system, max_frames=8)
    assert run.attrs["status"] != "aligned" and run.attrs["reference"] == "unknown"
    assert (abs(run["estimate"].values[-1] - bench.state) < 4 * run["sigma"].values[-1]).all()


def test_a_rehearsal_still_aligns_and_replays(unsaid, tmp_path):
    system = unsaid("beam_walk")
    run = alignlib.align_logged(alignlib.VirtualBench(system), system, tmp_path / "log")
    replayed = alignlib.load_run(tmp_path / "log").replay(system)
    assert run.attrs["status"] == replayed.attrs["status"] == "aligned"


def test_the_papers_filters_need_the_reference_pixel_only_on_a_real_bench(unsaid):
    model = alignlib.train(unsaid("two_lens"), scan=32, samples=100)
    bench = alignlib.VirtualBench(model.system, "none")
    assert alignlib.align(bench, model, "ukf", max_frames=2).sizes["frame"] == 2
    with pytest.raises(alignlib.AlignError, match="reference pixel"):
        alignlib.align(SimpleNamespace(move=bench.move, capture=bench.capture), model, "ukf")


def test_stars_give_no_sideways_move_until_their_sense_is_known(unsaid):
    checked, system = alignlib.load_system("observatory"), unsaid("observatory")
    readings = np.array([[0, 0, 0.5], [0, 0, -0.5], [0.8, 0, -0.5]])
    frames = frames_at(alignlib.VirtualBench(system, "careful", 1, [0.6, -0.6, 0]), readings)
    oriented, unoriented = (alignlib.estimate(each, frames[:2], readings[:2]) for each in (checked, system))
    assert np.allclose(unoriented["estimate"], oriented["estimate"])
    assert oriented["correction"].values == pytest.approx([-0.6, 0.6, 0.5], abs=0.2)
    assert unoriented["correction"].values == pytest.approx([0, 0, 0.5], abs=0.03)
    shown = alignlib.estimate(system, frames, readings)["correction"].values
    assert shown[0] < -1 and shown[1] == 0


def test_an_axis_that_no_frame_shows_gets_no_move(build):
    lens = {"name": "L", "gap_mm": 100, "focal_mm": 200, "moves": {"shift_x": 0.4, "tilt_y": 4}}
    system = build({"wavelength_nm": 633, "diameter_mm": 2}, [lens], 170).centered()
    readings = np.array([[0.3, -2], [-0.3, 0], [0.2, -1], [-0.1, 2]])
    frames = frames_at(bench := alignlib.VirtualBench(system, "careful", 1, [0.1, -2]), readings + [0.1, 0])
    correction = alignlib.estimate(system, frames, readings)["correction"].values
    assert correction == pytest.approx([-bench.state[0], 0], abs=0.02)
