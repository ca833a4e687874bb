"""A camera at a sharp focus. Most frames here come from closed forms, and not from our renderer."""

from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.special import erf

import alignlib
from alignlib.cli.main import main
from alignlib.errors import NoSpotError
from alignlib.lab.exposure import AutoExposure
from alignlib.lab.first_run import check_bench
from alignlib.optics.diffraction import render_windows
from alignlib.optics.focus import radius_px, rayleigh_moves_mm, with_focus_tolerance
from alignlib.optics.sampling import choose_sampling
from alignlib.optics.system import Camera
from alignlib.optics.wavefront import wavefront_error
from alignlib.paper.model import require_one_camera
from alignlib.plots.layout import draw_layout
from alignlib.report.camera_advice import camera_report, require_usable
from alignlib.sensors import sensor_of
from alignlib.simulation.scoring import is_truly_aligned

WAVELENGTH_MM, FOCAL_MM, BEAM_MM, SIDE = 633e-6, 50.0, 1.46, 160
WAIST_MM = WAVELENGTH_MM * FOCAL_MM / np.pi / BEAM_MM
RAYLEIGH_MM = np.pi * WAIST_MM**2 / WAVELENGTH_MM
TEXT = """
[source]
wavelength_nm = 633
diameter_mm = 2.92
[[element]]
name = "lens"
gap_mm = 50
focal_mm = 50
moves = {{ shift_x = {reach}, shift_y = {reach}, shift_z = 0.7 }}
[camera]
gap_mm = 50
pixel_um = {pixel_um}
shape = [160, 160]
reference_pixel = [80, 80]
[stages]
shift_noise_mm = 0.001
[tolerance]
pointing_mm = {pointing}
lens.shift_z = 0.0236
"""


@pytest.fixture
def focus(tmp_path):
    """Loads the system whose waist has a radius of this many pixels."""

    def focus(radius):
        pixel = WAIST_MM / radius
        text = TEXT.format(pixel_um=1000 * pixel, reach=30 * pixel, pointing=max(2 * pixel, 0.006))
        (tmp_path / "focus.toml").write_text(text)
        return alignlib.load_system(tmp_path / "focus.toml")

    return focus


def on_pixels(x, y, radius, side=SIDE):
    """The share of a Gaussian beam on each pixel. Its center and its 1/e² radius are in pixels."""
    across, down = (np.diff(erf(2**0.5 * (np.arange(side + 1) - 0.5 - at) / radius)) / 2 for at in (x, y))
    return np.outer(down, across)


def exposed(light, rng, hot=()):
    """A 16-bit frame with the default camera's noise. `hot` holds the row, column and counts of pixels."""
    frame = 500 + (rng.poisson(0.3 * light) + 5 * rng.normal(size=light.shape)) / 0.3
    for row, column, counts in hot:
        frame[int(row), int(column)] += counts
    return frame.round().clip(0, 65535).astype(np.uint16)


def hot_pixels(rng, count=25):
    return np.column_stack([rng.integers(SIDE, size=(count, 2)), 65535 * 10 ** rng.uniform(-2, 0, count)])


def read(system, frame):
    sensor = sensor_of(system)
    return sensor.measure(system, sensor.cut(frame))


class ClosedFormBench:
    """A thin lens and a Gaussian beam, on stages with backlash and errors of scale."""

    def __init__(self, system, seed, peak=30_000, signs=1):
        self.rng = rng = np.random.default_rng(seed)
        self.pixel, self.hot = system.camera.pixel_mm, hot_pixels(rng)
        self.state = rng.uniform(-0.5, 0.5, 3) * system.half_ranges
        self.gains, self.slack = signs * (1 + 0.02 * rng.normal(size=3)), rng.uniform(-0.004, 0.004, 3)
        self.waist = WAIST_MM * (1 + 0.03 * rng.normal())
        self.reference = 80 + 0.5 * rng.normal(size=2)
        self.counts = peak / on_pixels(80, 80, self.waist / self.pixel).max()

    def move(self, delta):
        slack = np.clip(self.slack + delta, -0.004, 0.004)
        slip = 0.001 * self.rng.normal(size=3) * (delta != 0)
        self.state, self.slack = self.state + self.gains * (delta - slack + self.slack) + slip, slack

    def capture(self):
        shift, defocus = self.state[:2], self.state[2]
        place = shift * (1 - defocus / FOCAL_MM) / self.pixel + self.reference + 0.3 * self.rng.normal(size=2)
        radius = np.hypot(self.waist, defocus * WAVELENGTH_MM / np.pi / self.waist) / self.pixel
        return exposed(self.counts * on_pixels(*place, radius), self.rng, self.hot)


