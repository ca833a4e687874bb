"""Folds and parabolas: the conventions, against closed forms."""

import numpy as np
import pytest

from alignlib.optics.job import job_errors
from alignlib.optics.trace import trace
from alignlib.optics.wavefront import wavefront_error

SOURCE = {"wavelength_nm": 780, "diameter_mm": 1.1}
KNOBS = {"tilt_x": 0.05, "tilt_y": 0.05}
DEGREE = np.radians(1)


def motions(system):
    """The spot's (x, y) in mm for a degree or a mm of each axis."""
    step = 1e-4 * np.eye(len(system.axes))
    ahead, behind = (trace(system, way * step, np.zeros((1, 2))).position[..., 0] for way in (1, -1))
    return dict(zip(system.axes, ((ahead - behind) / 2e-4).tolist(), strict=True))


def test_two_mirrors_out_of_plane(build):
    first = {"name": "M1", "gap_mm": 100, "fold_deg": 90, "toward": "+x", "moves": KNOBS}
    second = first | {"name": "M2", "gap_mm": 200, "toward": "+y"}
    # A tilt in the plane of a fold turns the beam by twice its angle, and one across it by 2 cos 45°.
    assert motions(build(SOURCE, [first, second], 300)) == {
        "M1.tilt_x": pytest.approx([0, -500 * 2**0.5 * DEGREE], abs=1e-5),
        "M1.tilt_y": pytest.approx([1000 * DEGREE, 0], abs=1e-5),
        "M2.tilt_x": pytest.approx([0, -600 * DEGREE], abs=1e-5),
        "M2.tilt_y": pytest.approx([-300 * 2**0.5 * DEGREE, 0], abs=1e-5),
    }


def test_a_parabola_moves_in_the_frame_of_its_collimated_beam(build):
    moves = KNOBS | dict.fromkeys(["shift_x", "shift_y", "shift_z"], 0.1)
    parabola = {"name": "P", "gap_mm": 200, "fold_deg": 90, "parabola": "focusing", "focal_mm": 100}
    assert motions(build(SOURCE, [parabola | {"moves": moves}], 110)) == {
        "P.shift_x": pytest.approx([-0.1, 0], abs=1e-5),
        "P.shift_y": pytest.approx([0, 1.1], abs=1e-5),
        "P.shift_z": pytest.approx([-1, 0], abs=1e-5),
        "P.tilt_x": pytest.approx([0, 110 * DEGREE], abs=1e-5),
        "P.tilt_y": pytest.approx([220 * DEGREE, 0], abs=1e-5),
    }


@pytest.mark.parametrize(("fold", "toward"), [(15, "-y"), (90, "+x"), (120, "-x")])
def test_a_parabola_has_a_perfect_focus_and_its_tilt_is_astigmatic_in_first_order(build, fold, toward):
    parabola = {"name": "P", "gap_mm": 50, "fold_deg": fold, "toward": toward, "parabola": "focusing"}
    system = build(SOURCE | {"diameter_mm": 8}, [parabola | {"focal_mm": 80, "moves": KNOBS}], 80)
    rays = trace(system, np.zeros((1, 2)), np.random.default_rng(0).uniform(-6, 6, (20, 2)))
    assert abs(rays.position).max() < 1e-10 and np.ptp(rays.path_mm) < 1e-10
    small, large = wavefront_error(system, np.outer([0.01, 0.02], [1, 1]), refocus=True)
    assert large == pytest.approx(2 * small, rel=0.01) and small > 1e-3


def test_the_jobs_terms_against_thin_lens_optics(build):
    lens = {"name": "L", "gap_mm": 99.9, "radii_mm": [float("inf"), -50], "thicknesses_mm": [0.15]}
    lens |= {"glasses": [1.5], "moves": {"shift_x": 0.1, "shift_z": 1}}
    system = build({"wavelength_nm": 800, "mode_field_um": 50}, [lens], 300)
    errors = job_errors(system, np.array([[0.1, 0], [0, 1]]))
    radius = 100 * 0.8e-3 / (np.pi * 0.025)
    assert errors["angle (µrad)"] == pytest.approx([1000, 0], abs=2)
    assert errors["pointing (µm)"] == pytest.approx([300, 0], abs=1)
    assert errors["collimation (µrad)"] == pytest.approx([0, 1e6 * radius / 100**2], abs=3)
    # Defocus of a half angle θ at the radius w has an RMS of θ w / 4 over a Gaussian beam.
    assert errors["wavefront (waves)"][1] == pytest.approx(radius**2 / 100**2 / 4 / 0.8e-3, rel=0.03)
