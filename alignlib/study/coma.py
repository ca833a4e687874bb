"""What-if versions of h(x), to trace the one clear difference from the paper's Table 4."""

import numpy as np

from alignlib.arrays import Array
from alignlib.optics.diffraction import window_kernels
from alignlib.optics.fourier import fill_intensities
from alignlib.optics.sampling import choose_sampling
from alignlib.optics.spectrum import Sampling, angular_spectra
from alignlib.optics.system import System
from alignlib.optics.trace import Rays
from alignlib.optics.wavefront import sample_wavefront, wavenumber
from alignlib.paper.model import Model
from alignlib.paper.modes import measurements
from alignlib.sensing.subframe import center_frames


def linear_terms(model: Model, system: System, states: Array, distortion: bool = True) -> Array:
    """The linear terms of h, then its constant (axes + 1, measurements), if the optics were `system`.

    They come from the model's own modes, and frames at plus and minus each of `states` (n, axes).
    Without `distortion`, no surface warps the beam's profile, though every ray keeps its phase.
    """
    sampling = choose_sampling(model.system)

    def measure(state: Array) -> Array:
        wave = sample_wavefront(system, state[None], sampling.beam_xy)
        spectra = angular_spectra(
            system, wave, sampling, None if distortion else _unwarped(wave.rays, sampling)
        )
        frames = np.empty((1, sampling.window, sampling.window), np.float32)
        fill_intensities(
            frames, spectra, window_kernels(sampling, wavenumber(system), system.camera.pixel_mm)
        )
        subframes, offsets = center_frames(frames, model.framing)
        centers = wave.rays.position[..., 0] + offsets * system.camera.pixel_mm
        return measurements(model.modes, subframes, centers)[0]

    odd_parts = np.array([(measure(state) - measure(-state)) / 2 for state in states])
    return np.vstack([np.linalg.lstsq(states, odd_parts)[0], measure(0 * states[0])])


def _unwarped(rays: Rays, sampling: Sampling) -> Array:
    """Where each ray (rays, 2) would have started, in beam radii, if no surface warped the beam."""
    points, beam_xy = np.array(rays.points)[:, 0], sampling.beam_xy
    radii = np.hypot(*beam_xy.T)
    inner = radii < 1.01 * radii[1]  # the central ray and the first ring fix the linear map

    def in_beam_radii(hits: Array, directions: Array) -> Array:
        """Of rays through `hits`, on the plane that is normal to the central ray where it hits."""
        central, offsets = directions[:, 0], hits - hits[:, :1]
        across = (offsets - directions * (central @ offsets) / (central @ directions))[:2].T
        return across @ np.linalg.inv(np.linalg.lstsq(beam_xy[inner], across[inner])[0])

    warps = [
        in_beam_radii(hits, after - hits) - in_beam_radii(hits, hits - before)
        for before, hits, after in zip(points, points[1:], points[2:], strict=False)
    ]
    return beam_xy + sum(warps)
