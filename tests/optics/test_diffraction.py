from dataclasses import replace

import numpy as np
import pytest
from scipy.special import j1

import alignlib
from alignlib import AlignError
from alignlib.optics.diffraction import render_windows, window_origin
from alignlib.optics.flaws import flaw_names
from alignlib.optics.sampling import choose_sampling, require_resolved_spot
from alignlib.optics.system import Camera, Element, Source, Surface, System
from alignlib.optics.trace import trace
from alignlib.optics.wavefront import focus_distance_mm, wavefront_error, wavenumber
from alignlib.sensors import sensor_of

FOCAL_MM, WAVELENGTH_MM = 500.0, 6e-4


def paraboloid(source, defocus_mm=0.0, pixel_um=2.0, **stop):
    """A mirror that focuses perfectly on its axis."""
    surface = Surface(0, -1 / (2 * FOCAL_MM), conic=-1, mirror=True, **stop)
    mirror = Element("M", FOCAL_MM, (surface,), (("shift_z", 0.01),))
    return System("paraboloid", source, (mirror,), Camera(-defocus_mm, pixel_um, (1000, 1000)))


def radius_mm(frame):
    return np.hypot(frame.x.values, frame.y.values[:, None])


def with_flaw(system, name, size):
    return size * (np.array(flaw_names(system)) == name)


def direct_sum(system, state, x, y):
    """The same integral as a plain sum over 160² traced rays, with no polynomial and no grid in angle."""
    k, beam = wavenumber(system), system.source.diameter_mm / 2
    side = np.linspace(-3.1, 3.1, 160) * beam
    u, v = np.meshgrid(side, side)
    rays = trace(system, state[None], np.column_stack([u.ravel(), v.ravel()]))
    (px, py), (alpha, beta) = rays.position[0], rays.direction[0, :2]
    (a_v, a_u), (b_v, b_u) = (np.gradient(c.reshape(u.shape), side, side) for c in (alpha, beta))
    amplitude = np.exp(-(u**2 + v**2) / beam**2) * np.sqrt(abs(a_u * b_v - a_v * b_u) * 2 / np.pi) / beam
    waves = amplitude.ravel() * np.exp(1j * k * (rays.path_mm[0] - alpha * px - beta * py))
    field = np.exp(1j * k * np.outer(y, beta)) * waves @ np.exp(1j * k * np.outer(alpha, x))
    return abs(field * (side[1] - side[0]) ** 2 * k / (2 * np.pi) * system.camera.pixel_mm) ** 2


@pytest.mark.parametrize(
    "corner", [[0] * 8, [1] * 8, [1, -1, -1, 1, -1, -1, 1, -1], [1, 1, -1, -1, 1, -1, 1, -1]]
)
def test_frames_match_a_converged_sum_to_a_tenth_of_a_percent(system, corner):
    state = corner * system.half_ranges
    frame = alignlib.render(system, state)[0, ::6, ::6]
    exact = direct_sum(system, state, (frame.x + frame.center_x).values, (frame.y + frame.center_y).values)
    assert abs(frame.values - exact).max() < 1e-3 * exact.max()


def test_the_aligned_spot_matches_gaussian_beam_theory(system):
    wavelength, waist = system.source.wavelength_nm * 1e-6, system.source.diameter_mm / 2
    q, z, index = 1j * np.pi * waist**2 / wavelength, 0.0, 1.0  # q is reduced by the index
    for element in system.elements:
        for surface in element.surfaces:
            q += (element.z_mm + surface.z_mm - z) / index
            q = 1 / (1 / q - (surface.index_after - index) * surface.curvature)
            z, index = element.z_mm + surface.z_mm, surface.index_after
    theory = np.sqrt(-wavelength / np.pi / (1 / (q + system.camera.z_mm - z)).imag)
    frame = alignlib.render(system, np.zeros(8))[0]
    assert frame.shape == (250, 250)
    assert float(frame.sum()) == pytest.approx(1, abs=1e-4)
    # The lenses' spherical aberration, which the theory lacks, widens the spot a little.
    assert np.sqrt(2 * (frame.values * radius_mm(frame) ** 2).sum()) == pytest.approx(theory, rel=0.04)


@pytest.mark.parametrize("defocus_mm", [0, 3, -20])
def test_a_perfect_mirror_gives_the_exact_gaussian_beam(defocus_mm):
    frame = alignlib.render(paraboloid(Source(600, "gaussian", 6), defocus_mm), [0])[0]
    waist = WAVELENGTH_MM * FOCAL_MM / (np.pi * 3)
    width = np.hypot(waist, 3 * defocus_mm / FOCAL_MM)
    theory = 2 * 0.002**2 / (np.pi * width**2) * np.exp(-2 * (radius_mm(frame) / width) ** 2)
    assert abs(frame.values - theory).max() < 2e-3 * theory.max()


