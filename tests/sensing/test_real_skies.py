"""Frames with what real nights and sensors add. The donuts are drawn here, not by the library."""

from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

from alignlib import VirtualBench, fit_spot, load_system, read_frame
from alignlib.report.messages import sentence
from alignlib.sensing.lines import bad_lines
from alignlib.sensing.locate import cut_patch
from alignlib.sensing.moments import COMA, SIGNALS
from alignlib.sensing.pixels import is_saturated
from alignlib.sensors.choice import sensor_of

SAMPLES = Path(__file__).parents[3] / "shared/samples"
Y, X = np.indices((200, 200)) - 100.0
OBSERVATORY = load_system("observatory")


def donut(hole=220 / 600, coma=1.2, open_from=-1.0, radius=34):
    """A peak of 1. The pupil is dark left of `open_from`, in its radii."""
    pupil = np.add.outer(*np.linspace(-1, 1, 500) * np.array([[1j], [1]])).ravel()
    pupil = pupil[(abs(pupil) < 1) & (abs(pupil) > hole) & (pupil.real > open_from)]
    landing = radius * pupil + coma * (2 * abs(pupil) ** 2 + pupil**2)
    light = np.histogram2d(landing.imag, landing.real, 200, [[-100, 100]] * 2)[0]
    light = 0.85 * ndimage.gaussian_filter(light, 1.9) + 0.15 * ndimage.gaussian_filter(light, 5)
    return light / light.max()


STAR = donut()


def expose(light, sky=1000):
    return np.random.default_rng(0).poisson(light + sky).clip(0, 65535).astype(np.uint16)


def calibrated(frame, flat=0.01):
    dark, gain = np.random.default_rng(1).normal(size=(2, *frame.shape))
    return ((frame - 300 - 10 * dark) / (1 + flat * gain)).astype(np.float32)


def painted(frame, where, value):
    frame = frame.copy()
    frame[where] = value
    return frame


def beside(share, right, down):
    return share * np.roll(STAR, (down, right), (0, 1))


def measure(frame, system=OBSERVATORY):
    sensor = sensor_of(system)
    patch = sensor.cut(frame)
    assert not is_saturated(patch.counts)
    return sensor.measure(system, patch)


CLEAN, TRACK = expose(3000 * STAR), (np.arange(80, 115), np.arange(105, 140))
SPOILT = {
    "neighbor": (expose(3000 * (STAR + beside(0.2, 38, 0))), "neighboring"),
    "close neighbor": (expose(3000 * (STAR + beside(0.8, -12, 17))), "neighboring"),
    "two neighbors": (expose(3000 * (STAR + beside(0.1, 0, -45) + beside(0.4, 50, 30))), "neighboring"),
    "slope": (expose(3000 * STAR + 6 * X - 3 * Y), ""),
    "step up": (expose(3000 * STAR + 500 * (X > 4)), "step"),
    "step down": (expose(3000 * STAR - 500 * (Y > -15)), "step"),
    "four amplifiers": (expose(3000 * STAR + 400 * ((X > 9) ^ (Y > -7))), "step"),
    "gain": (expose((3000 * STAR + 1000) * (1 + 0.12 * (X > 0)), sky=0), "step"),
    "dead columns": (painted(CLEAN, np.s_[:, 120:123], 0), "columns"),
    "hot row": (painted(CLEAN, np.s_[80], 65535), "rows"),
    "part of a column": (painted(CLEAN, np.s_[90:, 75:77], 30000), "columns"),
    "cosmic ray": (painted(CLEAN, (TRACK[0], [TRACK[1], TRACK[1] + 1]), 65535), ""),
}


@pytest.fixture(scope="module")
def clean():
    reading = measure(CLEAN)
    assert not reading.objection and not reading.remark
    return reading


@pytest.mark.parametrize("fault", SPOILT)
def test_a_spoilt_donut_reads_as_the_clean_one(clean, fault):
    frame, word = SPOILT[fault]
    reading = measure(frame)
    assert (abs(reading.values - clean.values) < 1.5 * reading.noise)[SIGNALS].all()
    assert not reading.objection and word in sentence(reading.remark) and bool(word) == bool(reading.remark)


def test_masking_widens_the_error_bar():
    speckle = ndimage.gaussian_filter(np.random.default_rng(2).normal(size=STAR.shape), 2)
    frame = expose(3000 * STAR * (1 + speckle))
    whole, cut = measure(frame), measure(painted(frame, np.s_[:, np.r_[67:75, 80:88, 114:122, 128:136]], 0))
    assert cut.noise[COMA][0] > 2 * whole.noise[COMA][0]
    assert (abs(cut.values - whole.values) < 4 * cut.noise)[SIGNALS].all()