def test_a_thin_lens_focuses_as_a_gaussian_beam_should(focus):
    system = focus(2)
    assert radius_px(system) == pytest.approx(2, rel=0.002)
    assert rayleigh_moves_mm(system)[2] == pytest.approx(RAYLEIGH_MM, rel=0.003)
    states = np.array([[0.05, -0.02, 0], [0.05, 0, 3 * RAYLEIGH_MM]])
    values = sensor_of(system).predict(sensor_of(system).points(states))
    landing = states[:, :2] * (1 - states[:, 2:] / FOCAL_MM) / system.camera.pixel_mm
    assert values[:, :2] == pytest.approx(landing, abs=0.02)
    assert values[:, 2] == pytest.approx([1, 10**0.5], rel=0.004)
    assert wavefront_error(system, np.array([[0, 0, RAYLEIGH_MM]]))[0] == pytest.approx(
        0.25 / np.pi, rel=0.01
    )


@pytest.mark.parametrize("radius", [1, 2, 4])
def test_the_renderer_integrates_over_the_pixels(focus, radius):
    system = focus(radius)
    state, sampling = np.array([[0.3, -0.1, 0]]) * system.camera.pixel_mm, choose_sampling(system)
    (frame,), (center,) = render_windows(system, state, sampling, on_pixels=True)
    place = (state[0, :2] - center) / system.camera.pixel_mm + (len(frame) - 1) / 2
    expected = on_pixels(*place, radius, len(frame))
    assert abs(frame - expected).max() < 0.007 * expected.max()


@pytest.mark.parametrize("radius", [1, 2, 4])
def test_a_reading_is_unbiased_and_its_noise_is_honest(focus, radius):
    system, rng, errors, scores = focus(radius), np.random.default_rng(radius), [], []
    for grown in [1, 1, 1.4, 4] * 8:
        place, wide = rng.uniform(60, 100, 2), grown * radius
        light = 30_000 * on_pixels(*place, wide) / on_pixels(80, 80, radius).max()
        reading = read(system, exposed(light, rng, hot_pixels(rng)))
        assert not reading.objection
        errors.append(reading.values - [*(place - 80), wide / 2, 0, 0])
        scores.append(errors[-1] / reading.noise)
    assert abs(np.mean(errors, axis=0)).max() < 0.01
    assert 0.4 < np.sqrt(np.mean(np.square(scores))) < 1.2
    assert abs(np.array(scores)).max() < 5  # a faint hot pixel on the spot's slope passes for light


@pytest.mark.parametrize("place", [(80, 80), (80.5, 80.5), (80.25, 80)])
def test_a_dim_spot_of_one_pixel_is_told_from_brighter_hot_pixels(focus, place):
    cluster = [(row, column, 40_000) for row in (30, 31) for column in (120, 121)]
    hot = [*cluster, (10, 10, 60_000), (50, 50, 60_000), (50, 51, 60_000), (83, 82, 60_000)]
    frame = exposed(20_000 * on_pixels(*place, 1), np.random.default_rng(0), hot)
    assert read(focus(1), frame).values == pytest.approx([*np.subtract(place, 80), 0.5, 0, 0], abs=0.03)
    with pytest.raises(NoSpotError):
        read(focus(1), exposed(np.zeros((SIDE, SIDE)), np.random.default_rng(0), hot))


