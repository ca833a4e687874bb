"""Frames of collimated, slow and elliptical beams, against Gaussian beam theory and prysm."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from alignlib import render
from alignlib.optics.diffraction import render_windows
from alignlib.optics.sampling import MAX_SIDE, choose_sampling, covering

MOVES = {"shift_x": 0.01}
STOP = {"name": "stop", "gap_mm": 0, "diameter_mm": 100, "moves": MOVES}


def mirror(focal_mm, gap_mm):
    """A paraboloid, which is a thin lens with no aberration."""
    return {
        "name": "M",
        "gap_mm": gap_mm,
        "mirror": True,
        "radii_mm": [-2 * focal_mm],
        "conics": [-1],
        "moves": MOVES,
    }


def radii_mm(system):
    (frame,) = render(system, np.zeros((1, len(system.axes))))
    assert float(frame.sum()) == pytest.approx(1, abs=2e-3)
    return [2 * float(np.sqrt((frame * frame[way] ** 2).sum() / frame.sum())) for way in "xy"]


def gaussian_mm(waist, wavelength, before, focal, after):
    q = before + 1j * np.pi * waist**2 / wavelength
    return np.sqrt(-wavelength / np.pi / (1 / (1 / (1 / q - 1 / focal) + after)).imag)


@pytest.mark.parametrize("fresnel", [0.1, 0.7, 3, 10, 100])
@pytest.mark.parametrize("place", [0.3, 1, 1.4])
def test_spot_sizes_at_any_fresnel_number(build, fresnel, place):
    waist = (fresnel * 633e-6 * 500) ** 0.5
    theory = gaussian_mm(waist, 633e-6, 120, 500, 500 * place)
    source = {"wavelength_nm": 633, "diameter_mm": 2 * waist}
    system = build(source, [mirror(500, 120)], 500 * place, pixel_um=1000 * theory / 15)
    assert radii_mm(system) == pytest.approx([theory] * 2, rel=0.005)


@pytest.mark.parametrize("distance", [0.5, 30, 3000])
def test_a_bare_diode_with_two_waists_and_an_m2(build, distance):
    source = {"wavelength_nm": 780, "diameter_mm": [0.5, 1.2], "waist_mm": [-80, 200], "m2": 1.4}
    theory = [gaussian_mm(w, 1.4 * 780e-6, -z, np.inf, distance) for w, z in ((0.25, -80), (0.6, 200))]
    assert radii_mm(build(source, [STOP], distance, pixel_um=30)) == pytest.approx(theory, rel=0.005)


def test_a_fiber_and_its_collimator(build):
    system = build({"wavelength_nm": 780, "mode_field_um": 10}, [mirror(20, 20)], 400, pixel_um=40)
    assert radii_mm(system) == pytest.approx([gaussian_mm(0.005, 780e-6, 20, 20, 400)] * 2, rel=0.005)


def test_a_bare_diode_whose_fast_axis_overfills_its_collimator(build):
    lens = {"name": "L", "gap_mm": 6.1251, "radii_mm": [np.inf, -4.8], "conics": [0, -0.563], "moves": MOVES}
    lens |= {"thicknesses_mm": [3], "glasses": [1.6], "diameter_mm": 6}
    system = build({"wavelength_nm": 660, "diameter_mm": [0.0016, 0.004]}, [lens], 60, pixel_um=20)
    (frame,) = render(system, [[0]])
    slow = 2 * np.sqrt((frame * frame.y**2).sum() / frame.sum())
    assert float(slow) == pytest.approx(8 * 660e-6 / (np.pi * 0.002), rel=0.02)
    assert 0.98 < float(frame.sum()) < 0.998


def test_a_cylinder_focuses_one_way_and_its_roll_turns_the_spot(build):
    cylinder = mirror(300, 50) | {"cylinder": "x", "moves": {"tilt_z": 30}}
    system = build({"wavelength_nm": 633, "diameter_mm": 1.5}, [cylinder], 250, pixel_um=12)
    theory = [gaussian_mm(0.75, 633e-6, 50, focal, 250) for focal in (300, np.inf)]
    assert radii_mm(system) == pytest.approx(theory, rel=0.005)
    (frame,) = render(system, [[20]])
    xx, yy, xy = (float((frame * frame[a] * frame[b]).sum()) for a, b in ("xx", "yy", "xy"))
    assert np.degrees(np.arctan2(-2 * xy, yy - xx)) / 2 == pytest.approx(20, abs=0.1)


def test_both_integrals_agree_where_both_hold(system):
    state, debye = 0.5 * system.half_ranges[None], choose_sampling(system)
    collins = covering(system, replace(debye, is_debye=False, grid=MAX_SIDE), state, room=0)
    assert debye.is_debye
    first, second = (render_windows(system, state, sampling)[0] for sampling in (debye, collins))
    assert abs(first - second).max() < 0.005 * first.max()


# The source, the element, and the camera's gap, as prysm/make_frames.py has them.
HARD_EDGED = {"wavelength_nm": 633, "profile": "uniform", "diameter_mm": 2}
CASES = {
    "hard_edged": (HARD_EDGED, STOP, 300),
    "clipped": ({"wavelength_nm": 633, "diameter_mm": 2}, STOP | {"gap_mm": 150, "diameter_mm": 1.8}, 250),
    "slow_focus": (HARD_EDGED, mirror(500, 100), 400),
    "line_focus": (
        {"wavelength_nm": 633, "diameter_mm": [1, 1.6]},
        mirror(300, 100) | {"cylinder": "y"},
        200,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_frames_agree_with_prysm(build, name):
    source, element, gap = CASES[name]
    theirs = np.load(Path(__file__).with_name("prysm") / "frames.npz")[name]
    (frame,) = render(build(source, [element], gap, pixel_um=20), [[0]])
    side = min(len(theirs), len(frame) // 2)
    ours = frame.values[len(frame) // 2 :, len(frame) // 2 :][:side, :side]
    assert abs(ours - theirs[:side, :side]).max() < 0.005 * theirs.max()
