import numpy as np
import pytest
from scipy.optimize import least_squares

from alignlib import AlignError, fit_spot
from alignlib.errors import NoSpotError
from alignlib.sensing.gaussian import fit_gaussians, gaussian_image
from alignlib.sensing.locate import cut_patch
from alignlib.sensing.pixels import is_saturated, remove_hot_pixels

SHAPE = (300, 420)


def bell(x, y, sigma, peak=20000.0, shape=SHAPE):
    rows, columns = np.ogrid[: shape[0], : shape[1]]
    return peak * np.exp(-((columns - x) ** 2 + (rows - y) ** 2) / (2 * sigma**2))


def expose(light, seed=0, pedestal=500, hot=0):
    rng = np.random.default_rng(seed)
    counts = pedestal + light + rng.normal(size=light.shape) * np.sqrt(15**2 + 3 * light)
    counts.flat[rng.choice(counts.size, hot, replace=False)] = 65535
    return counts.round().clip(0, 65535).astype(np.uint16)


def miss(spot, x, y):
    return np.hypot(spot.x - x, spot.y - y)


def test_the_fit_recovers_all_seven_parameters():
    truth = np.array([[100, 900, 131.3, 118.6, 25, 16, 0.5], [-3, 2, 60.2, 170.9, 3, 1.5, -1.1]])
    frames = np.array([gaussian_image(row, (250, 253)) for row in truth])
    np.testing.assert_allclose(fit_gaussians(frames), truth, rtol=3e-4)


def test_the_angle_is_the_papers():
    image = gaussian_image(np.array([0, 1, 20, 20, 8, 2, np.pi / 4]), (41, 41))
    assert image[15, 25] > 0.5 > image[25, 25]


def test_the_fit_is_the_least_squares_optimum_of_a_spot_that_is_no_gaussian():
    frame = bell(80, 75, 14, 1, (160, 160)) + bell(92, 80, 9, 0.4, (160, 160))
    start = [0, 1, 80, 80, 15, 12, -0.3]
    optimum = least_squares(lambda p: (gaussian_image(p, frame.shape) - frame).ravel(), start).x
    np.testing.assert_allclose(fit_gaussians(frame[None])[0], optimum, atol=0.01)


@pytest.mark.parametrize("sigma", [0.8, 1.5, 4, 12, 25, 50, 100])
def test_any_size_is_found_among_hot_pixels_and_metadata(sigma):
    rng = np.random.default_rng(1)
    for seed in range(4):
        x, y = rng.uniform(120, 180, 2)
        frame = expose(bell(x, y, sigma), seed, hot=60)
        frame[0, :8] = [65535, 40000, 51000, 65535, 30000, 200, 60000, 45000]
        spot = fit_spot(frame)
        assert miss(spot, x, y) < 0.1
        assert spot.major == pytest.approx(sigma, rel=0.03)
        assert spot.cut_by_edge == (sigma == 100)


@pytest.mark.parametrize(
    "clutter",
    [
        np.add.outer(np.linspace(0, 9000, SHAPE[0]), np.linspace(12000, 0, SHAPE[1])),
        np.broadcast_to(bell(250.3, 0, 12, 1500)[0], SHAPE),
        bell(310, 140, 12, 1500) + bell(80, 60, 15, 2500),
        np.pad(np.full((2, 2), 9000.0), ((40, 258), (40, 378))),
        np.pad(np.full((300, 1), 30000.0), ((0, 0), (270, 149))),
    ],
    ids=["ramp", "smear", "ghosts", "cosmic ray", "hot column"],
)
def test_clutter_does_not_move_the_center(clutter):
    assert miss(fit_spot(expose(bell(250.3, 130.6, 12, 6000) + clutter)), 250.3, 130.6) < 0.3


