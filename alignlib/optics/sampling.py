"""Choose the integral, the window and the grid from the system, and refuse what no model fits."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import cache

import numpy as np

from alignlib.arrays import Array
from alignlib.errors import AlignError
from alignlib.optics.collins import GAUSSIAN_BAND, pupil_field
from alignlib.optics.focus import MIN_SPOT_PIXELS, is_sharp, radius_px, require_more_than_a_pixel
from alignlib.optics.paraxial import debye_error, fresnel_number, nominal, paraxial, spot_radii_mm
from alignlib.optics.seeing import seeing_mm
from alignlib.optics.spectrum import RayFit, Sampling
from alignlib.optics.system import System
from alignlib.optics.wavefront import (
    GAUSSIAN_EDGE,
    Wavefront,
    clear_radii,
    log_amplitude,
    sample_wavefront,
    wavenumber,
    weighted_points,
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
        raise AlignError(f"{system.name}: an obstruction blocks all the light; reduce its obstruction_mm")
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (64, len(system.axes)))
    corners = np.vstack([np.zeros(len(system.axes)), signs * system.half_ranges])
    edge = _edge(system, corners)
    if _suits_debye(system):
        with suppress(AlignError):  # a wide spot, or a range that takes the beam through collimation
            return _fitted(system, corners, _debye_radius_mm(system), edge, is_debye=True)
    # A diode's fast axis may miss a surface far past its rim, where the slow axis has only a faint wing.
    while edge > _WING:
        with suppress(AlignError):
            return _fitted(system, corners, spot_radii_mm(system)[1], edge, is_debye=False)
        edge *= 0.93
    return _fitted(system, corners, spot_radii_mm(system)[1], edge, is_debye=False)


def _suits_debye(system: System) -> bool:
    """It treats the beam as rays up to the front focal plane, and its grid is as wide as it is tall."""
    is_focused = fresnel_number(system) >= (100 if has_hard_edge(system) else 1)
    return is_focused and np.linalg.cond(nominal(system)[2]) < 3 and debye_error(system) < _DEBYE_ERROR


def _fitted(system: System, corners: Array, radius_mm: float, edge: float, is_debye: bool) -> Sampling:
    window = _round_up((3.0 if has_hard_edge(system) else 6.0) * radius_mm / system.camera.pixel_mm, 10)
    base = Sampling(window, 128 if is_debye else MAX_SIDE, 0.0, edge, 6, is_debye)
    sampling = covering(system, base, corners)
    for degree in (6, 8, 10, 12):
        if _fit_error(system, corners, replace(sampling, degree=degree)) < 2e-3:
            return replace(sampling, degree=degree)
    raise AlignError(
        f"{system.name}: the wavefront is too aberrated for the diffraction model; "
        "use a narrower beam, or reduce the ranges in moves"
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
    hard, wavelength = has_hard_edge(system), 2 * np.pi / wavenumber(system)
    widest = float(np.abs(wave.angle).max())
    if widest > MAX_SINE:
        raise AlignError(f"{system.name}: the beam is too fast for scalar diffraction; use a narrower one")
    if not sampling.is_debye:
        return _covering_collins(system, sampling, wave, paraxial(system, states, flaws).landing, room)
    half_angle = sampling.half_angle
    if widest * (1.02 if hard else 0.9) > half_angle:  # a Gaussian's outermost tenth is too faint to matter
        half_angle = widest * (1.05 if hard else 0.9)

    blur = wavelength / half_angle
    width = _spot_width_mm(system, sampling, wave, blur)
    window = max(sampling.window, _round_up(room * width / system.camera.pixel_mm, 10))
    # The sum repeats with this period. A hard edge throws light far, so it needs more room.
    period = max(window * system.camera.pixel_mm, width) * (3.5 if hard else 1.0)
    grid = max(sampling.grid, _round_up(2 * period / blur, 16))
    # A system that needs most of the limit when it is flawless must have room for its flaws too.
    if max(window, grid) > (limit := max(MAX_SIDE, 2 * sampling.grid)):
        raise AlignError(
            f"{system.name}: the spot needs a window of {window} pixels and a grid of {grid}, over the limit "
            f"of {limit}; reduce the misalignment"
        )
    return replace(sampling, window=window, grid=grid, half_angle=half_angle)


def _covering_collins(
    system: System, sampling: Sampling, wave: Wavefront, landing: Array, room: float
) -> Sampling:
    """Its `half_angle` is that of plane waves which would draw the finest detail that counts in the spot."""
    spread = float(np.linalg.norm(landing[..., 2:], axis=-1).max())
    blur = spread * (2 * np.pi / sampling.edge if has_hard_edge(system) else 2.0)
    width = _spot_width_mm(system, sampling, wave, blur)
    window = max(sampling.window, _round_up(room * width / system.camera.pixel_mm, 10))
    if window > MAX_WINDOW:
        raise AlignError(
            f"{system.name}: the spot needs a window of {window} pixels, over the limit of {MAX_WINDOW}; "
            "bin the camera's pixels, and give camera.pixel_um and camera.shape as binned"
        )
    finest_mm = spot_radii_mm(system)[0] / (20 if has_hard_edge(system) else GAUSSIAN_BAND)
    return replace(sampling, window=window, half_angle=np.pi / (wavenumber(system) * finest_mm))


def _spot_width_mm(system: System, sampling: Sampling, wave: Wavefront, blur_mm: float) -> float:
    radii, landing = np.linalg.norm(sampling.beam_xy[1:], axis=1), np.abs(wave.offset_mm[..., 1:])
    if has_hard_edge(system):
        return 2.3 * float(landing.max()) + 8 * blur_mm + 4 * seeing_mm(system)
    return math.hypot(3.5 * float((landing / radii)[..., radii < 2].max()), 4 * blur_mm)


def checked_wavefront(system: System, states: Array, sampling: Sampling, flaws: Array | None) -> Wavefront:
    """The wavefront at the sampling's rays, all of which must arrive."""
    wave = sample_wavefront(system, states, sampling.beam_xy, flaws)
    if (lost := ~np.isfinite(wave.phase).all(axis=1)).any():
        raise AlignError(
            f"{system.name}: rays miss a surface or are totally reflected at the state "
            f"{np.round(states[lost][0], 3).tolist()}; reduce the misalignment, or use a narrower beam"
        )
    return wave


