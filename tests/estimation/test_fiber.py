"""A power meter behind a fiber or a pinhole."""

import re
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from bench_trials.fiber import FIBER_FLAWS, coupling_trial

import alignlib
from alignlib.errors import AlignError
from alignlib.formats.system_file import shipped_systems
from alignlib.optics.camera_position import with_camera_gap
from alignlib.optics.coupling import log_power, peak_of
from alignlib.optics.job import angle_urad
from alignlib.simulation.scoring import is_truly_aligned


@pytest.fixture(scope="module")
def coupler():
    return alignlib.load_system("fiber_coupler")


@pytest.fixture
def lens(tmp_path):
    """A lens on a stage before a fiber whose mode is a fifth wider than the focus."""
    (tmp_path / "lens.toml").write_text(
        "source = { wavelength_nm = 780, diameter_mm = 2.2 }\n"
        'element = [{ name = "L", gap_mm = 11, focal_mm = 11, '
        "moves = { shift_x = 0.02, shift_y = 0.02, shift_z = 0.15 } }]\n"
        "meter = { gap_mm = 11, mode_field_um = 6 }\nstages = { shift_noise_mm = 0.00005 }\n"
    )
    return alignlib.load_system(tmp_path / "lens.toml")


class TextbookCoupler:
    """The template's two mirrors by closed forms, with a beam a tenth wider than its file says."""

    def __init__(self, state, dark=0.0, dark_noise=0.0, gains=1.02):
        self.state, self.rng, self.moves = np.array(state, float), np.random.default_rng(0), 0
        self._dark, self._dark_noise, self._gains = dark, dark_noise, gains

    def move(self, delta):
        self.state, self.moves = self.state + self._gains * delta, self.moves + 1

    def share(self):
        # Out of the fold's plane a tilt turns the beam by √2 times its angle, and in it by twice.
        first, second = np.radians(self.state.reshape(2, 2)) * [[2**0.5, 2], [2**0.5, -2]]
        offset, angle, radius = 500 * first + 100 * second, first + second, 0.66
        return np.exp(-offset @ offset / radius**2 - angle @ angle * (np.pi * radius / 780e-6) ** 2)

    def capture(self):
        flicker, noise = self.rng.normal(size=2)
        return 730 * (self.share() * (1 + 0.005 * flicker) + self._dark + self._dark_noise * noise)


@pytest.mark.parametrize("state", [[0, 0, 0], [0.002, -0.001, 0], [0.001, 0, 0.04]])
def test_the_coupling_is_the_overlap_integral(lens, state):
    x, k, waist = np.linspace(-0.03, 0.03, 601), 2 * np.pi / 780e-6, 780e-6 * 11 / (np.pi * 1.1)
    q, mode, expected = state[2] + 1j * k * waist**2 / 2, np.exp(-((x / 0.003) ** 2)), 1
    for shift in state[:2]:
        beam = np.exp(-1j * k * (x - shift) ** 2 / (2 * q))
        expected *= abs(beam @ mode) ** 2 / (beam @ beam.conj()).real / (mode @ mode)
    assert np.exp(log_power(lens, np.array([state], float))[0]) == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("shift", [0, 0.012, 0.03, 0.04])
def test_a_pinhole_passes_what_falls_on_it(shift):
    x, y = 0.0125 * (np.indices((500, 500)) / 249.5 - 1)
    waist = 633e-6 * 20 / (np.pi * 0.5)
    light = (
        2 / (np.pi * waist**2) * np.exp(-2 * ((x - shift) ** 2 + y**2) / waist**2) * (np.hypot(x, y) < 0.0125)
    )
    found = log_power(alignlib.load_system("spatial_filter"), np.array([[shift, 0, 0.0]]))[0]
    assert found == pytest.approx(np.log(light.sum() * (0.0125 / 249.5) ** 2), abs=0.05, rel=0.02)