@pytest.mark.parametrize(("radius", "thickness"), [(8, 2), (30, 10), (60, 4), (90, 15)])
def test_a_doughnut_is_centered_on_its_hole(radius, thickness):
    rows, columns = np.indices(SHAPE)
    ring = np.exp(-(((np.hypot(columns - 190.4, rows - 160.7) - radius) / thickness) ** 2) / 2)
    frame = expose(20000 * ring)
    assert miss(fit_spot(frame), 190.4, 160.7) < 0.3
    assert np.hypot(*np.add(cut_patch(frame, 241).origin, 120) - [190.4, 160.7]) < 2 + radius / 20


@pytest.mark.parametrize(("x", "y"), [(5, 150), (200, 296), (412, 9), (-4, 100)])
def test_a_spot_cut_by_the_edge_is_flagged_and_still_placed(x, y):
    spot = fit_spot(expose(bell(x, y, 15)))
    assert spot.cut_by_edge
    assert miss(spot, x, y) < 0.5


@pytest.mark.parametrize(("top", "shift"), [(255, 0), (1023, 6), (4095, 4), (4095, 0), (65535, 0), (3900, 0)])
@pytest.mark.parametrize(("exposure", "saturated"), [(0.9, False), (1.3, True)])
def test_saturation_is_flagged_at_any_depth(top, shift, exposure, saturated):
    light = bell(200, 150, 15, exposure * top) + np.random.default_rng(0).normal(5, 1, SHAPE)
    light[140, 170] = top
    assert fit_spot(light.clip(0, top).astype(np.uint16) << shift).saturated == saturated


def test_a_smooth_top_is_not_saturation():
    assert not is_saturated(bell(200, 150, 60, 200).round().astype(np.uint8))
    assert not is_saturated(bell(200.5, 150.5, 20, 1))


@pytest.mark.parametrize(
    "frame",
    [
        np.zeros(SHAPE, np.uint16),
        np.full(SHAPE, 0.3),
        expose(np.zeros(SHAPE)),
        expose(np.zeros(SHAPE), hot=300),
        expose(np.zeros(SHAPE), pedestal=-20) // 16 * 64,
        np.pad([[255]], 50).astype(np.uint8),
        np.add.outer(np.arange(300.0), np.arange(420.0)),
        expose(np.add.outer(np.arange(300.0), 9 * np.arange(420.0))),
        expose(np.broadcast_to(bell(250, 0, 12)[0], SHAPE)),
    ],
    ids=["zero", "flat", "noise", "hot", "clipped", "one pixel", "ramp", "noisy ramp", "stripe"],
)
def test_no_spot(frame):
    with pytest.raises(NoSpotError, match="no spot"):
        fit_spot(frame)
    with pytest.raises(NoSpotError):
        cut_patch(frame, 50)


def test_a_white_frame_is_called_saturated():
    with pytest.raises(NoSpotError, match="saturated"):
        fit_spot(np.full(SHAPE, 65535, np.uint16))


@pytest.mark.parametrize(
    "frame", [None, "spot.tif", np.ones(50), np.ones((3, 3)), np.ones((9, 9, 9)), np.full((9, 9), np.nan)]
)
def test_what_is_no_frame_is_refused(frame):
    with pytest.raises(AlignError, match="frame"):
        fit_spot(frame)


def test_a_patch_keeps_the_counts_and_knows_its_place():
    frame = expose(bell(390, 100, 10), hot=50)
    patch = cut_patch(frame, 101)
    left, top = patch.origin
    assert abs(left - 340) <= 2 and abs(top - 50) <= 2
    assert patch.counts.dtype == frame.dtype
    np.testing.assert_array_equal(patch.counts, frame[top : top + 101, left:])


@pytest.mark.parametrize("sigma", [0.8, 1.5, 20])
def test_cleaning_leaves_smooth_light_alone(sigma):
    frame = (bell(200, 150, sigma) + bell(100.4, 99.7, sigma)).astype(np.float32)
    np.testing.assert_array_equal(remove_hot_pixels(frame), frame)


def test_cleaning_mends_hot_pixels_on_the_spot_and_off_it():
    light = bell(200, 150, 20)
    frame = light.copy()
    frame[[150, 150, 20, 20, 0], [200, 220, 30, 31, 0]] += 8000
    np.testing.assert_allclose(remove_hot_pixels(frame), light, atol=60)