@pytest.mark.parametrize(
    ("source", "stop", "shadow"),
    [
        (Source(600, "uniform", 20), {}, 0),
        (Source(600, "uniform", 20, obstruction_mm=8), {}, 0.4),
        (Source(600, "uniform", 30), {"diameter_mm": 20, "obstruction_mm": 6}, 0.3),
    ],
)
def test_clear_and_obstructed_pupils_give_airy_patterns(source, stop, shadow):
    frame = alignlib.render(paraboloid(source, **stop), [0])[0]
    v = np.pi * 20 * radius_mm(frame) / (WAVELENGTH_MM * FOCAL_MM)
    field = 2 * (j1(v) - shadow * j1(shadow * v)) / v
    lit = np.pi * (source.diameter_mm**2 - source.obstruction_mm**2) / 4
    theory = (np.pi * 100 * field * 0.002 / (WAVELENGTH_MM * FOCAL_MM)) ** 2 / lit
    assert v.max() > 10.2  # the third dark ring
    assert abs(frame.values - theory).max() < 2e-3 * theory.max()


def test_a_doughnut_converges():
    telescope = alignlib.load_system("telescope")
    sampling, state = choose_sampling(telescope), telescope.half_ranges[None]
    frame, finer = (
        render_windows(telescope, state, each)[0]
        for each in (sampling, replace(sampling, grid=3 * sampling.grid, degree=10))
    )
    assert abs(frame - finer).max() < 3e-3 * finer.max()


def test_signs_and_axes(system):
    centers = alignlib.render(system, 0.1 * np.eye(8)[[2, 3]])
    assert centers.center_x.values == pytest.approx([0.214, 0], abs=2e-3)  # the beam follows the last lens
    assert centers.center_y.values == pytest.approx([0, 0.214], abs=2e-3)
    frame = alignlib.render(system, 4 * np.eye(8)[6])[0]  # a tilt about x shortens the focus most along y
    assert (frame * frame.y**2).sum() > 1.1 * (frame * frame.x**2).sum()


def test_a_window_on_whole_pixels_keeps_the_spot_in_place(system):
    state, sampling = np.full((1, 8), 0.0123), choose_sampling(system)
    centroids = []
    for on_pixels in (False, True):
        (frame,), (center,) = render_windows(system, state, sampling, on_pixels=on_pixels)
        origin = window_origin(system, sampling.window, center)
        centroids.append(origin + [frame.sum(axis) @ np.arange(250) / frame.sum() for axis in (0, 1)])
    assert origin == pytest.approx(origin.round())
    assert centroids[0] == pytest.approx(centroids[1], abs=2e-3)


def test_wavefront_errors_match_closed_forms():
    system = paraboloid(Source(600, "uniform", 20), defocus_mm=5)
    assert focus_distance_mm(system) == pytest.approx(5, rel=1e-6)
    defocus = 0.2 * (10 / FOCAL_MM) ** 2 / 2 / WAVELENGTH_MM / 12**0.5
    assert wavefront_error(system, np.array([[0.0], [0.2]])) == pytest.approx(
        [0, defocus], rel=1e-3, abs=1e-9
    )
    for name, rms in (("beam.astigmatism_45", 6**-0.5), ("beam.coma_y", 72**-0.5)):
        error = wavefront_error(system, np.zeros((1, 1)), with_flaw(system, name, 0.3))
        assert error == pytest.approx(0.3 * rms / (2 * np.pi), rel=1e-3)


def test_systems_outside_the_model_are_refused_with_the_mend(system):
    with pytest.raises(alignlib.AlignError, match="bin the camera's pixels"):
        alignlib.render(replace(system, camera=replace(system.camera, z_mm=2000)), np.zeros(8))
    with pytest.raises(alignlib.AlignError, match="too small.*away from the focus"):
        require_resolved_spot(paraboloid(Source(600, "gaussian", 20), pixel_um=5))


@pytest.mark.parametrize(
    ("states", "cause"),
    [
        (np.zeros(7), "8 axes"),
        (np.full(8, np.nan), "NaN"),
        ("abc", "numbers"),
        (np.full(8, 300), "miss a surface"),
        (np.zeros((60_000, 8)), "memory"),
    ],
)
def test_bad_states_are_refused(system, states, cause):
    with pytest.raises(alignlib.AlignError, match=cause):
        alignlib.render(system, states)


@pytest.mark.filterwarnings("error")
def test_a_wild_state_is_rendered_or_refused_but_never_overflows(system):
    sensor, rng, refusals = sensor_of(system), np.random.default_rng(0), []
    for state in 4 * system.half_ranges * rng.normal(size=(40, 8)):
        point = sensor.points(state[None])
        point[0, 8:10] = 60 * rng.normal(size=2)  # mm of despace
        try:
            assert np.isfinite(sensor.model_error(point)).all()
        except AlignError as error:
            refusals.append(str(error))
    assert any("too wildly" in refusal for refusal in refusals)