@pytest.mark.parametrize(
    ("start", "dark", "most"),
    [
        ([0.006, 0.003, 0.002, -0.002], {"dark": 0.03, "dark_noise": 1e-3}, 14),
        ([0.05, -0.02, 0.01, 0.03], {"dark": 0.01, "dark_noise": 1e-3}, 40),
        ([0.05, -0.02, 0.01, 0.03], {"dark_noise": 1e-3}, 40),
        ([0.05, -0.02, 0.01, 0.03], {}, 40),
    ],
    ids=["in light", "in darkness", "with a zeroed meter", "with no noise in the dark"],
)
def test_a_textbook_fiber_is_coupled(coupler, start, dark, most):
    run = alignlib.align(bench := TextbookCoupler(start, **dark), coupler)
    assert run.attrs["status"] == "aligned" and run.sizes["frame"] <= most and bench.share() > 0.95
    assert abs(run["coupling"] - bench.share()) < 4 * run["coupling_sigma"] + 0.005


def test_backlash_wider_than_the_peak_does_not_matter(coupler):
    run = coupling_trial(coupler, 0.4, FIBER_FLAWS | {"backlash_mm": 0.008}, alignlib.align, 1)
    assert run["status"] == "aligned" and run["share"] > 0.95


def test_a_lens_on_a_stage_is_coupled(lens):
    run = coupling_trial(lens, 0.4, FIBER_FLAWS, alignlib.align, 0)
    assert run["status"] == "aligned" and run["share"] > 0.95


@pytest.mark.parametrize("gains", [[0, 1, 1, 1], [1, 1, -1, 1]], ids=["stuck", "reversed"])
def test_a_faulty_mirror_neither_loses_the_light_nor_is_called_aligned_wrongly(coupler, gains):
    bench = TextbookCoupler([0.006, 0.003, 0.002, -0.002], 0.001, 1e-4, np.array(gains))
    before, run = bench.share(), alignlib.align(bench, coupler, max_frames=30)
    assert bench.share() > (0.85 if run.attrs["status"] == "aligned" else 0.9 * before) > 0.2


@pytest.mark.parametrize(
    ("reading", "status"),
    [(np.nan, "bad reading"), (np.inf, "saturated"), (9.9e37, "saturated"), (None, "frozen frame")],
)
def test_a_bad_reading_leads_to_no_move_but_the_one_back_to_the_light(coupler, reading, status):
    bench, readings, moves, shares = TextbookCoupler([0.006, 0.003, 0.002, -0.002]), [], [], []

    def capture():
        readings.append(bench.capture() if len(readings) < 5 else reading or readings[-1])
        moves.append(bench.moves)
        shares.append(bench.share())
        return readings[-1]

    run = alignlib.align(SimpleNamespace(move=bench.move, capture=capture), coupler)
    assert run.attrs["status"] == status and moves[-2] == moves[5]
    assert bench.share() == pytest.approx(max(shares[:5]))


def test_with_no_laser_it_says_that_no_light_came(coupler):
    run = alignlib.align(TextbookCoupler([9, 9, 9, 9], 0.01, 1e-3), coupler, max_frames=25)
    assert run.attrs["status"] == "no spot" and np.isnan(run["coupling"])


def test_a_run_is_logged_replayed_and_reported(coupler, tmp_path):
    run = alignlib.align_logged(TextbookCoupler([0.006, 0.003, 0.002, -0.002]), coupler, tmp_path)
    replayed = (recorded := alignlib.load_run(tmp_path)).replay(coupler)
    assert replayed.attrs["status"] == "aligned" and np.allclose(replayed["estimate"], run["estimate"])
    page = re.sub("<style>.*</style>|<img[^>]*>", "", recorded.report().read_text("utf-8"), flags=re.DOTALL)
    assert "90% of the best coupling" in page and "The power" in page
    assert not re.search("(?i)frame|spot", page)


def test_a_run_on_a_fiber_out_of_focus_says_how_little_its_peak_has(coupler):
    system = with_camera_gap(coupler, 6.43)
    run = alignlib.align(alignlib.VirtualBench(system, "none", start=np.zeros(4)), system)
    # A waist of 2.5 µm has a Rayleigh range of 25 µm, and the overlap is 1 / (1 + (230 / 50)²).
    assert re.search("even the peak has only [45]% of the source's power", run.attrs["message"])


