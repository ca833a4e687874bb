"""One frame of the paper's system beside its floor, optiland's two PSFs and prysm, each on one thread."""

import os
import time
import warnings
from dataclasses import replace

os.environ["NUMBA_NUM_THREADS"] = "1"  # optiland's Huygens sum; it must be set before numba is imported

import numpy as np
from _usage import machine
from optiland.materials import IdealMaterial
from optiland.optic import Optic
from optiland.psf import MMDFTPSF, HuygensPSF
from prysm.propagation import focus_fixed_sampling
from threadpoolctl import threadpool_limits

import alignlib
from alignlib.optics.diffraction import render_windows
from alignlib.optics.sampling import choose_sampling
from alignlib.optics.spectrum import angular_spectra
from alignlib.optics.wavefront import sample_wavefront

system = alignlib.load_system("two_lens")
sampling, microns = choose_sampling(system), system.source.wavelength_nm / 1000
aligned = np.zeros((1, len(system.axes)))
corners = np.random.default_rng(0).choice([-1.0, 1.0], (64, len(system.axes))) * system.half_ranges


def milliseconds(work, repeats):
    """The least CPU time of a call, which other programs disturb least."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return 1000 * min(times)


def gap(frame, truth):
    """The largest difference between two frames of equal power, in % of the peak."""
    frame, truth = np.asarray(frame) / np.sum(frame), truth / truth.sum()
    return 100 * np.abs(frame - truth).max() / truth.max()


def converged(states, window=sampling.window):
    finer = replace(
        sampling, window=window, grid=512, half_angle=1.3 * sampling.half_angle, edge=3.4, degree=10
    )
    return render_windows(system, states, finer)[0]


def optiland_system():
    optic = Optic()
    optic.surfaces.add(index=0, thickness=np.inf)
    faces = [(element.z_mm + face.z_mm, face) for element in system.elements for face in element.surfaces]
    gaps = np.diff([z for z, _ in faces] + [system.camera.z_mm])
    for index, ((_, face), thickness) in enumerate(zip(faces, gaps, strict=True), 1):
        glass = IdealMaterial(face.index_after)
        optic.surfaces.add(
            index=index, radius=1 / face.curvature, thickness=thickness, material=glass, is_stop=index == 1
        )
    optic.surfaces.add(index=len(faces) + 1)
    optic.set_aperture("EPD", sampling.edge * system.source.diameter_mm)
    optic.updater.set_apodization("GaussianApodization", sigma=0.5 / sampling.edge)
    optic.fields.set_type("angle")
    optic.fields.add(y=0)
    optic.wavelengths.add(microns, is_primary=True)
    return optic


def optiland_psf(kind, pitch, strategy="chief_ray"):
    return kind(
        optic, (0, 0), microns, num_rays=128, image_size=sampling.window, pixel_pitch=pitch, strategy=strategy
    ).psf


def prysm_psf():
    """The transform alone, of a pupil that we made."""
    cell_mm = 2 * sampling.half_angle / sampling.grid  # at a focal length of 1 mm
    field = focus_fixed_sampling(
        spectrum.conj(), cell_mm, 1, microns, system.camera.pixel_um, sampling.window
    )
    return np.abs(field) ** 2


threadpool_limits(1)
warnings.filterwarnings("ignore", "variable .* is not in scope")  # from numba, compiling optiland
optic = optiland_system()
((real, imaginary),) = angular_spectra(system, sample_wavefront(system, aligned, sampling.beam_xy), sampling)
spectrum = real + 1j * imaginary
kernel = np.ones((sampling.window, sampling.grid), np.complex64)
# These libraries put a pixel on the axis, where our even window has a corner between four.
on_axis = converged(aligned, sampling.window + 1)[0, :-1, :-1]
worst = max(map(gap, alignlib.render(system, corners[:16]).values, converged(corners[:16])))

ours = milliseconds(lambda: alignlib.render(system, corners), 10) / len(corners)
print(machine())
print(f"{'':34}{'ms a frame':>12}{'× ours':>9}{'error (% of peak)':>19}")
print(f"{'alignlib.render, at the corners':34}{ours:12.2f}{1:9.2f}{worst:19.2f}")
floor = milliseconds(lambda: [kernel @ spectrum @ kernel.T for _ in corners], 10) / len(corners)
print(f"{'floor: two matrix products':34}{floor:12.2f}{floor / ours:9.2f}")
pixel = system.camera.pixel_um
for name, work, repeats, truth in (
    ("prysm, transform only", prysm_psf, 20, on_axis),
    ("optiland matrix DFT, aligned", lambda: optiland_psf(MMDFTPSF, pixel), 10, on_axis),
    ("  with a centroid reference", lambda: optiland_psf(MMDFTPSF, pixel, "centroid_sphere"), 10, on_axis),
    ("optiland Huygens, aligned", lambda: optiland_psf(HuygensPSF, pixel / 1000), 1, converged(aligned)[0]),
):
    error, cost = gap(work(), truth), milliseconds(work, repeats)  # the first call compiles and fills caches
    print(f"{name:34}{cost:12.2f}{cost / ours:9.2f}{error:19.2f}", flush=True)
