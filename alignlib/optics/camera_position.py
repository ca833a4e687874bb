"""Where to put the camera, from rays alone, so that there is an answer even where diffraction has none."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from alignlib.arrays import Array, significant
from alignlib.optics.flaws import ROUGH, flaw_vector
from alignlib.optics.paraxial import is_collimated, nominal, spot_radius_mm
from alignlib.optics.sampling import corner_states
from alignlib.optics.system import System
from alignlib.optics.wavefront import focus_distance_mm, ray_moments, ray_spreads, wavenumber

SPOT_PIXELS = (20, 100)  # a smaller radius blurs the shape; a larger one makes training slow
_FOCUS_MARGIN = 2.5  # keeps the spot's width within ±40% over the range
_SMALL = 0.01  # share of a flaw, so that its effect is linear and loses no ray


def camera_gap_mm(system: System) -> float:
    """The system file's `camera.gap_mm`."""
    last = system.elements[-1]
    return _direction(system) * (system.camera.z_mm - last.z_mm - last.surfaces[-1].z_mm)


def with_camera_gap(system: System, gap_mm: float) -> System:
    """The system with its camera moved."""
    z_mm = system.camera.z_mm + _direction(system) * (gap_mm - camera_gap_mm(system))
    return replace(system, camera=replace(system.camera, z_mm=z_mm))


def has_focus(system: System) -> bool:
    """Whether the beam leaves toward a focus or from one, which is the same in both directions."""
    a, _, c, _ = nominal(system)
    if is_collimated(system) or np.linalg.cond(c) > 10:
        return False
    distances = np.linalg.eigvals(a @ np.linalg.inv(c)).real
    return bool(np.ptp(distances) < 0.1 * abs(focus_gap_mm(system)))


def focus_gap_mm(system: System) -> float:
    """The gap that would put the camera at the focus; negative for a beam that leaves diverging."""
    return camera_gap_mm(system) + _direction(system) * focus_distance_mm(system)


def focus_wander_mm(system: System) -> float:
    """How far the focus of any fan of rays moves along z at the corners of the range."""
    return float(_focus_shifts_mm(system, corner_states(system)).max())


def focus_scatter_mm(system: System) -> float:
    """The 1σ of the focus's place on a rough bench, whose spacings err. It is zero if an axis can focus."""
    sizes = flaw_vector(system, {"despace": ROUGH["despace"]})
    flaws = _SMALL * np.vstack([0 * sizes, np.diag(sizes)[sizes > 0]])
    states = np.zeros((len(flaws), len(system.axes)))
    return float(np.linalg.norm(_focus_shifts_mm(system, states, flaws)) / _SMALL)


def _focus_shifts_mm(system: System, states: Array, flaws: Array | None = None) -> Array:
    """How far (n,) each state's foci lie from those of the first."""
    _, mixed, angles = ray_moments(with_camera_gap(system, focus_gap_mm(system)), states, flaws)
    # Where a ray lands is this matrix times its angle; the eigenvalues are the two line foci.
    distances = np.linalg.solve(angles + 1e-30 * np.eye(2), mixed)
    return np.linalg.svdvals(np.nan_to_num(distances - distances[0]))[:, 0]


def suggest_gap_mm(system: System) -> float | None:
    """The gap nearest the focus at which the spot is well resolved and never passes through focus.

    None if no position gives a spot of a useful size.
    """
    divergence = float(ray_spreads(system)[1])
    largest = min(SPOT_PIXELS[1], min(system.camera.shape) / 10) * system.camera.pixel_mm
    rayleigh = 2 / (wavenumber(system) * divergence**2)
    resolved = SPOT_PIXELS[0] * system.camera.pixel_mm / divergence
    unsteady = max(focus_wander_mm(system), focus_scatter_mm(system))
    wanted = max(resolved, _FOCUS_MARGIN * unsteady, 2 * rayleigh)
    defocus = min(wanted, largest / divergence)
    focus = focus_gap_mm(system)
    side = -1 if camera_gap_mm(system) < focus - defocus / 2 and focus > 2 * defocus else 1
    digits = 1 - int(np.floor(np.log10(defocus)))
    gap = round(max(focus + side * defocus, 1.0), digits)
    return gap if spot_radius_mm(with_camera_gap(system, gap)) <= 2 * largest else None


def candidate_gaps_mm(system: System) -> Iterator[float]:
    """Gaps to try: the best near a focus, and then ever further from where the camera is."""
    best = suggest_gap_mm(system) if has_focus(system) else None
    if best is not None:
        yield best
    gap = min(max(camera_gap_mm(system), 10), 1000)
    for factor in 1.4 ** np.arange(1, 13):
        yield from (significant(each) for each in (gap / factor, gap * factor) if 10 <= each <= 5000)
    yield gap


def _direction(system: System) -> int:
    return (-1) ** sum(surface.reverses for surface in system.surfaces)
