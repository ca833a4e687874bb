"""Files from the first release still open whole, and mean what they meant."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from simulated_lab import Lab, plain_devices

import alignlib

STORED = Path(__file__).parents[1] / "stored"


@pytest.fixture(scope="module")
def stored_model():
    return alignlib.load_model(STORED / "model.nc")


@pytest.fixture(scope="module")
def recorded():
    return alignlib.load_run(STORED / "run")


def test_the_system_file_gives_the_system_in_the_model_and_the_log(stored_model, recorded):
    system = alignlib.load_system(STORED / "system.toml")
    assert system.axes == ("A.shift_x", "A.shift_y", "A.tilt_x", "A.tilt_y")
    assert recorded.system == stored_model.system
    system = system.completed_by(recorded.system)  # the file does not say that its camera was checked
    for field in ("source", "camera", "shift_noise_mm", "tilt_noise_deg"):
        assert getattr(system, field) == getattr(stored_model.system, field)
    # The optics are compared by their light, since the glass catalogue may gain a digit.
    new, old = (alignlib.render(each, [0.1, -0.1, 1, 2]) for each in (system, stored_model.system))
    np.testing.assert_allclose(new, old, atol=1e-3 * float(old.max()))
    np.testing.assert_allclose(new.center_x, old.center_x, atol=1e-5)


def test_the_model_measures_and_predicts_as_it_did(stored_model, recorded):
    measured = [0.44004, 1.82641, 0.95107, -0.20607, 0.89639, 0.12892, 0.12851]
    predicted = [-0.32800, 1.81060, -0.49889, -0.83094, -0.42952, 0.04890, -0.07806]
    assert stored_model.measure_patch(recorded.steps[1].patch) == pytest.approx(measured, rel=1e-2)
    assert stored_model.predict([0.1, -0.1, 1, 2])[0] == pytest.approx(predicted, abs=1e-5)


def test_the_log_replays_to_its_own_estimate(stored_model, recorded):
    assert (recorded.status, recorded.method, len(recorded.steps)) == ("aligned", "active", 4)
    last, replayed = recorded.steps[-1], recorded.replay(stored_model)
    assert (abs(replayed.estimate[-1] - last.estimate) < last.sigma).all()
    assert (replayed.sigma[-1] < 2 * last.sigma).all() and replayed.attrs["status"] == "aligned"


def test_the_bench_file_drives_the_logged_run_back_to_its_start(recorded, tmp_path):
    lab = Lab(recorded.system)
    devices = plain_devices(lab)[0]
    with alignlib.open_bench(STORED / "bench.toml", recorded.system, devices) as bench:
        bench.move(recorded.position)
    assert lab.displacement == pytest.approx([0.007555, -0.080618, 0.282386, 0.943428], rel=1e-3)
    with alignlib.open_bench(STORED / "bench.toml", recorded.system, devices) as bench:
        alignlib.load_run(shutil.copytree(STORED / "run", tmp_path / "run")).return_to_start(bench)
    assert lab.displacement == pytest.approx(0, abs=1e-6)


def test_the_second_formats_keep_their_tolerance_exposures_and_calibration():
    model, recorded = alignlib.load_model(STORED / "model_2.nc"), alignlib.load_run(STORED / "run_2")
    assert model.system == recorded.system and model.system.tolerances == (("A.tilt_x", 0.5),)
    last, replayed = recorded.steps[-1], recorded.replay(model)
    assert (replayed.attrs["status"], replayed.attrs["calibration"]) == ("aligned", "used")
    assert last.patch.exposures == 2 and (abs(replayed.estimate[-1] - last.estimate) < last.sigma).all()


def test_the_third_formats_keep_their_folds_and_cameras():
    system, recorded = alignlib.load_system(STORED / "system_3.toml"), alignlib.load_run(STORED / "run_3")
    model = alignlib.load_model(STORED / "model_3.nc")
    assert system.reference == "unknown" and recorded.system == system.completed_by(recorded.system)
    assert model.system.elements[0] == system.elements[0]
    assert (model.system.source, model.system.camera) == (system.source, recorded.system.cameras[1])
    last, replayed = recorded.steps[-1], recorded.replay(system)
    assert all(last.patches) and len(last.patches) == 2 and replayed.attrs["status"] == "aligned"
    assert (abs(replayed.estimate[-1] - last.estimate) < last.sigma).all()


@pytest.mark.parametrize(
    ("kind", "stops"), [("meter", 12), ("meter_dark", 19), ("focus", 6), ("chart", 6), ("stars", 2)]
)
def test_a_log_of_each_kind_of_measurement_replays_to_its_own_result(kind, stops):
    recorded = alignlib.load_run(STORED / f"run_{kind}")
    last, replayed = recorded.steps[-1], recorded.replay(recorded.system)
    assert replayed.attrs["status"] == recorded.status and replayed.sizes["frame"] == stops
    assert (abs(replayed.estimate[-1] - last.estimate) < last.sigma).all()
    assert (replayed.sigma[-1] < 2 * last.sigma).all()


def test_the_stored_stars_still_give_their_correction():
    recorded = alignlib.load_run(STORED / "run_stars")
    correction = recorded.replay(recorded.system)["correction"].values
    assert correction == pytest.approx([-0.474, 0.238, -0.0149, 0.0191, -0.405], rel=0.1)


def test_the_fourth_model_format_keeps_the_papers_choices(recorded):
    model = alignlib.load_model(STORED / "model_4.nc")
    assert (model.modes.shape, model.degree, model.q_scale, model.r_scale) == ((8, 40, 40), 3, 4, 9)
    measured = [0.46575, 1.08543, 1.01123, -0.21376, 0.93385, 0.72894, 2.52023, 0.12892, 0.12851]
    predicted = [-0.35408, 1.0752, -0.50075, -0.87177, -0.44997, 0.33412, -1.34801, 0.04927, -0.07818]
    assert model.measure_patch(recorded.steps[1].patch) == pytest.approx(measured, rel=1e-2)
    assert model.predict([0.1, -0.1, 1, 2])[0] == pytest.approx(predicted, abs=1e-5)


def test_the_first_hold_log_keeps_its_frames_and_its_move():
    held = alignlib.load_hold(STORED / "hold")
    assert held.attrs["status"] == "held" and held.sizes == {"frame": 16, "axis": 4}
    assert np.count_nonzero(held["rejected"] == "unlike the others") == 5
    assert held["move"].sum("frame").values == pytest.approx([0.002036, 0, -0.002038, 0], abs=1e-6)
    assert held["estimate"].values[-1] == pytest.approx([-0.000857, 0.001661, -0.001804, 0.000416], abs=1e-6)
