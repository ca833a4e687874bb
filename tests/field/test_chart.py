"""A chart of dots through an imaging lens."""

from dataclasses import replace

import numpy as np
import pytest
from batoid_bench import BatoidBench, Lens

import alignlib
from alignlib.errors import AlignError
from alignlib.formats.system_file import shipped_systems
from alignlib.lab.first_run import check_bench
from alignlib.optics.camera_position import camera_gap_mm, with_camera_gap
from alignlib.optics.chart import dot_images
from alignlib.optics.field import distortion_map, field_grid
from alignlib.optics.system import Dots, System
from alignlib.report.camera_advice import camera_report
from alignlib.sensors.chart.cumulants import FACTORS, measure_dot
from alignlib.sensors.chart.grid import match_grid

START = np.array([0.12, -0.08, 0.5, 0.7])


@pytest.fixture(scope="module")
def lens():
    return alignlib.load_system("camera_lens")


def test_a_triplet_is_aligned_from_an_independent_tracers_frames(lens):
    bench = Lens(lens, 0, START, photons=20_000, sensor=(0.2, -0.1, 0.02), despace_mm=0.02)
    run = alignlib.align(bench, lens, max_frames=7)
    assert run.attrs["status"] == "aligned" and "distortion" in run.attrs["message"]
    assert abs(bench.state / lens.half_ranges).max() < 0.07
    assert (abs(run["estimate"].values[-1] - bench.state) < 4 * run["sigma"].values[-1]).all()


def test_chief_rays_land_where_batoid_puts_them(lens):
    places = lens.source.dots.places_mm.T
    directions = np.vstack([-places, np.full(35, lens.source.distance_mm)])
    theirs = BatoidBench(lens, 0, START).landings(
        np.zeros((3, 35)), directions / np.linalg.norm(directions, axis=0)
    )
    ours = dot_images(lens, START[None]).landings[0, ..., 0] / lens.camera.pixel_mm + lens.camera.axis_xy
    assert np.allclose(ours, theirs.T, rtol=0, atol=1e-6)


def test_a_headsets_beams_fill_the_eyes_pupil_and_its_frames_give_an_estimate():
    headset = alignlib.load_system("headset")
    assert np.allclose(dot_images(headset, headset.half_ranges[None] / 2).shares.sum(axis=2), 1)
    bench, frames = alignlib.VirtualBench(headset, "rough", 0), []
    readings = np.array([[1, -1, 1, 1, -1], [-1, 1, 1, -1, 1], [1, 1, -1, -1, 0]]) * headset.half_ranges / 2
    for move in np.diff(readings, axis=0, prepend=0):
        bench.move(move)
        frames.append(bench.capture())
    found = alignlib.estimate(headset, frames, readings)
    sigma = found["sigma"].values[-1]
    assert found.attrs["status"] == "estimated" and (sigma < 0.1 * headset.half_ranges).all()
    assert (abs(found["estimate"].values[-1] - bench.state) < 4 * sigma).all()


def test_the_first_run_check_takes_a_chart(lens):
    front, middle, rear = lens.elements
    lens = replace(lens, elements=(front, replace(middle, moves=middle.moves[:1]), rear))
    bench = alignlib.VirtualBench(lens, "careful")
    assert not check_bench(bench, lens).faults


@pytest.mark.parametrize(
    ("dots", "words"),
    [
        (Dots(4, 6, 19, 0.6), "4 rows and 6 columns"),
        (Dots(6, 8, 15, 0.6), "6 rows and 8 columns"),
        (Dots(5, 7, 14, 0.6), "pitch is 0.7"),
    ],
)
def test_another_grid_is_named(lens, dots, words):
    frame = Lens(lens, 0, 0 * START, dots, missing=0, photons=3000).capture()
    found = alignlib.estimate(lens, [frame], np.zeros((1, 4)))
    assert found.attrs["status"] == "model mismatch" and words in found.attrs["message"]


def test_a_frame_with_no_chart_says_so(lens):
    frame = np.random.default_rng(0).poisson(100, lens.camera.shape).astype(np.uint16)
    assert "chart" in alignlib.estimate(lens, [frame], np.zeros((1, 4))).attrs["message"]
    frame[700:740, 900:940] += 3000
    assert "no chart of dots" in alignlib.estimate(lens, [frame], np.zeros((1, 4))).attrs["message"]


@pytest.mark.parametrize("seed", range(20))
def test_dots_are_numbered_rightly_on_a_shifted_turned_and_partial_chart(seed):
    rng, design = np.random.default_rng(seed), 100.0 * np.indices((5, 7))[::-1].transpose(1, 2, 0) + 80
    points = (design @ [1, 1j]).ravel() - (380 + 280j)
    points = (
        points * (1 + 3e-7 * abs(points) ** 2) * np.exp(0.05j * rng.normal())
        + 380
        + 280j
        + 45 * complex(*rng.normal(size=2))
    )
    centers = np.column_stack([points.real, points.imag])
    is_seen = ((centers > 0) & (centers < [760, 560])).all(axis=1) & (rng.uniform(size=35) > 0.1)
    spots = rng.permutation(centers[is_seen])
    assert np.array_equal(
        match_grid(spots, design, (560, 760), 20), np.where(is_seen[:, None], centers, np.nan), equal_nan=True
    )