def test_a_hot_pixel_on_the_spots_slope_is_filled_in(focus):
    frame = exposed(2e5 * on_pixels(80, 80, 2), np.random.default_rng(0), [(80, 82, 15_000)])
    assert read(focus(2), frame).values == pytest.approx([0, 0, 1, 0, 0], abs=0.015)


@pytest.mark.parametrize("radius", [1, 2])
def test_a_clipped_peak_widens_the_error_bars_and_a_flooded_one_is_refused(focus, radius):
    system, rng, light = focus(radius), np.random.default_rng(0), on_pixels(80.2, 79.9, radius)
    sensor, light = sensor_of(system), 65_000 * light / light.max()
    reading = read(system, exposed(3 * light, rng))
    assert reading.values == pytest.approx([0.2, -0.1, radius / 2, 0, 0], abs=0.03)
    assert reading.remark.kind == "clipped peak" and reading.noise[2] > 0.05 * radius
    verdicts = [sensor.is_saturated(sensor.cut(exposed(k * light, rng))) for k in (3, 100)]
    assert verdicts == [False, True]


def test_a_second_spot_is_noticed(focus):
    system, rng = focus(2), np.random.default_rng(0)
    sensor, one = sensor_of(system), 1e5 * on_pixels(80, 80, 2)
    frames = [exposed(one + share * np.roll(one, 40, 0), rng, hot_pixels(rng)) for share in (0.1, 0.9)]
    assert [sensor.is_crowded(frame, sensor.cut(frame)) for frame in frames] == [False, True]
    for apart in range(6, 17):  # inside the patch, on its border and outside
        frame = exposed(one + 0.9 * np.roll(one, apart, 0), rng)
        is_crowded = sensor.is_crowded(frame, sensor.cut(frame))
        assert is_crowded or read(system, frame).objection.kind == "unlike a Gaussian", apart


@pytest.mark.parametrize(("radius", "peak"), [(1, 30_000), (2, 30_000), (4, 30_000), (2, 120_000)])
def test_runs_on_closed_form_frames_align_with_honest_error_bars(focus, radius, peak):
    system, scores, called = focus(radius), [], 0
    for seed in range(4):
        run = alignlib.align(bench := ClosedFormBench(system, seed, peak), system)
        scores.append((run["estimate"].values[-1] - bench.state) / run["sigma"].values[-1])
        if run.attrs["status"] == "aligned":
            called += 1
            assert abs(bench.state[2]) < RAYLEIGH_MM / 10
    assert called >= 2 and np.sqrt(np.mean(np.square(scores))) < 1.4 and abs(np.array(scores)).max() < 3.5


def test_a_lab_bench_is_aligned_logged_and_reported(focus, tmp_path):
    system, statuses = focus(2), []
    for seed in range(3):
        bench = alignlib.VirtualBench(system, "lab", seed)
        statuses.append(
            alignlib.align_logged(bench, system, tmp_path / f"{seed}", check=True).attrs["status"]
        )
        assert is_truly_aligned(system, bench.state, bench.flaws)
    assert statuses.count("aligned") >= 2  # now and then a run cannot vouch for its result
    assert main(["report", str(tmp_path / "0")]) == 0


@pytest.mark.parametrize("side", [-1, 1])
def test_saved_frames_give_the_side_of_focus(focus, side):
    system, frames = focus(2), []
    bench, start = ClosedFormBench(system, 0), np.array([0.02, -0.01, side * 0.3])
    positions = np.array([[0, 0, -0.5], [0.03, 0.03, -0.2], [-0.03, -0.03, 0.1], [0, 0, 0.5]])
    for position in positions:
        bench.state = start + position
        frames.append(bench.capture())
    found = alignlib.estimate(system, frames, positions)
    assert found.attrs["status"] == "estimated"
    assert (abs(found["correction"] + bench.state) < 3 * found["correction_sigma"]).all()
    assert found["correction_sigma"][2] < 0.04


