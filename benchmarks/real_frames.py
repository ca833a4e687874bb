"""Estimate a telescope's misalignment from real donuts, beside danish for answer and time.

Usage: python benchmarks/real_frames.py FOLDER
FOLDER holds a system file, positions.csv and the frames. docs/performance.md says where ours came from.
The comparison needs `pip install danish`, which is no extra of ours, since its GalSim carries the GPL's FFTW.
"""

import sys
import time
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from _usage import machine
from scipy.optimize import least_squares
from threadpoolctl import threadpool_limits

import alignlib
from alignlib.optics.paraxial import nominal
from alignlib.optics.seeing import PupilModes
from alignlib.optics.wavefront import sample_wavefront, wavenumber, weighted_points

DEFOCUS, COMA = 3, [7, 6]  # among the modes; coma along x, and along y


def lateral_axes(system):
    return [
        next(i for i, (_, kind) in enumerate(system.axis_slots) if kind == f"shift_{way}") for way in "xy"
    ]


def wavefront_m(system, state):
    """The annular Zernike coefficients that a state adds, in meters."""
    points, share = weighted_points(system)
    aligned, phase = sample_wavefront(system, np.array([0 * state, state]), points).phase
    return PupilModes(system, 4)(*points.T)[0] @ ((phase - aligned) * share) / wavenumber(system) / 1000


def with_danish(system, frames, readings):
    """The decenter from the mean coma, with annular Zernikes 4 to 22 free, and the seconds taken."""
    import danish

    source, start, comas = system.source, time.perf_counter(), []
    focal_mm = abs(nominal(system)[1][0, 0]) * wavenumber(system) * source.diameter_mm / 2
    sizes = {"R_outer": source.diameter_mm / 2000, "R_inner": source.obstruction_mm / 2000}
    factory = danish.DonutFactory(
        **sizes, focal_length=focal_mm / 1000, pixel_scale=system.camera.pixel_mm / 1000
    )
    for frame, reading in zip(frames, readings - readings.mean(axis=0), strict=True):
        side = (min(frame.shape) - 1) // 2 * 2 + 1
        frame, reference = frame[:side, :side].astype(float), np.zeros(23)
        reference[4] = wavefront_m(system, reading)[DEFOCUS]
        model = danish.SingleDonutModel(
            factory, z_ref=reference, z_terms=range(4, 23), thx=0, thy=0, npix=side
        )
        sky = np.concatenate([frame[0], frame[-1], frame[:, 0], frame[:, -1]]).var()
        guess = [frame.sum(), 0, 0, source.blur_arcsec, *np.zeros(19)]
        fit = least_squares(model.chi, guess, model.jac, ftol=1e-3, xtol=1e-3, gtol=1e-3, args=(frame, sky))
        comas.append(fit.x[[8, 7]])  # the fifth parameter is Zernike 4
    slope = wavefront_m(system, np.eye(len(system.axes))[lateral_axes(system)[0]])[COMA[0]]
    print(f"  coma is {abs(slope) * 1e9:.0f} nm a mm; found {np.round(np.array(comas) * 1e9).tolist()} nm")
    return np.hypot(*np.mean(comas, axis=0)) / abs(slope), time.perf_counter() - start


def main(folder):
    (path,) = folder.glob("*.toml")
    system = alignlib.load_system(path)
    files, readings = alignlib.read_positions(folder / "positions.csv", system)
    frames, lateral = [alignlib.read_frame(file) for file in files], lateral_axes(system)
    for name, change in {
        "as given": lambda frame: frame,
        "turned": np.rot90,
        "mirrored": np.fliplr,
        "cropped": lambda frame: frame[12:-5, 4:-15],
    }.items():
        start = time.perf_counter()
        found = alignlib.estimate(system, [change(frame) for frame in frames], readings)
        (x, y), (dx, dy) = (found[key].values[-1, lateral] for key in ("estimate", "sigma"))
        print(
            f"{name}: {found.attrs['status']}, x {x:+.3f} ± {dx:.3f} and y {y:+.3f} ± {dy:.3f} mm (1σ), "
            f"{np.hypot(x, y):.3f} mm in all, in {time.perf_counter() - start:.1f} s"
        )
    if find_spec("danish"):
        print("danish: {:.3f} mm in all, in {:.1f} s".format(*with_danish(system, frames, readings)))


if __name__ == "__main__":
    print(machine())
    with threadpool_limits(1):
        main(Path(sys.argv[1])) if sys.argv[1:] else print("Skipped: give the folder of the frames.")
