from dataclasses import replace

import numpy as np
import pytest

import alignlib
from alignlib.sensing.moments import measure_moments
from alignlib.sensing.patch import patch_of
from alignlib.simulation.beam import BeamPattern
from alignlib.simulation.camera import PEDESTAL, VirtualCamera
from alignlib.simulation.flaw_sizes import flaw_sizes

ALIGNED = np.zeros(8)


def spot_patch(bench):
    return bench.capture()[975:1225, 1250:1500].astype(float)


def test_a_frame_is_the_rendered_spot_with_the_stated_noise(system):
    bench = alignlib.VirtualBench(system, "none", start=ALIGNED)
    frame = bench.capture()
    assert frame.shape == (2200, 2750) and frame.dtype == np.uint16
    assert frame[:500].mean() == pytest.approx(PEDESTAL, abs=0.1)
    assert frame[:500].std() == pytest.approx(5 / 0.3, rel=0.01)
    light, clean = spot_patch(bench) - PEDESTAL, alignlib.render(system, ALIGNED)[0].values
    assert light.max() == pytest.approx(2**15, rel=0.06)
    clean = clean * light.sum()
    assert ((light - clean) / np.sqrt(clean / 0.3 + (5 / 0.3) ** 2)).std() == pytest.approx(1, rel=0.02)
    assert not np.array_equal(frame[:500], bench.capture()[:500])


def test_shot_noise_is_independent_from_pixel_to_pixel_and_from_frame_to_frame(system):
    sensor = replace(system.camera, shape=(40, 60))
    camera = VirtualCamera(sensor, flaw_sizes("none"), np.random.default_rng(0))
    frames = np.array([camera.expose(np.full((40, 60), 1e4), np.zeros(2, int)) for _ in range(800)], float)
    # The laser's power changes all pixels alike, so each sum has as many of them added as taken away.
    for signs in (np.sign(np.arange(40) - 19.5)[:, None], np.sign(np.arange(60) - 29.5)):
        sums = (frames * signs).sum(axis=(1, 2)) / np.sqrt(40 * 60 * sensor.variance(1e4))
        assert sums.std() == pytest.approx(1, rel=0.1) and abs(sums.mean()) < 0.15


def test_only_commanded_axes_move_and_they_get_the_process_noise(system):
    bench, move = alignlib.VirtualBench(system, "none"), np.array([0.01, 0, 0, 0, 0, 0.1, 0, 0])
    path = [bench.state]
    for _ in range(2000):
        bench.move(move)
        path.append(bench.state)
    steps = np.diff(path, axis=0)
    assert steps.mean(axis=0) == pytest.approx(move, rel=0.05)
    assert steps.std(axis=0) == pytest.approx([0.005, 0, 0, 0, 0, 0.04, 0, 0], rel=0.05)


def test_a_seed_is_one_bench_at_every_size_of_flaw(system):
    rough, careful, again = (alignlib.VirtualBench(system, size, 3) for size in ("rough", "careful", "rough"))
    assert np.array_equal(rough.state, careful.state) and (abs(rough.state) <= system.half_ranges / 2).all()
    assert careful.flaws == pytest.approx(rough.flaws / 10) and rough.flaws.any()
    assert np.array_equal(rough.capture(), again.capture())


@pytest.mark.parametrize(
    "flaw",
    [{"coma_rad": 0.1}, {"trefoil_rad": 0.1}, {"spherical_rad": 0.1}, {"fringes": 0.01}, {"dust": 30}]
    + [{"hot_pixels": 1e-3}, {"reference_px": 1}, {"drift_mm": 0.002}, {"pivot_mm": 19}],
    ids=str,
)
def test_each_further_flaw_shows_in_the_frame(system, flaw):
    start = [0, 0, 0, 0, 0, 0, 1, 0]
    flawed, flawless = (spot_patch(alignlib.VirtualBench(system, each, 1, start)) for each in (flaw, {}))
    assert abs(flawed - flawless).max() > 100


def test_backlash_is_lost_on_reversal_and_cross_talk_reaches_other_axes(system):
    loose, leaky, tight = (
        alignlib.VirtualBench(system, each) for each in ({"backlash_mm": 0.008}, {"cross_talk": 0.01}, {})
    )
    lag = []
    for sign in (1, 1, -1):
        for bench in (loose, leaky, tight):
            bench.move(sign * 0.1 * np.eye(8)[0])
        lag.append((loose.state - tight.state)[0])
    assert np.diff(lag) == pytest.approx([0, 0.008])
    assert (leaky.state != tight.state).tolist() == [False] + 7 * [True]


def test_a_spot_off_the_sensor_leaves_a_dark_frame(system):
    for shift in (5, 500):
        assert alignlib.VirtualBench(system, start=shift * np.eye(8)[2]).capture().max() < PEDESTAL + 150


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"flaws": "awful"}, "careful"),
        ({"flaws": {"fringe": 1}}, "fringes"),
        ({"flaws": {"dust": -1}}, "zero or more"),
        ({"seed": -1}, "seed"),
        ({"start": [0, 0]}, "8 axes"),
    ],
)
def test_bad_arguments_are_refused(system, arguments, cause):
    with pytest.raises(alignlib.AlignError, match=cause):
        alignlib.VirtualBench(system, **arguments)


def test_a_blemished_beam_has_the_stated_rms_and_no_astigmatism(system):
    y, x = np.meshgrid(*2 * [np.linspace(-2.5, 2.5, 201)], indexing="ij")
    light = np.exp(-2 * (x**2 + y**2))
    phase, ripple = BeamPattern(system.source, 0.1, 0.02, np.random.default_rng(0))(x, y)
    rms = [np.sqrt(np.average(each**2, weights=light)) for each in (phase, ripple)]
    assert rms == pytest.approx([0.1, 0.02], rel=0.05)
    assert np.average(phase * (x**2 - y**2), weights=light) == pytest.approx(0, abs=1e-3)


def test_the_lab_bench_has_twelve_bits_jitter_and_a_real_lasers_third_order(system):
    third_orders = []
    for seed in range(6):
        bench = alignlib.VirtualBench(system, "lab", seed, start=ALIGNED)
        frames = [bench.capture() for _ in range(5)]
        moments = np.array([measure_moments(system, patch_of(system, frame)).values for frame in frames])
        assert 1500 < frames[0].max() <= 4095 and 0.1 < moments[:, :2].std(axis=0, ddof=1).mean() < 0.6
        third_orders.append(np.linalg.norm(moments[0, 5:9]) / moments[0, 2])
    assert 0.01 < np.median(third_orders) < 0.05


def test_a_restart_keeps_the_flaws_and_changes_the_start(system):
    bench = alignlib.VirtualBench(system, "lab")
    state, flaws = bench.state, bench.flaws.copy()
    bench.restart(1)
    assert np.array_equal(bench.flaws, flaws) and (bench.state != state).all()
