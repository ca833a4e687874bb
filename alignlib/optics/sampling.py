"""Choose the integral, the window and the grid from the system, and refuse what no model fits."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import cache

import numpy as np

from alignlib.arrays import Array
from alignlib.optics.errors import OpticsError
from alignlib.optics.focus import LEAST_SHARP_PIXELS, MIN_SPOT_PIXELS, is_sharp, radius_px
from alignlib.optics.paraxial import nominal, paraxial, spot_radii_mm
from alignlib.optics.spectrum import RayFit, Sampling
from alignlib.optics.system import System
from alignlib.optics.trace import aligned
from alignlib.optics.wavefront import (
    GAUSSIAN_BAND,
    GAUSSIAN_EDGE,
    Wavefront,
    beam_footprints,
    clear_radii,
    log_amplitude,
    ray_spreads,
    sample_wavefront,
    wavenumber,
)

MAX_SIDE = 1536  # of the grid, and of the Debye integral's window
MAX_WINDOW = 6000
MAX_SINE = 0.5  # of a ray's angle from the central one; scalar theory fails beyond it
_FAINT = 2.2  # beam radii at which a Gaussian has fallen to 6e-5 of its peak
_WING = 1.8  # likewise to 0.15%
_DEBYE_ERROR = 3e-3  # of the spot's size


@cache
def choose_sampling(system: System) -> Sampling:
    """The sampling that serves the whole training range."""
    inner, outer = clear_radii(system)
    if inner >= outer:
        raise OpticsError(system.name, "an obstruction blocks all the light", "reduce its obstruction_mm")
    edge = _edge(system)
    if _suits_debye(system):
        radius_mm, half_angle = ray_spreads(system)
        waist_mm = 2 / (wavenumber(system) * half_angle)
        with suppress(OpticsError):  # a wide spot, or a range that takes the beam through collimation
            return _fitted(system, math.hypot(radius_mm, waist_mm), edge, is_debye=True)
    while True:
        try:
            return _fitted(system, spot_radii_mm(system)[1], edge, is_debye=False)
        except OpticsError:
            if edge <= _WING:
                raise
        # A diode's fast axis may miss a surface far past its rim, where the slow axis has only a faint wing.
        edge *= 0.93


def corner_states(system: System) -> Array:
    """The aligned state, and then a fixed sample of the corners of the range: (65, axes)."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (64, len(system.axes)))
    return np.vstack([aligned(system), signs * system.half_ranges])


def _suits_debye(system: System) -> bool:
    """It treats the beam as rays up to the front focal plane, and its grid is as wide as it is tall."""
    a, b, c, d = nominal(system)
    # The Fresnel number is a² / λL, where L runs from the pupil plane to the front focal plane.
    least_fresnel = 100 if has_hard_edge(system) else 1
    by_place, by_slope = np.linalg.norm([c, d], axis=1)
    is_focused = all(min(1, clear_radii(system)[1]) ** 2 * by_place >= 2 * np.pi * least_fresnel * by_slope)
    if not (is_focused and np.linalg.cond(c) < 3):
        return False
    # A Gaussian spot's variances as they are, and with its waist put in the front focal plane.
    blurs = np.array([b, np.linalg.pinv(c).T / wavenumber(system)])
    true, debye = np.linalg.eigvalsh(a @ a.T / 4 + blurs @ blurs.mT)
    return all(abs(np.sqrt(debye / true) - 1) < _DEBYE_ERROR)


def _fitted(system: System, radius_mm: float, edge: float, is_debye: bool) -> Sampling:
    corners = corner_states(system)
    window = _round_up((3.0 if has_hard_edge(system) else 6.0) * radius_mm / system.camera.pixel_mm, 10)
    least = Sampling(window, 128 if is_debye else MAX_SIDE, 0.0, edge, 6, is_debye)
    sampling = covering(system, least, corners)
    for degree in (6, 8, 10, 12):
        sampling = replace(sampling, degree=degree)
        if _fit_error(system, corners, sampling) < 2e-3:
            return sampling
    raise OpticsError(
        system.name,
        "the wavefront is too aberrated for the diffraction model",
        "use a narrower beam, or reduce the ranges in moves",
    )


