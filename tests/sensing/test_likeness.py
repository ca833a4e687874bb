"""One frame against the model's picture. The frames are drawn here from formulas, and not by our renderer."""

import numpy as np
import pytest

import alignlib
from alignlib.control.screening import look
from alignlib.sensing.locate import cut_patch
from alignlib.sensing.moments import COMA, SIZE, spot_sizes
from alignlib.sensors import sensor_of


def gaussian(x, y):
    return np.exp(-(x**2 + y**2) / 2)


def frame_of(system, light, peak=30_000, noise=20):
    """`light` is a function of x and y in the nominal spot's standard deviations."""
    rows, columns = system.camera.shape
    y, x = (np.arange(side, dtype=np.float32) - side / 2 + 40 for side in (rows, columns))
    counts = peak * light(x / spot_sizes(system)[0], y[:, None] / spot_sizes(system)[0])
    return (500 + counts + noise * np.random.default_rng(0).standard_normal((rows, columns))).astype(
        np.uint16
    )


def read(system, frame):
    sensor = sensor_of(system)
    patch = sensor.cut(frame)
    return sensor.measure(system, patch), sensor.artifact(patch), patch


def rejected(system, frame):
    return look(lambda: frame, 1, sensor_of(system).parts, np.zeros(len(system.axes)), [])[1]


UNLIKE = {
    "bars": lambda x, y: (np.maximum(abs(x), abs(y)) < 2) * (np.sin(5 * x) > 0),
    "25 dots": lambda x, y: (np.maximum(abs(x), abs(y)) < 2.5) * (np.cos(6.3 * x) + np.cos(6.3 * y) > 1),
    "two beams": lambda x, y: gaussian(x - 2.5, y) + 0.8 * gaussian(x + 2.5, y),
}


@pytest.mark.parametrize("light", UNLIKE.values(), ids=UNLIKE)
def test_a_frame_that_no_state_could_make_is_objected_to(system, light):
    assert read(system, frame_of(system, light))[0].objection.kind == "unlike the picture"


@pytest.mark.parametrize("peak", [30_000, 100], ids=["bright", "faint"])
def test_a_rippled_and_stretched_beam_is_not(system, peak):
    def light(x, y):
        return gaussian(0.8 * x, 1.1 * y) * (1 + 0.2 * np.sin(4 * x + 3 * y))

    reading, ghost, _ = read(system, frame := frame_of(system, light, peak))
    assert not reading.objection and not ghost and not rejected(system, frame)


@pytest.mark.parametrize("seed", range(4))
def test_a_hard_edged_spot_far_from_alignment_is_neither_objected_to_nor_taken_for_a_ghost(seed):
    system = alignlib.load_system("telescope")
    start = 1.5 * system.half_ranges * np.random.default_rng(seed).choice([-1, 1], len(system.axes))
    start[system.is_tilt] /= 4  # or the spot would leave the sensor
    reading, ghost, _ = read(system, alignlib.VirtualBench(system, "lab", seed, start).capture())
    assert not reading.objection and not ghost


@pytest.mark.parametrize(("strength", "apart"), [(0.08, 2.7), (0.08, 5.0), (0.25, 4.0)])
def test_a_ghost_is_found_and_taken_out(system, strength, apart):
    def light(x, y):
        return gaussian(x, y) + strength * gaussian(x - 0.6 * apart, y + 0.8 * apart)

    haunted, ghost, patch = read(system, frame_of(system, light))
    assert ghost.strength == pytest.approx(strength, rel=0.1)
    assert ghost.offset == pytest.approx(np.array([0.6, -0.8]) * apart * spot_sizes(system)[0], abs=2)
    clean, mended = read(system, frame_of(system, gaussian))[0], ghost.removed_from(patch)
    assert np.hypot(*haunted.values[COMA]) > 0.1 * clean.values[SIZE]
    assert sensor_of(system).measure(system, mended).values == pytest.approx(clean.values, abs=0.3)


@pytest.mark.parametrize(
    ("other", "reason"),
    [
        (lambda x, y: 0.9 * gaussian(x - 30, y + 10), "crowded"),
        (lambda x, y: 0.3 * gaussian(x - 30, y + 10), ""),
        (lambda x, y: 0.7 * gaussian(x - 30, 0 * y), ""),
        (lambda x, y: 0.9 * gaussian(40 * (x - 30), 40 * y), ""),
    ],
    ids=["as bright", "dimmer", "a band of stray light", "a hot pixel"],
)
def test_a_second_spot_far_away_spoils_a_frame_only_if_it_could_be_the_one(system, other, reason):
    assert rejected(system, frame_of(system, lambda x, y: gaussian(x, y) + other(x, y))) == reason


def test_a_hot_cluster_is_no_rival_to_a_small_spot_nor_noise_to_a_faint_one():
    y, x = np.mgrid[-500:500, -500:500] / 3
    noise = np.random.default_rng(0).normal(500, 20, x.shape)
    frame = noise + 20_000 * gaussian(x, y)
    frame[100:104, 700:704] = 60_000
    assert not cut_patch(frame, 48).has_rival
    frame += 15_000 * gaussian(x + 100, y)
    frame[100:104, 700:704] = 500
    assert cut_patch(frame, 48).has_rival
    faint = noise + 60 * gaussian(x, y)
    assert not cut_patch(faint, 48).has_rival