@pytest.mark.parametrize("side", [-1, 1])
def test_one_frame_leaves_the_side_of_focus_open(focus, side):
    bench = ClosedFormBench(system := focus(2), 0)
    bench.state = np.array([0, 0, side * 0.4])
    run = alignlib.align(bench, system, max_frames=1)
    assert abs(run["estimate"].values[0, 2] - side * 0.4) < 3 * run["sigma"].values[0, 2]


def test_the_first_run_check_passes_a_sound_bench_and_names_a_stuck_axis(focus):
    system = focus(2)
    report = check_bench(ClosedFormBench(system, 3), system)
    assert not report.faults and report.untold == ("the sign of lens.shift_z",)
    (fault,) = check_bench(ClosedFormBench(system, 3, signs=np.array([1, 1, 0])), system).faults
    assert fault.startswith("lens.shift_z changes nothing")


def test_automatic_exposure_leaves_a_spot_of_one_pixel_readable(focus):
    system, rng, light = focus(1), np.random.default_rng(0), on_pixels(80, 80, 1)
    for seconds in (0.15, 100.0):
        auto = AutoExposure(float, seconds, (1e-4, 1e3))
        frame = auto.capture(lambda auto=auto: exposed(auto.seconds * 1e5 * light, rng))
        assert 0.25 * 65535 < frame.max() < 0.85 * 65535
        assert read(system, frame).values == pytest.approx([0, 0, 0.5, 0, 0], abs=0.03)


def test_the_papers_method_refuses_a_sharp_spot_and_all_refuse_a_smaller_one(focus):
    system = focus(2)
    with pytest.raises(alignlib.AlignError, match="too small to show its shape"):
        alignlib.train(system)
    with pytest.raises(alignlib.AlignError, match="too small to show its shape"):
        alignlib.align(ClosedFormBench(system, 0), system, method="ukf")
    with pytest.raises(alignlib.AlignError, match="0.70 pixels, too small to tell from a hot pixel"):
        alignlib.align(ClosedFormBench(system, 0), focus(0.7))


def test_the_default_tolerance_is_a_radius_and_a_quarter_of_the_rayleigh_range(focus):
    goal = with_focus_tolerance(system := focus(4))
    assert goal.tolerance_pointing_mm == pytest.approx(WAIST_MM, rel=0.02)
    waves = wavefront_error(system, np.array([[0, 0, RAYLEIGH_MM / 4]]))[0]
    assert goal.tolerance_waves == pytest.approx(waves, rel=0.02)


def test_check_describes_the_focus_and_the_thin_lens(focus, tmp_path, capsys):
    draw_layout(axes := Figure().subplots(), focus(2))
    assert len(axes.patches) == 2  # the lens's arrowheads
    assert any(
        np.isfinite(line.get_ydata()).all() and max(line.get_xdata()) == 100 for line in axes.lines[:7]
    )
    assert main(["check", str(tmp_path / "focus.toml"), "--figure", str(tmp_path / "check.png")]) == 0
    report = " ".join(capsys.readouterr().out.split())
    assert "ideal thin lens, which shows no tilt" in report and "One Rayleigh range is 0.24 mm" in report


def test_a_meter_is_passed_over_by_the_tools_for_cameras(focus):
    system = focus(2)
    metered = replace(system, camera=Camera.meter(system.camera.z_mm))
    require_usable(metered)
    assert not list(camera_report(metered)) and not check_bench(None, metered).faults
    with pytest.raises(alignlib.AlignError, match="power meter"):
        require_one_camera(metered)


def test_tilts_that_no_frame_shows_widen_the_error_of_the_focus(focus):
    system = focus(2)
    (lens,) = system.elements
    system = replace(system, elements=(replace(lens, moves=(*lens.moves, ("tilt_x", 1.0), ("tilt_y", 1.0))),))
    run = alignlib.align(bench := alignlib.VirtualBench(system, "lab", 1), system)
    assert abs(bench.state[-1]) > 0.1 and run.attrs["status"] == "undetermined"  # by the corner pivot
    assert abs(run["estimate"].values[-1, -1] - bench.state[-1]) < 3 * run["sigma"].values[-1, -1]
