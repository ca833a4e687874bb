"""Whether a combination of axes that no frame shows would matter, if it were left as it is."""

import numpy as np

from alignlib.arrays import Array
from alignlib.optics.field import GOOD_WAVES, off_axis_error, widest_field_deg
from alignlib.optics.job import aims_beam, job_errors, with_default_tolerance
from alignlib.optics.paraxial import pupil_rays
from alignlib.optics.system import System
from alignlib.optics.trace import trace, transmitted
from alignlib.optics.wavefront import weighted_points

MOST_LOST = 0.05  # share of the light. Like GOOD_WAVES, it is a convention


def harm_of(system: System, combination: Array) -> str:
    """What a `combination` (axes,) of one half range harms: "light", "angle", and so on; or nothing.

    The beam is judged at half of it, which is the 1σ of a start. An edge acts all at once, so the light is
    judged at the whole.
    """
    goal = with_default_tolerance(system)
    half = combination[None] / 2
    errors = job_errors(system, half)
    waves = max(goal.tolerance_waves or 0, GOOD_WAVES)
    if light_lost(system, combination) > MOST_LOST:
        return "light"
    if aims_beam(system) and turns_too_far(system, errors["angle (µrad)"][0]):
        return "angle"
    if errors["wavefront (waves)"][0] > waves:
        return "wavefront"
    if errors["out of round (%)"][0] > 100 * (1 - (goal.tolerance_circularity or 0)):
        return "roundness"
    if not aims_beam(system) and off_axis_error(system, half, widest_field_deg(system))[0] > waves:
        return "field"
    return ""


def turns_too_far(system: System, angle_urad: float) -> bool:
    """Whether that breaks the tolerance or, with none, takes the beam out of its place within a metre."""
    if system.tolerance_angle_urad:
        return angle_urad > system.tolerance_angle_urad
    allowed_mm = with_default_tolerance(system).tolerance_pointing_mm or system.camera.pixel_mm
    return angle_urad > 1000 * allowed_mm


def light_lost(system: System, state: Array) -> float:
    """The share of the aligned system's light that apertures stop at `state` (axes,).

    The rays spread in angle as a Gaussian beam diffracts, so a focus has its true size.
    """
    points, share = weighted_points(system, arms=120)
    spread = np.random.default_rng(0).standard_normal(points.shape)
    states = np.array([0 * state, state])
    rays = trace(system, states, pupil_rays(system, None, np.hstack([points, spread])))
    aligned, passed = transmitted(system, rays)[-1] @ share
    return float(1 - passed / aligned) if aligned else 0.0
