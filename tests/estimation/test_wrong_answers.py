"""Inputs that once got a confident wrong answer. Each is now right within 4σ, or withheld with its cause."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from _odd_benches import Ghost, LooseMount, OddBench, StrayLight, Vibration, WarmUp, unit_offsets
from bench_trials.faults import BrokenBench
from run_findings import findings
from scipy import ndimage

import alignlib
from alignlib.cli.main import main
from alignlib.lab.first_run import check_bench
from alignlib.optics.wavefront import wavefront_error
from alignlib.sensing.patch import patch_of
from alignlib.sensors import sensor_of
from alignlib.simulation.scoring import is_truly_aligned


def taken(bench, count, seed=0):
    """Frames at random readings, and those readings."""
    ranges, frames = bench.system.half_ranges, []
    readings = np.random.default_rng(seed).uniform(-1, 1, (count, len(ranges))) * ranges
    for move in np.diff(readings, axis=0, prepend=0):
        bench.move(move)
        frames.append(bench.capture())
    return frames, readings


def errors_in_sigma(run, bench):
    return np.abs(run["estimate"].values[-1] - bench.state) / run["sigma"].values[-1]


def assert_withheld(found):
    assert found.attrs["status"] == "model mismatch", found.attrs
    assert found["correction"].isnull().all() and found["next_reading"].isnull().all()


def spoilt_bench(system, spoil, seed=0):
    """`spoil` takes the light, and each pixel's x and y in the spot's standard deviations."""

    class Spoilt(OddBench):
        def spoilt(self, light, origin):
            return spoil(light, *unit_offsets(light)[::-1])

    return Spoilt(system, seed)


PICTURES = {
    "bars": (
        lambda light, x, y: (np.maximum(abs(x), abs(y)) < 2) * (2 + np.sign(np.sin(5 * x))) * light**0.1
    ),
    "two beams": lambda light, x, y: light + ndimage.shift(light, (0, 60), order=1),
    "half blocked": lambda light, x, y: light * (x > 0),
}


@pytest.mark.parametrize(
    ("picture", "cause"), [("bars", "a pattern"), ("two beams", "a second beam"), ("half blocked", "clips")]
)
def test_frames_of_something_else(system, picture, cause):
    found = alignlib.estimate(system, *taken(spoilt_bench(system, PICTURES[picture]), 6))
    assert_withheld(found)
    assert cause in found.attrs["message"]


def test_a_run_on_such_frames_moves_nothing(system):
    run = alignlib.align(spoilt_bench(system, PICTURES["bars"]), system)
    assert run.attrs["status"] == "model mismatch" and "unlike the model's picture" in run.attrs["message"]
    assert not run["move"].any() and set(run["unused"].values) == {"unlike the model"}


def test_a_run_whose_frames_turn_wrong_goes_back_to_its_start(system):
    def spoil(light, x, y):
        return light * (x * y) ** 2 if len(steps) >= 3 else light

    steps = []
    run = alignlib.align(spoilt_bench(system, spoil), system, on_step=steps.append)
    assert "unlike the model's picture" in run.attrs["message"] and run["move"][:3].any()
    assert run["move"].sum("frame").values == pytest.approx(0, abs=1e-9)


@pytest.fixture(scope="module")
def collimator():
    return alignlib.load_system("collimator")


@pytest.fixture(scope="module")
def saved(collimator):
    bench = alignlib.VirtualBench(collimator, "lab", 1)
    return bench, *taken(bench, 6, 1)


def test_moves_that_end_inside_the_backlash(collimator, saved):
    bench, frames, readings = saved
    found = alignlib.estimate(collimator, frames, readings)
    assert found.attrs["status"] == "estimated" and errors_in_sigma(found, bench).max() < 3
    assert found["scale"].sel(kind="slip") < 2.5  # the stages are not blamed


def test_one_frame_of_two_beams_is_left_out_and_named(collimator, saved):
    bench, frames, readings = saved
    twin = frames[2] | {"far": frames[2]["far"] // 2 + np.roll(frames[2]["far"], 400, axis=0) // 2}
    found = alignlib.estimate(collimator, [*frames[:2], twin, *frames[3:]], readings)
    assert found["unused"].values.tolist() == ["", "", "crowded", "", "", ""]
    assert found.attrs["status"] == "estimated" and errors_in_sigma(found, bench).max() < 4


@pytest.mark.parametrize(
    ("slip", "cause"),
    [
        (lambda readings: np.roll(readings, 1, axis=0), "rows early"),
        (lambda readings: readings / 1000, "shifts' unit"),
        (lambda readings: 0 * readings, "unrelated readings"),
    ],
    ids=["shifted by a row", "mm under µm", "no readings"],
)
def test_a_slip_in_the_table(collimator, saved, slip, cause):
    found = alignlib.estimate(collimator, saved[1], slip(saved[2]))
    assert_withheld(found)
    assert cause in findings(found)


def binned(frame):
    if isinstance(frame, dict):
        return {name: binned(each) for name, each in frame.items()}
    return frame.reshape(len(frame) // 2, 2, -1, 2).sum(axis=(1, 3), dtype=np.uint16)


@pytest.mark.parametrize("name", ["collimator", "two_lens"])
def test_binned_frames(name):
    system = alignlib.load_system(name)
    bench = alignlib.VirtualBench(system, "lab", 1)
    halved = (replace(each, shape=(each.shape[0] // 2, each.shape[1] // 2)) for each in system.cameras)
    binning = SimpleNamespace(move=bench.move, capture=lambda: binned(bench.capture()))
    run = alignlib.align(binning, system.with_cameras(*halved))
    assert run.attrs["status"] == "model mismatch" and "binning" in run.attrs["message"]
    assert run["remaining_move"].isnull().all()


def test_a_direction_that_one_star_cannot_see_keeps_its_prior_width():
    system = alignlib.load_system("observatory")
    primary, secondary = system.elements
    moves = ("shift_x", 2.0), ("shift_y", 2.0), ("tilt_x", 0.27), ("tilt_y", 0.27), ("shift_z", 0.5)
    system = replace(system, elements=(primary, replace(secondary, moves=moves)))
    starts = [[2, 0, 0, tilt, 0] for tilt in np.linspace(-0.3, 0.3, 121)]
    coma_free = starts[wavefront_error(system, np.array(starts)).argmin()]
    bench, frames = alignlib.VirtualBench(system, "careful", 0, coma_free), []
    readings = np.outer([1, -1], system.half_ranges * system.is_focus)
    for move in np.diff(readings, axis=0, prepend=0):
        bench.move(move)
        frames.append(bench.capture())
    found = alignlib.estimate(system, frames, readings)
    assert found["sigma"].values[-1, 0] > 0.6 and errors_in_sigma(found, bench).max() < 4


@pytest.fixture
def pinhole(build):
    lens = {"name": "L", "gap_mm": 50, "radii_mm": [51.5, np.inf], "thicknesses_mm": [3], "glasses": [1.515]}
    hole = {"name": "hole", "gap_mm": 98.02, "diameter_mm": 0.05, "moves": {"shift_x": 0.02, "shift_y": 0.02}}
    return build({"wavelength_nm": 635, "diameter_mm": 4}, [lens, hole], 30)


def test_a_pinhole_at_a_focus_is_refused_before_any_move(pinhole, tmp_path, capsys):
    bench = alignlib.VirtualBench(pinhole)
    start, run = bench.state, alignlib.align(bench, pinhole)
    assert run.attrs["status"] == "undetermined" and "no visible axis" in findings(run)
    assert "No axis" in check_bench(bench, pinhole).faults[0] and (bench.state == start).all()
    main(["check", str(tmp_path / "built.toml"), "--figure", str(tmp_path / "check.png")])
    said = " ".join(capsys.readouterr().out.split())
    assert "of the light, which matters" in said and "does not harm" not in said


def test_a_beam_walk_with_one_camera_is_not_called_aligned():
    system = alignlib.load_system("beam_walk").views[0]
    run = alignlib.align(alignlib.VirtualBench(system), system)
    assert run.attrs["status"] == "undetermined" and "harm to angle" in findings(run)


@pytest.mark.parametrize("kind", [Ghost, LooseMount])
def test_a_ghost_or_a_mount_that_is_not_rigid_is_aligned(system, kind):
    statuses = []
    for seed in range(4):  # about one such run in five cannot vouch for its result
        run = alignlib.align(bench := kind(system, seed), system)
        statuses.append(run.attrs["status"])
        assert is_truly_aligned(system, bench.state, bench.flaws) and errors_in_sigma(run, bench).max() < 4
    assert statuses.count("aligned") >= 2


def test_a_glow_of_stray_light_is_taken_out(system):
    class Dark(StrayLight):
        def spoilt(self, light, origin):
            return light

    glowing, dark = (
        sensor_of(system).measure(system, patch_of(system, kind(system, 0).capture()))
        for kind in (StrayLight, Dark)
    )
    assert glowing.remark.kind == "glow" and not dark.remark
    assert (np.abs(glowing.values - dark.values) < 3 * glowing.noise).all() and glowing.noise.max() < 0.2


def test_vibration_spoils_only_one_width(system):
    found = alignlib.estimate(system, *taken(bench := Vibration(system, 0), 12))
    assert found["scale"].sel(kind="smear") > 0.01 and errors_in_sigma(found, bench).max() < 4
    assert found["scale"].sel(kind="air") < 0.03  # which would spoil all three


def test_a_lopsided_pattern_widens_the_error_bars_and_is_named(system):
    """The best Gaussian stays on the axis, while the center of light leaves it."""

    def lopsided(light, x, y):
        return light * (1 + 0.06 * (y**3 - 1.5 * y)).clip(0, 2.5)

    benches = [spoilt_bench(system, lopsided, seed) for seed in range(3)]
    runs = [alignlib.align(bench, system, max_frames=16) for bench in benches]
    assert all(run.attrs["status"] != "aligned" for run in runs)
    assert sum("large lopsided" in findings(run) for run in runs) >= 2  # one run in twelve does not name it
    assert np.median([errors_in_sigma(*each).max() for each in zip(runs, benches, strict=True)]) < 4


def test_a_laser_that_is_warming_up_is_allowed_for(system):
    scores = []
    for seed in range(3):
        found = alignlib.estimate(system, *taken(bench := WarmUp(system, seed), 12, seed))
        scores.append(errors_in_sigma(found, bench))
        assert 0.01 < found["scale"].sel(kind="settling") < 0.1  # the spot starts 3% wider
    assert np.sqrt(np.mean(np.square(scores))) < 1.3


def test_the_shading_term_explains_what_a_smudged_filter_does_to_the_moments(system):
    sensor, bench = sensor_of(system), alignlib.VirtualBench(system, "none")
    patches = [patch_of(system, frame) for frame in taken(bench, 8)[0]]

    def smudged(patch):
        row, column = np.indices(patch.counts.shape) + np.reshape(patch.origin[::-1], (2, 1, 1))
        light = (patch.counts - 500.0) * (1 + 0.1 * np.sin((column + row / 2) / 100))
        return replace(patch, counts=500 + light)

    clean, shaded = (
        np.array([sensor.measure(system, spoil(patch)).values for patch in patches])
        for spoil in (lambda patch: patch, smudged)
    )
    (term,) = (each for each in sensor.terms() if each.name == "shading")
    effect, change = term.on_readings(clean)[:, :5].reshape(40, -1), (shaded - clean)[:, :5].ravel()
    weights = np.linalg.solve(effect.T @ effect + np.eye(effect.shape[1]), effect.T @ change)
    assert np.linalg.norm(change - effect @ weights) < 0.2 * np.linalg.norm(change)
    assert 0.03 < np.linalg.norm(weights) < 0.2


def test_cameras_that_are_upside_down_are_not_taken_for_coarse_stages(build):
    mirror = {"fold_deg": 90, "diameter_mm": 25.4, "moves": {"tilt_x": 0.06, "tilt_y": 0.06}}
    mirrors = [
        mirror | {"name": "M1", "gap_mm": 100, "toward": "+x"},
        mirror | {"name": "M2", "gap_mm": 200, "toward": "-x"},
    ]
    tables = {"stages": {"tilt_noise_deg": 0.001}, "tolerance": {"pointing_mm": 0.1}}
    system = build(
        {"wavelength_nm": 633, "diameter_mm": 0.8}, mirrors, {"near": 90, "far": 600}, 40, **tables
    )
    system = system.with_cameras(*(replace(each, shape=(160, 160)) for each in system.cameras))
    for seed in range(3):
        start = np.random.default_rng(seed).uniform(-0.03, 0.03, 4)
        bench = BrokenBench(alignlib.VirtualBench(system, "none", seed, start), "flipped camera", axis=2)
        assert alignlib.align(bench, system).attrs["status"] == "flipped camera"


def test_a_blank_frame_of_one_of_two_cameras_is_named(collimator, saved):
    frames, readings = saved[-2:]
    name = collimator.camera.name
    blank = np.resize(frames[3][name][0], collimator.camera.shape)
    found = alignlib.estimate(collimator, [*frames[:3], frames[3] | {name: blank}, *frames[4:]], readings)
    blank = findings(found)["blank camera"]
    assert (blank.frame, blank.camera) == (4, f"camera {name}")


FOCUS_SCAN = """
source = { wavelength_nm = 1030, diameter_mm = 2.62 }
element = [{ name = "lens", gap_mm = 100, focal_mm = 100, moves = { shift_z = 6 } }]
camera = { gap_mm = 100, pixel_um = 5.2, shape = [160, 160], reference_pixel = "unknown" }
stages = { shift_noise_mm = 0.01 }
"""


def focus_scan(folder, places, readings, widening=1.0):
    """The findings on a Gaussian beam that is so many times too wide past its focus."""
    (folder / "scan.toml").write_text(FOCUS_SCAN, "utf-8")
    rng, squares = np.random.default_rng(0), ((np.indices((160, 160)) - 79.5) ** 2).sum(axis=0)
    radii = np.hypot(0.025, 0.0131 * places) / 5.2e-3 * np.where(places > 0, widening, 1)
    frames = [rng.poisson(100 + 3000 * np.exp(-2 * squares / radius**2)) for radius in radii]
    return findings(alignlib.estimate(alignlib.load_system(folder / "scan.toml"), frames, readings[:, None]))


def test_a_sound_table_is_not_blamed_for_an_odd_beam(tmp_path):
    places = np.linspace(-6, 6, 25)
    assert not {"rows early", "rows late"} & set(focus_scan(tmp_path, places, places, 1.35))


@pytest.mark.parametrize(("shift", "cause"), [(1, "rows early"), (-1, "rows late")])
def test_a_shifted_table_of_a_focus_scan_is_named(tmp_path, shift, cause):
    places = np.random.default_rng(1).uniform(-6, 6, 9)
    assert cause in focus_scan(tmp_path, places, np.roll(places, shift))