def _debye_radius_mm(system: System) -> float:
    """The aligned spot's radius, as the Debye integral has it."""
    points, share = weighted_points(system)
    wave = sample_wavefront(system, np.zeros((1, len(system.axes))), points)
    geometric, angle = (
        np.sqrt(2 * (part[0] ** 2).sum(axis=0) @ share) for part in (wave.offset_mm, wave.angle)
    )
    return math.hypot(geometric, 2 / (wavenumber(system) * max(angle, 1e-12)))


def require_resolved_spot(system: System) -> None:
    """Refuse a spot too small to show its shape. A chart's dots show their blur even in focus."""
    for view in () if system.source.dots else system.views:
        if not view.has_meter and (pixels := radius_px(view)) < MIN_SPOT_PIXELS:
            raise AlignError(
                f"{system.name}: the spot's radius on {view.camera.label} is {pixels:.1f} pixels, too small "
                f"to show its shape (at least {MIN_SPOT_PIXELS:g} are needed); move it away from the focus "
                "or waist, to the gap_mm that `alignlib check` suggests"
            )


def require_measurable_spot(system: System) -> None:
    """Refuse a spot that no sensor can read. A laser's may be as small as one pixel in radius."""
    for view in system.views:
        if is_sharp(view):
            require_more_than_a_pixel(view)
        else:
            require_resolved_spot(view)


def has_hard_edge(system: System) -> bool:
    """Whether an aperture or a shadow cuts the beam where it is bright, which puts fringes in the spot."""
    inner, outer = clear_radii(system)
    return inner > 0 or outer < _FAINT


def _edge(system: System, corners: Array) -> float:
    """Rays must reach the beam's edge, or past an aperture that cuts it wherever that aperture moves."""
    full, clear = GAUSSIAN_EDGE if system.source.profile == "gaussian" else 1.0, clear_radii(system)[1]
    rays = sample_wavefront(system, corners, 0.01 * np.eye(3, 2, -1)).rays
    passing = []
    for surface, xy in zip(system.surfaces, rays.footprints, strict=True):
        widths = np.linalg.norm(xy[..., 1:] - xy[..., :1], axis=1) / 0.01
        narrower = np.maximum(widths[:, widths[0].argmin()], 1e-12)
        passing.append((surface.diameter_mm / 2 + np.linalg.norm(xy[..., 0], axis=1)) / narrower)
    return min(full, 1.1 * max(clear, float(np.nan_to_num(np.min(passing, axis=0)).max())))


def _fit_error(system: System, states: Array, sampling: Sampling) -> float:
    """The worst error of the phase polynomial at its rays, weighted by amplitude, in radians."""
    wave = checked_wavefront(system, states, sampling, None)
    places, phase = wave.angle / sampling.half_angle, wave.phase
    if not sampling.is_debye:
        places, _, phase = pupil_field(system, wave, paraxial(system, states))
    fit = RayFit(places / (1 if sampling.is_debye else sampling.edge), sampling.degree)
    area = fit.area_ratio(sampling.beam_xy)
    if (area * area[:, :1] <= 0).any():  # two parts of the beam fall on one place of the grid
        return np.inf
    strength = log_amplitude(system.source, sampling.beam_xy)
    error = fit.at_rays(fit.through(phase[:, None]))[:, 0] - phase
    return float(np.abs(error * np.exp(strength - strength.max())).max())


def _round_up(value: float, step: int) -> int:
    return step * math.ceil(value / step)
