"""Whole frames of many stars, traced by batoid."""

from dataclasses import replace

import numpy as np
import pytest
from batoid_bench import Telescope
from scipy import ndimage

import alignlib
from alignlib.cli.main import main
from alignlib.estimation.calibration import as_record
from alignlib.formats.system_file import shipped_systems
from alignlib.optics.field import sees_field, worst_wavefront_error
from alignlib.optics.job import with_default_tolerance
from alignlib.optics.wavefront import wavefront_error
from alignlib.report.outcome import Outcome
from alignlib.report.text import render
from alignlib.sensors import sensor_of

COMA_FREE = np.array([1.2, -0.6, 0.134 * 0.6, 0.134 * 1.2, 0])
SPREAD = [(300, 300), (1700, 400), (1000, 1000), (400, 1750), (1750, 1700), (1100, 250), (250, 1100)]


@pytest.fixture(scope="module")
def telescope():
    return alignlib.load_system("wide_field")


def defocused(system, photons=60_000, **options):
    return Telescope(system, 0, COMA_FREE + 0.5 * system.is_focus, photons=photons, **options)


def read(system, frame):
    sensor = sensor_of(system)
    return sensor.measure(system, sensor.cut(frame))


def test_two_frames_show_what_the_axis_hides(telescope, tmp_path):
    bench, readings = defocused(telescope, sensor=(0.4, 0, 0)), np.outer([0.5, -0.5], telescope.is_focus)
    frames = [bench.capture(SPREAD)]
    bench.move(readings[1] - readings[0])
    frames.append(bench.capture())
    found = alignlib.estimate(telescope, frames, readings, log=tmp_path)
    errors, sigma = found["estimate"].values[-1] - bench.state, found["sigma"].values[-1]
    assert found.attrs["status"] == "estimated" and "7 usable stars" in found.attrs["message"]
    assert (abs(errors) < 3 * sigma).all() and (sigma[:2] < 0.25).all()
    assert "<h2>The field</h2>" in (tmp_path / "report.html").read_text("utf-8")
    replayed = alignlib.load_run(tmp_path).replay(telescope)
    assert np.allclose(replayed["correction"], found["correction"], atol=1e-6)


def test_the_patterns_are_those_of_an_independent_tracer(telescope):
    bench, sensor = defocused(telescope, figure_nm=0, air_nm=0, vanes=0), sensor_of(telescope)
    reading, expected = (
        read(telescope, bench.capture(SPREAD)),
        sensor.predict(sensor.points(bench.state[None]))[0],
    )
    is_astigmatism = np.char.startswith(sensor.names, "field.stretch")
    assert abs(expected[is_astigmatism]).max() > 5 * reading.noise[is_astigmatism].max()
    assert (abs(reading.values - expected) < 3 * reading.noise)[is_astigmatism].all()


def test_blended_saturated_and_cut_stars_are_counted(telescope):
    frame = defocused(telescope, photons=200_000).capture([*SPREAD[:4], (1500, 1200), (1520, 1210), (8, 600)])
    frame[950:1050, 950:1050] = np.where(frame[950:1050, 950:1050] > 200, 65535, 100)
    remark = read(telescope, frame).remark
    assert remark.count == 3 and remark.left_out == {"blended": 1, "saturated": 1, "cut by the edge": 1}


def test_a_frame_with_no_usable_star_says_so(telescope):
    pairs = [np.add(place, step) for place in SPREAD[:3] for step in (0, 25)]
    found = alignlib.estimate(telescope, [defocused(telescope).capture(pairs)], np.zeros((1, 5)))
    assert (
        found.attrs["status"] == "model mismatch"
        and "No star on the frame is usable" in found.attrs["message"]
    )
    assert found["correction"].isnull().all()


def test_a_cut_out_is_one_star(telescope):
    frame = defocused(telescope).capture([(1000, 1000), (1070, 1000)])[900:1100, 900:1140]
    values = read(telescope, frame).values
    assert np.isfinite(values[:14]).all() and np.isnan(values[14:]).all()


def test_a_calibration_from_before_there_were_fields_still_serves():
    system = alignlib.load_system("observatory")
    bench = alignlib.VirtualBench(system)
    record = as_record(alignlib.align(bench, system, max_frames=3))
    record |= {name: record[name][:, :14] for name in ("readings", "noise")}
    assert alignlib.align(bench, system, max_frames=1, calibration=record).attrs["calibration"] == "used"


def test_a_wide_field_is_judged_at_its_corners(telescope):
    assert (
        wavefront_error(telescope, COMA_FREE[None])
        < 0.02
        < 0.1
        < worst_wavefront_error(telescope, COMA_FREE[None])
    )
    unsaid = replace(telescope, source=replace(telescope.source, stars=0))
    assert sees_field(unsaid) and not sees_field(alignlib.load_system("observatory"))


