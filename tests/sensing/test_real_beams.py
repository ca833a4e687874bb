"""Spots as real cameras and beams give them, each in many seeded sizes and places."""

from contextlib import suppress

import numpy as np
import pytest
from scipy import ndimage
from scipy.special import eval_hermite
from test_spot import SHAPE, bell, expose, miss

from alignlib import AlignError, fit_spot
from alignlib.errors import NoSpotError
from alignlib.sensing import spot as spot_module
from alignlib.sensing.frame import as_frame
from alignlib.sensing.locate import cut_patch
from alignlib.sensing.pixels import cleaned

ROWS, COLUMNS = np.indices(SHAPE)
LASERS = {"red": (1, 0.12, 0.03), "pure red": (1, 0, 0), "green": (0.1, 1, 0.2), "blue": (0, 0.3, 1)}
LASERS["starlight"] = (0.6, 1, 0.45)


def places(count, seed=0):
    rng = np.random.default_rng(seed)
    return [(seed, *rng.uniform(120, 180, 2)) for seed in range(count)]


def mosaic(light, laser, shift=0):
    red, green, blue = LASERS[laser]
    cell = np.roll([[red, green], [green, blue]], divmod(shift % 4, 2), (0, 1))
    return light * cell[np.arange(light.shape[0])[:, None] % 2, np.arange(light.shape[1]) % 2]


@pytest.mark.parametrize("laser", LASERS)
@pytest.mark.parametrize("sigma", [2, 3.5, 9, 35])
def test_a_bayer_mosaic_gives_the_beam(laser, sigma):
    for seed, x, y in places(4):
        frame = expose(mosaic(bell(x, y, sigma), laser, seed), seed, hot=30)
        spot = fit_spot(frame)
        assert miss(spot, x, y) < 0.1
        assert (spot.major, spot.minor, spot.amplitude) == pytest.approx((sigma, sigma, 20000), rel=0.05)
        assert not spot.saturated
        assert np.hypot(*np.add(cut_patch(frame, 201).origin, 100) - [x, y]) < 2 + sigma / 8
        assert fit_spot(expose(mosaic(bell(x, y, 1.5 * sigma, 2e5), laser, seed), seed)).saturated


@pytest.mark.parametrize("sigma", [0.7, 1, 1.3, 2, 8])
@pytest.mark.parametrize("peak", [150, 20000])
def test_a_grey_camera_has_no_mosaic(sigma, peak):
    for seed, x, y in places(10):
        light = bell(x % 4 + 20, y % 4 + 20, sigma, peak, (44, 44))
        assert cleaned(expose(light, seed, hot=seed)).lit_counts.shape == light.shape


def test_of_a_color_frame_the_lit_channel_is_measured():
    light = bell(200.2, 150.7, 9)
    assert (
        miss(fit_spot(np.dstack([expose(0 * light), expose(0 * light), expose(light)])), 200.2, 150.7) < 0.1
    )


@pytest.mark.parametrize("shape", [(2, 2), (3, 3), (2, 4), (4, 4)])
@pytest.mark.parametrize("apart", [(60, 90), (9, 8)])
def test_a_hot_cluster_is_not_the_spot(shape, apart):
    for seed, x, y in places(4):
        blank = np.zeros(SHAPE)
        top, left = round(y) + apart[0], round(x) + apart[1]
        blank[top : top + shape[0], left : left + shape[1]] = np.random.default_rng(seed).uniform(
            3e4, 6e4, shape
        )
        assert (
            miss(fit_spot(expose(blank / 1e9 + bell(x, y, 2, 6000), seed) + blank.astype("u2")), x, y) < 0.1
        )
        with pytest.raises(NoSpotError):
            fit_spot(expose(0 * blank, seed) + blank.astype("u2"))


@pytest.mark.parametrize("thickness", [4, 9, 20])
@pytest.mark.parametrize("bar_ends", [False, True])
def test_crossing_bands_of_stray_light_are_no_spot(thickness, bar_ends):
    for seed, x, y in places(4):
        bar = (abs(ROWS - y) < thickness) & ((x > COLUMNS) | (not bar_ends))
        stray = 200.0 * (abs(COLUMNS - x) < thickness / 2) + 170 * bar + 80 * np.sin(COLUMNS / 140)
        with suppress(NoSpotError):  # bands an eighth of the frame wide may pass for a beam that overfills it
            assert fit_spot(expose(stray, seed)).cut_by_edge and thickness == 20
        assert miss(fit_spot(expose(stray + bell(300, 60, 8), seed)), 300, 60) < 0.1