def covering(
    system: System,
    sampling: Sampling,
    states: Array,
    flaws: Array | None = None,
    room: float = 1.0,
    wave: Wavefront | None = None,
) -> Sampling:
    """`sampling`, enlarged if these states and flaws need it.

    The window grows to `room` times the width of the largest spot, so 0 keeps it as it is.
    `wave` is their `checked_wavefront`, which a caller may share with `render_windows`.
    """
    wave = wave or checked_wavefront(system, states, sampling, flaws)
    is_hard = has_hard_edge(system)
    pixel_mm = system.camera.pixel_mm
    widest = float(abs(wave.angle).max())
    if widest > MAX_SINE:
        raise OpticsError(system.name, "the beam is too fast for scalar diffraction", "use a narrower one")
    if sampling.is_debye:
        half_angle = sampling.half_angle
        if widest * (1.02 if is_hard else 0.9) > half_angle:  # a Gaussian's outermost tenth is too faint
            half_angle = widest * (1.05 if is_hard else 0.9)
        blur_mm = 2 * np.pi / wavenumber(system) / half_angle
    else:  # the half angle of plane waves which would draw the finest detail that counts in the spot
        finest_mm = spot_radii_mm(system)[0] / (20 if is_hard else GAUSSIAN_BAND)
        half_angle = np.pi / (wavenumber(system) * finest_mm)
        spread = np.linalg.norm(paraxial(system, states, flaws).b, axis=-1).max()
        blur_mm = spread * (2 * np.pi / sampling.edge if is_hard else 2.0)

    width_mm = _spot_width_mm(system, sampling, wave, blur_mm)
    window = max(sampling.window, _round_up(room * width_mm / pixel_mm, 10))
    grid = sampling.grid
    limit = MAX_WINDOW
    remedy = "bin the camera's pixels, and give camera.pixel_um and camera.shape as binned"
    if sampling.is_debye:
        # A system that needs most of the limit when it is flawless must have room for its flaws too.
        limit = max(MAX_SIDE, 2 * grid)
        remedy = "reduce the misalignment"
        # The sum repeats with this period. A hard edge throws light far, so it needs more room.
        period_mm = max(window * pixel_mm, width_mm) * (3.5 if is_hard else 1.0)
        grid = max(grid, _round_up(2 * period_mm / blur_mm, 16))
    if max(window, grid) > limit:
        raise OpticsError(
            system.name,
            f"the spot needs a window of {window} pixels and a grid of {grid}, over the limit of {limit}",
            remedy,
        )
    return replace(sampling, window=window, grid=grid, half_angle=half_angle)


def _spot_width_mm(system: System, sampling: Sampling, wave: Wavefront, blur_mm: float) -> float:
    radii = np.hypot(*sampling.beam_xy[1:].T)
    landing = abs(wave.offset_mm[..., 1:])
    if not has_hard_edge(system):
        return math.hypot(3.5 * (landing / radii)[..., radii < 2].max(), 4 * blur_mm)
    width_mm = 2.3 * landing.max() + 8 * blur_mm
    if system.sees_star:
        from alignlib.optics.seeing import seeing_mm

        width_mm += 4 * seeing_mm(system)
    return width_mm


def checked_wavefront(system: System, states: Array, sampling: Sampling, flaws: Array | None) -> Wavefront:
    """The wavefront at the sampling's rays, all of which must arrive."""
    wave = sample_wavefront(system, states, sampling.beam_xy, flaws)
    lost = states[~np.isfinite(wave.phase).all(axis=1)]
    if len(lost):
        raise OpticsError(
            system.name,
            f"rays miss a surface or are totally reflected at the state {lost[0].round(3).tolist()}",
            "reduce the misalignment, or use a narrower beam",
        )
    return wave


def require_resolved_spot(system: System) -> None:
    """Refuse a spot too small to show its shape. A chart's dots show their blur even in focus."""
    for view in system.views:
        if view.camera.takes_images and not view.source.dots and radius_px(view) < MIN_SPOT_PIXELS:
            raise OpticsError(
                system.name,
                f"the spot's radius on {view.camera.label} is {radius_px(view):.1f} pixels, too small to "
                f"show its shape (at least {MIN_SPOT_PIXELS:g} are needed)",
                "move it away from the focus or waist, to the gap_mm that `alignlib check` suggests",
            )


def require_measurable_spot(system: System) -> None:
    """Refuse a spot that no sensor can read. A laser's may be as small as one pixel in radius."""
    for view in system.views:
        if not is_sharp(view):
            require_resolved_spot(view)
        elif radius_px(view) < LEAST_SHARP_PIXELS:
            raise OpticsError(
                system.name,
                f"the spot's radius on {view.camera.label} is {radius_px(view):.2f} pixels, too small to "
                "tell from a hot pixel (at least 1 is needed)",
                "use smaller pixels, a narrower beam or a longer focal length, or move the camera to the "
                "gap_mm that `alignlib check` suggests",
            )


def has_hard_edge(system: System) -> bool:
    """Whether an aperture or a shadow cuts the beam where it is bright, which puts fringes in the spot."""
    inner, outer = clear_radii(system)
    return inner > 0 or outer < _FAINT


def _edge(system: System) -> float:
    """Rays must reach the beam's edge, or past an aperture that cuts it wherever that aperture moves."""
    offsets, radii = beam_footprints(system, corner_states(system))
    narrower = radii[range(len(radii)), :, radii[:, 0].argmin(axis=1)]  # along x or y, as when aligned
    passing = ((system.rims_mm[:, None] + offsets) / narrower).min(axis=0)
    needed = max(clear_radii(system)[1], float(np.nan_to_num(passing).max()))
    return min(1.1 * needed, system.source.edges[1], GAUSSIAN_EDGE)


def _fit_error(system: System, states: Array, sampling: Sampling) -> float:
    """The worst error of the phase polynomial at its rays, weighted by amplitude, in radians."""
    wave = checked_wavefront(system, states, sampling, None)
    places = wave.angle / sampling.half_angle
    phase = wave.phase
    if not sampling.is_debye:
        from alignlib.optics.collins import pupil_field

        places, _, phase = pupil_field(system, wave, paraxial(system, states))
        places /= sampling.edge
    fit = RayFit(places, sampling.degree)
    area = fit.area_ratio(sampling.beam_xy)
    if (area * area[:, :1] <= 0).any():  # two parts of the beam fall on one place of the grid
        return np.inf
    strength = log_amplitude(system.source, sampling.beam_xy)
    error = fit.at_rays(fit.through(phase[:, None]))[:, 0] - phase
    return abs(error * np.exp(strength - strength.max())).max()


def _round_up(value: float, step: int) -> int:
    return step * math.ceil(value / step)