def test_check_says_that_more_field_would_cure_an_invisible_direction(tmp_path, capsys):
    text = shipped_systems()["observatory"].read_text("utf-8").replace("0.5 }", "0.5, tilt_x = 0.15 }")
    (tmp_path / "one.toml").write_text(f"{text}tilt_noise_deg = 0.0002\n", "utf-8")
    main(["check", str(tmp_path / "one.toml"), "--figure", str(tmp_path / "check.png")])
    said = " ".join(capsys.readouterr().out.split())
    assert "Invisible" in said and "More field would cure that: 9 stars across this sensor" in said


def test_a_telescope_is_judged_by_its_wavefront_by_default():
    judged = with_default_tolerance(alignlib.load_system("telescope"))
    assert judged.tolerance_waves == 0.05 and np.isinf(judged.axis_tolerances).all()


def trail(x, y, through, angle, width):
    across = (y - through[1]) * np.cos(angle) - (x - through[0]) * np.sin(angle)
    return np.exp(-((across / width) ** 4))


# Each is a function of x and y, in units of a star's height, and costs so many stars.
STRAY_LIGHT = {
    "glow at an edge": (lambda x, y: 3 * np.exp(-np.hypot(x - 2047, y - 700) / 250), 0),
    "glow in a corner": (lambda x, y: 20 * np.exp(-np.hypot(x, y - 2047) / 80), 0),
    "haze": (lambda x, y: 4 * np.exp(-((x - 900) ** 2 + (y - 1200) ** 2) / 400**2) + x / 1000, 0),
    "thin trail": (lambda x, y: 5 * trail(x, y, (0, 100), 0.07, 3), 0),
    "wide trail": (lambda x, y: trail(x, y, (700, 0), 1.5, 16), 0),
    "crossed trails": (lambda x, y: trail(x, y, (700, 0), 1.5, 3) + 9 * trail(x, y, (0, 600), 0.2, 3), 0),
    "trail on a star": (lambda x, y: 2 * trail(x, y, SPREAD[2], 1.3, 3), 1),
}


def with_stray_light(frame, shape):
    light = (frame.max() - 100) * shape(*np.indices(frame.shape)[::-1])
    return (frame + np.random.default_rng(0).poisson(light)).astype(np.uint16)


@pytest.fixture(scope="module")
def clear_night(telescope):
    frame = defocused(telescope).capture(SPREAD)
    return frame, read(telescope, frame)


@pytest.mark.parametrize("kind", STRAY_LIGHT)
def test_stray_light_costs_only_the_stars_that_it_spoils(telescope, clear_night, kind):
    (frame, clear), (shape, lost) = clear_night, STRAY_LIGHT[kind]
    reading = read(telescope, with_stray_light(frame, shape))
    assert not reading.objection and reading.remark.count == len(SPREAD) - lost
    assert np.nanmax(abs(reading.values - clear.values) / reading.noise) < 3


@pytest.mark.parametrize(
    "shape",
    [lambda x, y: 5 * np.exp(-np.hypot(x, y - 300) / 150), lambda x, y: 5 * trail(x, y, (560, 440), 0.7, 4)],
    ids=["glow", "trail"],
)
def test_stray_light_leaves_a_lone_star_on_the_axis(shape):
    system = alignlib.load_system("observatory")
    frame = Telescope(system, 0, [0.3, -0.2, 0.5]).capture([(500, 500)])
    clear, reading = read(system, frame), read(system, with_stray_light(frame, shape))
    assert not reading.objection and (abs(reading.values - clear.values) < 3 * reading.noise)[:14].all()


@pytest.mark.parametrize(
    "pattern",
    [
        lambda x, y: np.hypot(x % 300 - 150, y % 300 - 150) < 5,
        lambda x, y: np.hypot(x % 200 - 100, y % 200 - 100) > 12,
        lambda x, y: (x // 16 + y // 16) % 2,
        lambda x, y: (x // 128 + y // 128) % 2,
    ],
    ids=["bright dots", "dark dots", "fine checkerboard", "coarse checkerboard"],
)
def test_a_chart_is_no_field_of_stars(telescope, pattern):
    light = ndimage.gaussian_filter(3000.0 * pattern(*np.indices(telescope.camera.shape)), 1.5)
    found = alignlib.estimate(telescope, [np.random.default_rng(0).poisson(100 + light)], np.zeros((1, 5)))
    assert found["correction"].isnull().all() and "sparser" not in found.attrs["message"]


def test_a_best_estimate_within_tolerance_does_not_vouch_for_the_bench():
    system = alignlib.load_system("observatory")
    run = alignlib.align(alignlib.VirtualBench(system, "lab"), system, max_frames=4)
    run["remaining_move"][:] = 0.01
    said = " ".join(render("summary.txt", outcome=Outcome.of(system, run)).split())
    assert run.attrs["status"] == "out of frames" and "The bench may not be" in said
