from dataclasses import replace

import numpy as np
import pytest

from alignlib import load_system, render
from alignlib.optics.seeing import PupilModes, blurred, seeing_mm, turbulence_rad


@pytest.fixture(scope="module")
def telescope():
    return load_system("observatory")


def test_the_blur_has_its_width_and_keeps_the_light(telescope):
    assert seeing_mm(telescope) == pytest.approx(6000 * np.radians(1.5 / 3600), rel=1e-3)
    point = np.zeros((1, 256, 256))
    point[0, 128, 128] = 1
    (star,) = blurred(point, 20)
    assert star[128, 138] == pytest.approx(star.max() / 2, rel=0.01) and star.sum() == pytest.approx(1)
    focused, donut = render(telescope, [[0, 0, 0], [0, 0, 0.5]]).values
    assert (focused.sum(), donut.sum()) == pytest.approx((1, 1), abs=0.02)
    assert (focused > focused.max() / 2).sum() == pytest.approx(np.pi * (43.6 / 9 / 2) ** 2, rel=0.35)


def test_a_clear_pupils_modes_are_zernikes_with_nolls_variances(telescope):
    clear = replace(telescope, source=replace(telescope.source, obstruction_mm=0.0))
    x, y = np.random.default_rng(0).uniform(-0.7, 0.7, (2, 9))
    modes, r2 = PupilModes(clear, 4), x * x + y * y
    values, along_x, along_y = modes(x, y)
    np.testing.assert_allclose(values[7], 8**0.5 * (3 * r2 - 2) * x, atol=1e-9)
    np.testing.assert_allclose(values[11], 5**0.5 * (6 * r2**2 - 6 * r2 + 1), atol=1e-9)
    np.testing.assert_allclose(along_x, (modes(x + 1e-7, y)[0] - values) / 1e-7, atol=1e-4)
    np.testing.assert_allclose(along_y, (modes(x, y + 1e-7)[0] - values) / 1e-7, atol=1e-4)
    strength = (600 / (0.98 * 650e-6 / np.radians(1.5 / 3600))) ** (5 / 3)
    assert turbulence_rad(clear, [1, 2, 3]) ** 2 / strength == pytest.approx([0.448, 0.023, 0.0062], rel=0.02)