@pytest.mark.parametrize("orders", [(1, 0), (0, 2), (1, 1), (3, 0), (2, 3)])
@pytest.mark.parametrize("sigma", [4, 9, 16])
def test_lobes_are_one_beam_with_the_width_of_their_mode(orders, sigma):
    for seed, x, y in places(3):
        u, v = (COLUMNS - x) / sigma / 2**0.5, (ROWS - y) / sigma / 2**0.5
        light = (eval_hermite(orders[0], u) * eval_hermite(orders[1], v)) ** 2 * np.exp(-u * u - v * v)
        spot = fit_spot(expose(20000 * light / light.max(), seed))
        assert miss(spot, x, y) < 0.3
        widths = sigma * np.sqrt(2 * np.sort(orders) + 1)
        assert [spot.minor, spot.major] == pytest.approx(widths, rel=0.03)


@pytest.mark.parametrize(("sigma", "grain"), [(15, 2), (25, 2), (25, 5), (35, 3)])
def test_speckle_is_one_beam(sigma, grain):
    for seed, x, y in places(8):
        waves = ndimage.gaussian_filter(
            np.random.default_rng(seed).normal(size=(2, *SHAPE)), (0, grain, grain)
        )
        light = (waves**2).sum(axis=0) * bell(x, y, sigma)
        spot = fit_spot(expose(30000 * light / light.max(), seed))
        assert miss(spot, *ndimage.center_of_mass(light)[::-1]) < sigma / 15
        assert (spot.major * spot.minor) ** 0.5 == pytest.approx(sigma, rel=0.2)


@pytest.mark.parametrize(("half_width", "half_height"), [(12, 12), (40, 25), (110, 112)])
@pytest.mark.parametrize("is_round", [False, True])
@pytest.mark.parametrize("softness", [0.7, 3])
def test_a_flat_top_has_its_true_background(half_width, half_height, is_round, softness):
    for seed, x, y in places(2):
        u, v = abs(COLUMNS - x) / half_width, abs(ROWS - y) / half_height
        light = ndimage.gaussian_filter(
            9000.0 * ((np.hypot(u, v) if is_round else np.maximum(u, v)) < 1), softness
        )
        spot = fit_spot(expose(light, seed))
        assert miss(spot, *ndimage.center_of_mass(light)[::-1]) < 0.2
        assert spot.background == pytest.approx(
            500, abs=90 if half_width == 4 * softness else 20
        )  # a blur of the top
        assert not spot.cut_by_edge


@pytest.mark.parametrize("sigma", [3, 8])
def test_faint_fringes_and_many_ghosts_are_no_speckle(sigma):
    fringes = 2000 * (1 + np.cos((COLUMNS + 0.3 * ROWS) / 2.4))
    ghosts = sum(
        bell(200 + 7 * sigma * np.cos(turn), 150 + 7 * sigma * np.sin(turn), sigma, 4000) for turn in range(5)
    )
    for clutter in (fringes, ghosts):
        spot = fit_spot(expose(bell(200, 150, sigma) + clutter))
        assert miss(spot, 200, 150) < 1 and spot.major == pytest.approx(sigma, rel=0.15)


@pytest.mark.parametrize("length", [100, 200])
def test_a_line_focus_is_no_stray_band(length):
    light = 20000 * np.exp(-(((COLUMNS - 220) / length) ** 2 + ((ROWS - 150) / 4) ** 2) / 2)
    assert miss(fit_spot(expose(light)), 220, 150) < 1


def test_a_flat_top_over_the_edge_is_flagged():
    assert fit_spot(expose(9000.0 * (np.hypot(COLUMNS - 30, ROWS - 150) < 60))).cut_by_edge


@pytest.mark.parametrize("reflection", [(60, 70), (222, 150)])
@pytest.mark.parametrize("kind", ["u2", "f8"])
def test_masked_pixels_do_not_count(reflection, kind):
    mask = np.hypot(COLUMNS - reflection[0], ROWS - reflection[1]) < 20
    frame = expose(bell(200, 150, 12, 6000) + bell(*reflection, 4, 1e5)).astype(kind)
    if kind == "f8":
        frame[mask] = np.nan
    spot = fit_spot(np.ma.array(frame, mask=mask))
    assert miss(spot, 200, 150) < 0.3
    assert not spot.saturated
    with pytest.raises(AlignError, match="every pixel"):
        fit_spot(np.ma.array(frame, mask=True))


@pytest.mark.parametrize("sigma", [1.5, 20])
def test_wrapped_counts_are_unwrapped_and_true_negatives_kept(sigma):
    frame = expose(bell(200, 150, sigma, 55000))
    np.testing.assert_array_equal(as_frame(frame.view(np.int16)), frame)
    np.testing.assert_array_equal(as_frame((frame >> 8).astype(np.int8)), frame >> 8)
    for signed in (frame.astype(int) - 32768, (500 - frame.astype(int)) // 2):
        np.testing.assert_array_equal(as_frame(signed.astype(np.int16)), signed)


def test_running_out_of_memory_is_an_align_error(monkeypatch):
    monkeypatch.setattr(spot_module, "locate_spot", lambda frame: np.empty(2**60, "u1"))
    with pytest.raises(AlignError, match="not enough memory"):
        fit_spot(expose(bell(200, 150, 9)))
