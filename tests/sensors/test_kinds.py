"""What one kind of sensor must get right, and closed loops forgive."""

import numpy as np
import pytest
from scipy import ndimage

import alignlib
from alignlib.optics.coupling import coupling, peak_of
from alignlib.optics.flaws import flaw_vector
from alignlib.sensors import sensor_of
from alignlib.sensors.meter.fit import Dark, PowerFit
from alignlib.sensors.meter.verdict import judge
from alignlib.verdict import Status


def read(system, frame):
    sensor = sensor_of(system)
    return sensor.measure(system, sensor.cut(frame))


def test_a_star_that_is_unlike_the_others_is_left_out():
    system = alignlib.load_system("observatory")
    start = 0.75 * system.half_ranges * system.is_focus
    frame = alignlib.VirtualBench(system, "none", 0, start).capture()
    star = sensor_of(system).cut(frame).counts.astype(float)
    star -= np.median(frame)
    side, size = len(star), sensor_of(system).names.index("field.size")
    larger = ndimage.affine_transform(star, [0.8, 0.8], 0.1 * (side - 1), order=1)
    spaced = [np.linspace(0, length - side, 4).astype(int) for length in system.camera.shape]
    assert min(np.diff(spaced).ravel()) > side / 2

    def field(odd_one):
        sky = np.random.default_rng(0).normal(500, 15, system.camera.shape)
        for index, (top, left) in enumerate((top, left) for top in spaced[0] for left in spaced[1]):
            sky[top : top + side, left : left + side] += odd_one if index == 5 else star
        return read(system, sky)

    alike, with_odd = field(star), field(larger)
    assert abs(with_odd.values - alike.values)[size] < alike.noise[size]
    assert with_odd.noise[size] < 1.5 * alike.noise[size]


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
    return PowerFit.of(coupler, np.diff(states, axis=0, prepend=0), readings, Dark(0.0, 0.02, 0.0), True)


@pytest.mark.parametrize(("share", "status"), [(0.995, Status.ALIGNED), (0.905, Status.UNCERTAIN)])
def test_a_fiber_is_aligned_only_with_95_percent_confidence(share, status):
    coupler = alignlib.load_system("fiber_coupler")
    power = power_fit(coupler, share)
    assert (power.least_shares >= 0.9).mean() > 0.2
    assert judge(coupler, power, 1.0, 5, np.zeros(4, bool)).cause == status


@pytest.mark.parametrize("dark", [-0.015, 0.015])
def test_a_dark_level_that_was_not_measured_is_found_with_its_sign(dark):
    fit = power_fit(alignlib.load_system("fiber_coupler"), 1.0, noise=0.001, dark=dark).fit
    assert fit.theta[fit.problem.unknowns.blocks["dark level"]] == pytest.approx(dark, rel=0.7)
