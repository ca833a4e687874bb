import re
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure

from alignlib import load_system
from alignlib.cli.main import main
from alignlib.formats.system_file import shipped_systems
from alignlib.optics.camera_position import focus_gap_mm, focus_scatter_mm, focus_wander_mm, suggest_gap_mm
from alignlib.optics.field import off_axis_error, widest_field_deg
from alignlib.optics.wavefront import wavefront_error
from alignlib.study.plots import draw_axes, draw_layout

TWO_LENS = shipped_systems()["two_lens"].read_text()

# A spherical mirror of 200 mm radius, which light leaves toward -z.
MIRROR = """
[source]
wavelength_nm = 633
diameter_mm = 2
[[element]]
name = "M"
gap_mm = 150
radii_mm = [-200]
mirror = true
moves = { shift_x = 0.2, tilt_y = 0.1 }
[camera]
gap_mm = 110
pixel_um = 5
shape = [1000, 1000]
"""


@pytest.fixture
def check(tmp_path, monkeypatch, capsys):
    def check(text, *options):
        monkeypatch.chdir(tmp_path)
        (tmp_path / "mine.toml").write_text(text)
        status, printed = main(["check", "mine.toml", *options]), capsys.readouterr()
        return status, " ".join(printed.out.split()), printed.err

    return check


def test_a_sphere_turning_about_its_center_is_invisible_and_harmless(check):
    status, report, _ = check(MIRROR)
    assert status == 0
    assert "10.0 mm past the focus" in report
    shift, tilt = map(float, re.search(r"Invisible: (\S+) mm M.shift_x (\S+)° M.tilt_y", report).groups())
    assert np.radians(tilt) / shift == pytest.approx(1 / 200, rel=0.1)
    assert re.search(r"leaves this alone[^:]*: that does not harm", report)


@pytest.mark.parametrize(("gap", "problem"), [("196.5", "too small"), ("1500", "misses the camera")])
def test_a_refused_camera_still_gets_a_drawing_and_a_position(check, tmp_path, gap, problem):
    text = TWO_LENS.replace("gap_mm = 212", f"gap_mm = {gap}")
    if problem == "too small":  # for a radius of under one pixel
        text = text.replace("pixel_um = 4.54", "pixel_um = 20")
    status, report, error = check(text)
    assert status == 1 and problem in error and "mine.toml" in error
    assert (
        205 < float(re.search(r"camera.gap_mm = (\S+)", report)[1]) < (250 if problem == "too small" else 225)
    )
    assert (tmp_path / "mine_check.png").exists()


def test_a_collimated_beam_is_never_sent_toward_a_focus(check):
    collimated = TWO_LENS.replace("gap_mm = 400", "gap_mm = 296.5")
    status, report, _ = check(collimated)
    assert status == 0 and "sees a collimated beam" in report and "Suggested" not in report
    status, report, error = check(collimated.replace("[2200, 2750]", "[200, 200]"))
    assert status == 1 and "larger sensor" in error and "focus" not in report + error


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("parabola", "gap_mm = 106.6", "gap_mm = 101.7"),
        ("newtonian", "gap_mm = 161", "gap_mm = 160"),
        ("beam_walk", "gap_mm = 600", "gap_mm = 9000"),
    ],
)
def test_a_suggested_gap_serves(check, name, old, new):
    text = shipped_systems()[name].read_text()
    status, report, _ = check(text.replace(old, new))
    (suggested,) = re.findall(r"Suggested: camera.(gap_mm = \S+)", report)
    assert status == (0 if "sharp focus" in report else 1)
    status, report, _ = check(text.replace(old, suggested))
    assert status == 0 and report.count("That serves") == report.count("spot's radius")
    assert "Warning" not in report


def test_beam_walk_matters_and_a_second_camera_sees_it(check):
    text = shipped_systems()["beam_walk"].read_text()
    far = text[text.index('[[camera]]\nname = "far"') : text.index("[stages]")]
    report = check(text.replace(far, ""))[1]
    assert report.count("that matters, since the beam's pointing is the job") == 2
    gap = re.search(r"A second camera at (gap_mm = \S+) would see what is invisible", report)[1]
    assert "No combination of axes is invisible" in check(text.replace("gap_mm = 600", gap))[1]


@pytest.mark.parametrize("name", ["parabola", "cylinders", "newtonian"])
def test_every_axis_has_an_arrow(name):
    system, views = load_system(name), Figure().subplots(2)
    for axes, across in zip(views, "xy", strict=True):
        draw_layout(axes, system, across=across)
        draw_axes(axes, system, across)
    labels = {text.get_text().rpartition(" ")[2] for axes in views for text in axes.texts}
    assert labels >= set(system.axes) and ("focus" in labels) == (name != "cylinders")