ODD = {
    "bars": (ndimage.gaussian_filter(1.0 * ((X % 20 < 10) & (abs(X) < 45) & (abs(Y) < 40)), 1.5), "no donut"),
    "dots": (
        ndimage.gaussian_filter(40.0 * ((X % 18 + Y % 18 == 0) & (abs(X) < 40) & (abs(Y) < 40)), 2.5),
        "no donut",
    ),
    "half a pupil": (donut(open_from=0), "blocked pupil"),
    "no shadow": (donut(hole=0), "wrong ring"),
    "a blur": (np.exp(-(X**2 + Y**2) / 800), "wide blur"),
}


@pytest.mark.parametrize("kind", ODD)
def test_what_is_no_donut_of_this_telescope_draws_an_objection(kind):
    light, cause = ODD[kind]
    assert measure(expose(9000 * light)).objection.kind == cause


@pytest.mark.parametrize("focus", [0, 0.1, -0.5])
def test_a_night_draws_no_objection_at_any_focus(focus):
    assert not measure(VirtualBench(OBSERVATORY, "lab", seed=3, start=[0.2, 0, focus]).capture()).objection


@pytest.mark.parametrize("flat", [0, 0.08])
def test_mild_clipping_under_a_dark_and_a_flat_draws_an_objection(flat):
    assert measure(calibrated(expose(80000 * donut(coma=2)), flat)).objection.kind == "clipped donut"
    assert not measure(calibrated(expose(50000 * donut(coma=2)), flat)).objection


BELL = np.exp(-(X**2 / 162 + Y**2 / 72))


@pytest.mark.parametrize("light", [STAR, BELL], ids=["donut", "laser"])
@pytest.mark.parametrize("flat", [0, 0.02])
def test_saturation_is_found_under_a_dark_and_a_flat(light, flat):
    assert is_saturated(calibrated(expose(130_000 * light), flat))
    assert not is_saturated(calibrated(expose(55_000 * light), flat))


@pytest.mark.parametrize("bits", [12, 16])
def test_wrapped_counts_are_saturated(bits):
    assert fit_spot((1.4 * 2**bits * BELL + 100).astype(int) % 2**bits).saturated


@pytest.mark.parametrize("blur", [0, 0.5, 1, 3])
@pytest.mark.parametrize("height", [900, 3800, 60000])
def test_a_flat_top_is_not_saturated(blur, height):
    disc, square = (30 - np.hypot(X, Y)).clip(0, 1), (20.3 - abs(X)).clip(0, 1) * (20.3 - abs(Y)).clip(0, 1)
    for shape in (disc, square, donut(coma=0)):
        assert not is_saturated(expose(height * ndimage.gaussian_filter(shape, blur), sky=50))


@pytest.mark.parametrize(
    ("where", "value"), [(np.s_[:, 104:107], 0), (np.s_[95], 65535), (np.s_[102:104], 9000)]
)
@pytest.mark.parametrize("sky", [0, 200])
def test_bad_lines_do_not_move_a_lasers_spot(where, value, sky):
    spot = fit_spot(painted(expose(20000 * BELL, sky), where, value))
    assert (spot.x, spot.y, spot.major, spot.minor) == pytest.approx((100, 100, 9, 6), abs=0.05)
    assert not spot.saturated


@pytest.mark.parametrize(
    "light", [np.exp(-(X**2) / 2), np.exp(-(X**2 + Y**2) / 3), BELL * np.cos(X / 2) ** 2, BELL * X**2 / 60]
)
def test_a_line_focus_or_fringes_are_no_bad_lines(light):
    frame = expose(20000 * light)
    assert not np.concatenate(bad_lines(frame)).size


def test_diffraction_rings_are_no_bad_lines_but_weak_rows_across_them_are():
    for seed in range(9, 21):
        frame = VirtualBench(load_system("telescope"), "rough", seed, start=np.zeros(5)).capture()
        counts = cut_patch(frame, 182).counts.copy()
        assert not np.concatenate(bad_lines(counts)).size
        counts[80:82] = 500 + (counts[80:82] - 500.0) * 0.3  # the pedestal stays, so its ends show nothing
        assert {80, 81} <= set(bad_lines(counts)[0])


@pytest.mark.skipif(not (SAMPLES / "telescope").exists(), reason="needs the shared samples")
@pytest.mark.parametrize("side", ["intra", "extra"])
def test_real_donuts_draw_no_objection_and_no_remark(side):
    folder = SAMPLES / "telescope"
    reading = measure(read_frame(folder / f"{side}.npy"), load_system(folder / "auxtel.toml"))
    assert not reading.objection and not reading.remark
