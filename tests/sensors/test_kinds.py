"""What one kind of sensor must get right, and closed loops forgive."""

import itertools
from collections import Counter

import numpy as np
import pytest

import alignlib
from alignlib.optics.coupling import coupling, peak_of
from alignlib.optics.flaws import flaw_vector
from alignlib.sensing.moments import NAMES
from alignlib.sensors import Reading, sensor_of
from alignlib.sensors.meter.dark import Dark
from alignlib.sensors.meter.fitting import fit_run
from alignlib.sensors.meter.verdict import judge
from alignlib.sensors.stars import sensor as stars
from alignlib.terms.scales import AIR
from alignlib.verdict import Status


def read(system, frame):
    sensor = sensor_of(system)
    return sensor.measure(system, sensor.cut(frame))


@pytest.fixture
def read_field(monkeypatch):
    """Reads a frame of sixteen stars whose donuts are given to have these errors (stars, moments), in σ."""
    system = alignlib.load_system("wide_field")
    sensor, grid = sensor_of(system), np.linspace(-800, 800, 4)
    sigma = np.hypot(0.01, AIR.typical * np.linalg.norm(sensor.air, axis=1))
    monkeypatch.setattr(sensor, "_field_in", lambda patch: "a census")

    def read_field(errors):
        values = errors * sigma
        values[:, :2] = list(itertools.product(grid, grid))
        donuts = [Reading(each, np.full(len(each), 0.01)) for each in values]
        monkeypatch.setattr(stars, "_measured", lambda view, census: (donuts, Counter(), ""))
        reading = sensor.measure(system, None)
        return reading.values[len(NAMES) :] / reading.noise[len(NAMES) :], reading.remark

    return read_field


@pytest.mark.parametrize("air", [1, 3])
def test_a_fields_error_bars_follow_the_scatter_of_its_stars(read_field, air):
    errors = air * np.random.default_rng(0).normal(size=(60, 16, len(NAMES)))
    scores = [read_field(each)[0] for each in errors]
    assert 0.8 < np.sqrt(np.mean(np.square(scores))) < 1.25


def test_a_star_that_is_unlike_the_others_is_left_out(read_field):
    errors = np.random.default_rng(0).normal(size=(16, len(NAMES)))
    errors[5, NAMES.index("coma_x")] = 30
    scores, remark = read_field(errors)
    assert remark.left_out == {"unlike the others": 1} and abs(scores).max() < 3.5


def test_missing_dots_add_the_noise_of_their_printing_errors():
    system = alignlib.load_system("camera_lens")
    frame = alignlib.VirtualBench(system, "none", 0, np.zeros(4)).capture()
    covered, (rows, columns) = frame.copy(), frame.shape
    covered[: 2 * rows // 5, : 2 * columns // 7] = np.median(frame)
    whole, partial, is_place = read(system, frame), read(system, covered), sensor_of(system).table.is_place
    assert partial.remark and not partial.objection
    # Fewer dots alone would add about a tenth.
    assert np.median((partial.noise / whole.noise)[is_place]) > 3


@pytest.mark.parametrize("defocus_mm", [0.1, 0.6])
def test_a_focus_predicts_what_spherical_aberration_does_to_its_size(sharp_focus, defocus_mm):
    sensor = sensor_of(sharp_focus)
    points = sensor.points(np.array([[0, 0, defocus_mm]] * 2))
    points[1, 3:] = flaw_vector(sharp_focus, {"spherical": 0.05})
    size = sensor.names.index("size")
    predicted = np.diff(sensor.predict(points)[:, size])
    diffracted = predicted + np.diff(sensor.model_error(points)[:, size])
    assert predicted == pytest.approx(diffracted, rel=0.5)


def power_fit(coupler, last_share, noise=0.005, dark=0.0):
    """Of readings to each side of the peak, near and far, and then of one with this share of its power."""
    widths, rng = peak_of(coupler).widths, np.random.default_rng(0)
    along = np.outer(np.linspace(0, 2, 400), widths[0])
    last = along[abs(coupling(coupler, along) - last_share).argmin()]
    states = np.vstack([*(size * widths for size in (0.8, -0.8, 2.2, -2.2)), last])
    readings = coupling(coupler, states) * (1 + noise * rng.normal(size=len(states))) + dark
    return fit_run(coupler, np.diff(states, axis=0, prepend=0), readings, Dark(0.0, 0.02, 0.0), 0.0, False)


@pytest.mark.parametrize(("share", "status"), [(0.995, Status.ALIGNED), (0.905, Status.UNCERTAIN)])
def test_a_fiber_is_aligned_only_with_95_percent_confidence(share, status):
    coupler = alignlib.load_system("fiber_coupler")
    power = power_fit(coupler, share)
    assert (power.least_shares >= 0.9).mean() > 0.2
    assert judge(coupler, power, True, 5, np.zeros(4, bool)).cause == status


@pytest.mark.parametrize("dark", [-0.015, 0.015])
def test_a_dark_level_that_was_not_measured_is_found_with_its_sign(dark):
    fit = power_fit(alignlib.load_system("fiber_coupler"), 1.0, noise=0.001, dark=dark).fit
    assert fit.theta[fit.problem.unknowns.blocks["dark level"]] == pytest.approx(dark, rel=0.7)
