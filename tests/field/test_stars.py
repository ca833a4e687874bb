"""Whole frames of many stars, traced by batoid."""

from dataclasses import replace

import numpy as np
import pytest
from batoid_bench import Telescope

import alignlib
from alignlib.cli.main import main
from alignlib.estimation.calibration import as_record
from alignlib.formats.system_file import shipped_systems
from alignlib.optics.field import sees_field, worst_wavefront_error
from alignlib.optics.job import with_default_tolerance
from alignlib.optics.wavefront import wavefront_error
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
