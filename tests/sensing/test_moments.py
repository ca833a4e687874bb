import numpy as np
import pytest

import alignlib
from alignlib.sensing.fitted import predict_moments
from alignlib.sensing.locate import Patch, cut_patch
from alignlib.sensing.moments import measure_moments, moments_near, ripple_response


def test_an_elliptical_gaussian_on_a_ramp_has_only_a_center_and_two_widths(system):
    y, x = np.indices((325, 325))
    light = 3e4 * np.exp(-(((x - 160.3) / 24) ** 2 + ((y - 165.8) / 18) ** 2) / 2) + 500 + 0.2 * x - 0.1 * y
    values = measure_moments(system, Patch(light, (1000, 900))).values
    assert values == pytest.approx([1160.3 - 1374.5, 1065.8 - 1099.5, 21, 3] + 10 * [0], abs=3e-3)


def test_noisy_frames_scatter_about_the_prediction_by_the_stated_noise(model):
    bench = alignlib.VirtualBench(model.system, {"roughness": 1, "hot_pixels": 1e-4}, seed=1)
    moments = [measure_moments(model.system, cut_patch(bench.capture(), model.patch_size)) for _ in range(12)]
    predicted = predict_moments(model.system, bench.state[None], bench.flaws)[0]
    sigmas = np.array([(shape.values - predicted) / shape.noise for shape in moments])
    assert 0.8 < np.sqrt((sigmas**2).mean()) < 1.2


@pytest.mark.parametrize("shift_z_mm", [0, -3, -5, 5])
def test_coarse_samples_give_the_moments_of_every_pixel_even_near_the_focus(shift_z_mm):
    system = alignlib.load_system("two_lens_despace")
    state = np.append(0.5 * system.half_ranges[:-2], [0, shift_z_mm])
    frame = alignlib.render(system, state)[0]
    whole = moments_near(frame.values, (np.array(frame.shape) - 1) / 2, 20)
    assert predict_moments(system, state[None])[0, 2:] == pytest.approx(whole[2:], abs=0.01)


def test_a_ripple_changes_the_moments_as_the_closed_form_says(system):
    y, x = np.indices((325, 325)) - 162
    light, wave = 3e4 * np.exp(-((x / 23) ** 2 + (y / 18) ** 2) / 2), np.array([0.06, -0.03])
    plain, rippled = (
        measure_moments(
            system, Patch(light * (1 + depth * np.cos(wave[0] * x + wave[1] * y + 1)), (0, 0))
        ).values
        for depth in (0, 0.01)
    )
    expected = 0.01 * (ripple_response(plain[None], wave[None])[0, :, 0] * np.exp(1j)).real
    assert rippled - plain == pytest.approx(expected, abs=0.06 * abs(expected).max())