@pytest.mark.parametrize("options", [("--figure", "drawing.doc"), ("--field-deg", "nan")])
def test_bad_options(check, options):
    status, _, error = check(MIRROR, *options)
    assert status == 1 and options[0] in error


def test_the_telescope_against_its_first_order_design():
    telescope = load_system("telescope")  # f = 2400 mm, with a secondary that magnifies 4 times
    assert focus_gap_mm(telescope) == pytest.approx(600, abs=0.01)
    assert focus_wander_mm(telescope) == pytest.approx((4**2 + 1) * 0.05, rel=0.2)
    assert suggest_gap_mm(telescope) > 600 + 2 * focus_wander_mm(telescope)
    assert widest_field_deg(telescope) == pytest.approx(np.degrees(1100 * 4.54e-3 / 2400), rel=0.01)


def test_a_small_tilt_harms_the_image_in_proportion_to_the_field():
    system = load_system("two_lens")
    state = 0.05 * (np.array([system.axes]) == "B.tilt_x")
    near, far = (off_axis_error(system, state, field)[0] for field in (0.25, 0.5))
    assert far == pytest.approx(2 * near, rel=0.05)
    assert near > 10 * wavefront_error(system, state)[0]


def test_drawn_rays_end_at_an_aperture_or_at_the_camera():
    system = load_system("two_lens")
    first, second = system.elements
    narrow = replace(first, surfaces=tuple(replace(surface, diameter_mm=2) for surface in first.surfaces))
    axes = Figure().subplots()
    draw_layout(axes, replace(system, elements=(narrow, second)), rays=7)
    rays = [line.get_xydata() for line in axes.lines if len(line.get_xdata()) == 6]
    ends = sorted(round(ray[np.isfinite(ray[:, 1]), 0][-1]) for ray in rays)
    assert ends == [50] * 4 + [668] * 3


def test_rays_reach_the_camera_through_a_stop_that_is_much_narrower_than_the_beam():
    headset, axes = load_system("headset"), Figure().subplots()
    draw_layout(axes, headset, rays=7)
    ends = np.array([line.get_xydata()[-1] for line in axes.lines[:7]])
    assert ends[:, 0] == pytest.approx(headset.camera.z_mm)


def test_figures_that_rest_on_defaults_are_marked(check):
    report = check(MIRROR)[1]
    assert re.search(r"M.shift_x 0.2 mm 5 um\* 40 um\* \S+ mm\*", report)
    assert "stages.shift_noise_mm" in report and "Each pixel of error costs" in report
    assert "stages are too coarse on M.tilt_y" in report
    camera = "reference_pixel = [500, 500]\nelectrons_per_count = 1\nread_noise_electrons = 2\n"
    rest = "[stages]\nshift_noise_mm = 0.001\ntilt_noise_deg = 0.001\n[tolerance]\nwavefront_waves = 0.05"
    status, report, _ = check(MIRROR + camera + rest)
    assert status == 0 and not re.search(r"\*|assumed|too coarse", report)


def test_a_mirrors_focus_scatters_as_much_as_its_place(tmp_path):
    """A mirror that stands 1 mm back takes its focus along, so the light has 1 mm more to go."""
    (tmp_path / "mine.toml").write_text(MIRROR)
    assert focus_scatter_mm(load_system(tmp_path / "mine.toml")) == pytest.approx(1, rel=0.01)


def test_a_kind_of_sensor_with_no_adviser_gets_the_general_forecast(check, monkeypatch):
    monkeypatch.setattr("alignlib.report.camera_advice.ADVISERS", {})
    status, report, _ = check(MIRROR)
    assert status == 0 and "Invisible:" in report and "the spot's radius" not in report


@pytest.mark.parametrize(
    ("name", "right", "wrong"),
    [("fiber_coupler", 6.2, 6.43), ("fiber_coupler", 6.2, 3), ("spatial_filter", 20, 24)],
)
def test_a_fiber_or_pinhole_out_of_focus_gets_its_gap(check, name, right, wrong):
    text = shipped_systems()[name].read_text("utf-8")
    assert "out of focus" not in check(text)[1]
    report = check(text.replace(f"gap_mm = {right}", f"gap_mm = {wrong}"))[1]
    gaps = re.search(r"Warning: .* out of focus .* gap_mm is ([\d.]+), and ([\d.]+) would", report).groups()
    assert list(map(float, gaps)) == pytest.approx([wrong, right], rel=0.003)