def test_cumulants_and_their_noise_are_those_of_two_points():
    """A quarter of the light lies 6 pixels from the rest: a Bernoulli variable, blurred by a Gaussian."""
    y, x = np.indices((61, 61)) - 30
    light = sum(share * np.exp(-((x - at) ** 2 + y**2) / 8) for at, share in ((0, 3000), (6, 1000)))
    rng = np.random.default_rng(0)
    found = np.array([measure_dot(rng.poisson(light + 50), np.full(2, 30.0), 20, 1) for _ in range(200)])
    expected = np.array([31.5, 30, 4 + 36 * 3 / 16, 0, 4, 216 * 3 / 32, 0, 0, 0]) * FACTORS
    assert (abs(found[:, 0].mean(axis=0) - expected) < 4 * found[:, 1].mean(axis=0) / 200**0.5).all()
    assert np.allclose(found[:, 0].std(axis=0), found[:, 1].mean(axis=0), rtol=0.2)


def test_a_shift_a_turn_or_a_scale_of_the_image_is_no_distortion(lens):
    flaws = alignlib.optics.flaws.flaw_vector(lens, {"camera.roll": 1.0, "offset_x": 0.3})
    leans = field_grid(4.0, 3)
    assert abs(distortion_map(lens, 0 * START[None], leans, flaws)[1]).max() < 1e-9
    assert abs(distortion_map(lens, START[None], leans)[1]).max() > 1e-3


def test_a_chart_survives_storage_and_takes_no_model(lens):
    assert System.from_json(lens.to_json()) == lens
    assert "dots" not in replace(lens, source=replace(lens.source, dots=None)).to_json()
    with pytest.raises(AlignError, match="chart of dots"):
        alignlib.train(lens)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("distance_mm = 500", "", "distance_mm"),
        ("rows = 5", "rows = 5.5", "whole number"),
        ("rows = 5", "rows = 100", "limit is 400"),
        ("diameter_mm = 0.6", "diameter_mm = 12", "half of pitch_mm"),
        ("pitch_mm = 19", "pitch_mm = 190", "dots reach the sensor"),
    ],
)
def test_a_bad_chart_is_refused(tmp_path, old, new, words):
    (tmp_path / "bad.toml").write_text(
        shipped_systems()["camera_lens"].read_text("utf-8").replace(old, new), "utf-8"
    )
    with pytest.raises(AlignError, match=words):
        alignlib.load_system(tmp_path / "bad.toml")


class PrintedChart(Lens):
    """Dots of one reflectance on paper of another, under a lamp that is off to one side."""

    def __init__(self, system, ground, dots, falloff):
        super().__init__(system, 1, START / 2, missing=0, photons=15_000)
        y, x = np.indices(system.camera.shape) / system.camera.shape[1]
        self._lamp = 20_000 * (1 + falloff * ((x - 0.4) ** 2 + (y - 0.3) ** 2)) ** -2
        self._ground, self._contrast = ground, dots - ground

    def frame(self, photons, sky):
        ink = super().frame(photons, 0) / 250  # a sharp dot's photons on one pixel
        return self.rng.poisson(self._lamp * (self._ground + self._contrast * ink).clip(0)).astype(np.uint16)


@pytest.fixture(scope="module")
def binned_lens(lens):
    camera = replace(lens.camera, pixel_um=13.8, shape=(750, 1100))
    return replace(lens, camera=camera, source=replace(lens.source, dots=Dots(5, 7, 19, 1.2)))


@pytest.mark.parametrize(("ground", "dots", "falloff"), [(0.85, 0.15, 0), (0.3, 0.9, 1.5), (0.7, 0.2, 1.5)])
def test_a_printed_chart_gives_an_estimate(binned_lens, ground, dots, falloff):
    bench, frames = PrintedChart(binned_lens, ground, dots, falloff), []
    readings = (
        np.array([[0, 0, 0, 0], [1, 1, -1, 1], [-1, 1, 1, -1], [0, -1, -1, -1]]) * binned_lens.half_ranges / 2
    )
    for move in np.diff(readings, axis=0, prepend=0):
        bench.move(move)
        frames.append(bench.capture())
    found = alignlib.estimate(binned_lens, frames, readings)
    sigma = found["sigma"].values[-1]
    assert found.attrs["status"] == "estimated" and (sigma < 0.1 * binned_lens.half_ranges).all()
    assert (abs(found["estimate"].values[-1] - bench.state) < 3 * sigma).all()


def test_dark_dots_under_uneven_light_align_a_lens(binned_lens):
    bench = PrintedChart(binned_lens, 0.8, 0.1, 1.0)
    assert alignlib.align(bench, binned_lens, max_frames=10).attrs["status"] == "aligned"
    assert abs(bench.state / binned_lens.half_ranges).max() < 0.1


def test_a_curved_ground_does_not_change_a_dots_cumulants():
    y, x = np.indices((61, 61)) - 30
    dot, ground = 1000 * np.exp(-(x**2 + y**2) / 18), 3 * x - 0.1 * x**2 + 0.05 * x * y
    plain, curved = (measure_dot(light, np.full(2, 30.0), 15, 1)[0] for light in (dot, dot + ground))
    assert np.allclose(plain, curved, atol=1e-6)


@pytest.mark.filterwarnings("error")
def test_noise_alone_has_no_center_outside_its_window():
    for noise in np.random.default_rng(0).normal(size=(200, 31, 31)):
        center = measure_dot(noise, np.full(2, 15.0), 7, 1)[0, :2]
        assert not np.hypot(*(center - 15)) > 14


def test_check_gives_the_gap_that_focuses_a_chart(lens):
    assert "That serves" in next(camera_report(lens))
    for error_mm in (-1, 1):
        (said,) = camera_report(with_camera_gap(lens, camera_gap_mm(lens) + error_mm))
        assert "out of focus" in said and "gap_mm = 37.4" in said and "serves" not in said