def test_an_estimate_from_a_column_of_readings(coupler, tmp_path):
    bench, widths = TextbookCoupler([0.006, 0.003, 0.002, -0.002]), peak_of(coupler).widths
    places, readings = np.vstack([0 * widths[0], widths, -widths, widths / 2]) * 0.7, []
    for move in np.diff(places, axis=0, prepend=0):
        bench.move(move)
        readings.append(bench.capture())
    found = alignlib.estimate(coupler, readings, places, log=tmp_path)
    assert (abs(found["estimate"].values[-1] - bench.state) < 3 * found["sigma"].values[-1]).all()
    bench.move(found["correction"].values)
    assert found.attrs["status"] == "estimated" and bench.share() > 0.9
    assert alignlib.estimate(coupler, readings[:3], places[:3]).attrs["status"] == "undetermined"


def test_cameras_find_the_light_and_the_meter_has_the_last_word(build):
    lens = {"name": "L", "gap_mm": 11, "focal_mm": 11, "moves": {"shift_x": 0.2, "shift_y": 0.2}}
    tables = {"meter": {"gap_mm": 11, "mode_field_um": 5}, "stages": {"shift_noise_mm": 5e-5}}
    system = build({"wavelength_nm": 780, "diameter_mm": 2.2}, [lens], 12.5, **tables)
    bench = alignlib.VirtualBench(system, FIBER_FLAWS | {"roughness": 0.1})
    assert bench.capture().keys() == {"camera", "meter"} and bench.meter.share(bench.state) < 1e-6
    run = alignlib.align(bench, system)
    assert run.attrs["status"] == "aligned" and bench.meter.share(bench.state) > 0.9
    with pytest.raises(AlignError, match="each of camera, meter"):
        alignlib.align(SimpleNamespace(move=bench.move, capture=lambda: 1.0), system)


def test_uneven_steps_are_recovered():
    system = replace(alignlib.load_system("beam_walk"), step_asymmetry=0.1)
    bench = alignlib.VirtualBench(system, {"step_asymmetry": 0.2, "dead_zone": 0.02}, 3)
    before, ranges = bench.state, system.half_ranges
    for move in (ranges / 2, -ranges / 2):
        bench.move(move)
    assert abs((bench.state - before) / ranges).max() > 0.04
    run = alignlib.align(bench, system)
    assert run.attrs["status"] == "aligned" and is_truly_aligned(system, bench.state, bench.flaws)
    assert run["scale"].sel(kind="slip") < 2  # they are not taken for noise


def test_a_simulated_bench_has_the_uneven_steps_of_its_system_file():
    system, shares = replace(alignlib.load_system("fiber_coupler"), step_asymmetry=0.1), []
    for seed in range(30):
        bench = alignlib.VirtualBench(system, "none", seed, np.zeros(4))
        bench.move(system.half_ranges)
        bench.move(-system.half_ranges)
        shares.append(bench.state / system.half_ranges)
    assert np.std(shares) == pytest.approx(0.1, rel=0.15)


def test_a_tolerance_on_the_beams_angle(tmp_path):
    (tmp_path / "walk.toml").write_text(
        shipped_systems()["beam_walk"].read_text("utf-8").split("[tolerance]")[0]
        + "\n[tolerance]\nangle_urad = 200\n",
        "utf-8",
    )
    system, state = alignlib.load_system(tmp_path / "walk.toml"), np.array([0, 0, 0, np.degrees(1.5e-4)])
    assert angle_urad(system, state[None]) == pytest.approx(300)
    assert is_truly_aligned(system, state / 2, 0.0) and not is_truly_aligned(system, state, 0.0)
    run = alignlib.align(bench := alignlib.VirtualBench(system), system)
    assert run.attrs["status"] == "aligned" and angle_urad(system, bench.state[None]) < 200
