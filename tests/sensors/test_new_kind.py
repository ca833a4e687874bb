"""A quadrant detector, added from outside the package as a new kind of measurement."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.special import ndtr, ndtri

import alignlib
from alignlib.formats.system_file import shipped_systems
from alignlib.optics import beam_centers
from alignlib.optics.paraxial import spot_radius_mm
from alignlib.sensing import Patch
from alignlib.sensors import SENSORS, Reading, Sensor, sensor_of


def in_sigmas(view, states):
    return 2 * beam_centers(view, states) / spot_radius_mm(view)


class Quadrant(Sensor):
    quantities = ("x", "y")

    @staticmethod
    def suits(system):
        return system.camera.shape == (2, 2)

    def as_frame(self, captured):
        return np.asarray(captured, float)

    def cut(self, frame):
        return Patch(frame, (0, 0))

    def is_saturated(self, patch):
        return False

    def measure(self, view, patch):
        counts = patch.counts
        return Reading(
            ndtri(np.array([counts[:, 1].sum(), counts[1].sum()]) / counts.sum()), self.typical_noise()
        )

    def predict(self, points):
        return in_sigmas(self.system, points[:, : len(self.system.axes)])

    def typical_noise(self):
        return np.full(2, 0.01)


@pytest.fixture
def quadrants(tmp_path):
    lines = shipped_systems()["beam_walk"].read_text("utf-8").splitlines()
    changed = {"pixel_um": "pixel_um = 4000", "shape": "shape = [2, 2]"}
    (tmp_path / "quadrants.toml").write_text(
        "\n".join(changed.get(line.split(" ")[0], line) for line in lines), "utf-8"
    )
    return alignlib.load_system(tmp_path / "quadrants.toml")


@pytest.fixture
def registered():
    SENSORS.insert(0, Quadrant)
    yield
    SENSORS.remove(Quadrant)


def test_a_detector_that_no_sensor_reads_is_refused(quadrants):
    with pytest.raises(alignlib.AlignError, match="no sensor reads camera near"):
        alignlib.align(SimpleNamespace(move=print, capture=print), quadrants)


def test_two_quadrant_detectors_align_a_beam_walk(quadrants, registered):
    state, rng = 0.2 * quadrants.half_ranges * [1, -1, 1, 1], np.random.default_rng(0)

    def cells(view):
        x, y = ndtr(in_sigmas(view, state[None])[0] + 0.01 * rng.normal(size=2))
        return np.outer([1 - y, y], [1 - x, x])

    def move(delta):
        state[:] += 1.02 * delta

    bench = SimpleNamespace(
        move=move, capture=lambda: {view.camera.name: cells(view) for view in quadrants.views}
    )
    run = alignlib.align(bench, quadrants)
    assert run.attrs["status"] == "aligned" and (abs(state) < 0.1 * quadrants.half_ranges).all()


def test_a_camera_beside_one_can_still_be_found_flipped(quadrants, registered):
    camera = alignlib.load_system("beam_walk").cameras[1]
    mixed = sensor_of(quadrants.with_cameras(quadrants.cameras[0], camera))
    assert [each.cameras for each in mixed.misreadings] == [("camera far",)] * 4
