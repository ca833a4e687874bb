"""Stars and charts, on frames that batoid traces: accuracy, coverage, and the time beside danish's.

The targets: from two frames of seven stars, a median of 0.2 mm and 60″, with 95% intervals that cover 90%.
Two frames of 50 stars in 30 s and 1.5 GB. A triplet to 4% of its half ranges, in a median of 8 frames.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import _paths  # noqa: F401
import numpy as np
import pandas as pd
from _usage import machine
from bench_trials.summaries import median

import alignlib
from alignlib.runtime import map_chunks
from alignlib.simulation.scoring import is_truly_aligned
from alignlib.study import rates

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "field"))
from batoid_bench import Lens, Telescope  # noqa: E402

COMA_FREE = 0.134  # degrees of tilt for each mm of shift
TELESCOPES = {
    "four vanes": {},
    "no vanes": {"vanes": 0},
    "one vane": {"vanes": 1},
    "two vanes": {"vanes": 2},
    "three vanes": {"vanes": 3},
    "25 nm of air": {"air_nm": 25},
    "sensor tilted by 0.2°": {"sensor_tilt_deg": 0.2},
}


def telescope():
    """The optics of `observatory`, with its pixels on a large sensor."""
    system = alignlib.load_system("wide_field")
    return system.with_cameras(replace(system.camera, pixel_um=9.0, shape=(4096, 4096)))


def two_frames(seed, **options):
    """A secondary up to 1.5 mm along the coma-free direction, and up to 0.2 mm off that."""
    rng, system = np.random.default_rng([seed, 1]), telescope()
    shift, offset = (size * np.exp(2j * np.pi * rng.uniform()) for size in (rng.uniform(0, 1.5), 0.4))
    start = np.array([shift.real, shift.imag, -COMA_FREE * shift.imag, COMA_FREE * shift.real, 0])
    start += rng.uniform(-1, 1, 5) * [0.2, 0.2, 0, 0, 0.1]
    bench = Telescope(system, seed, start, sensor=(offset.real, offset.imag, 0), **options)
    readings, frames = np.outer([0.5, -0.5], system.is_focus), []
    for move in np.diff(readings, axis=0, prepend=0):
        bench.move(move)
        frames.append(bench.capture())
    return bench, frames, readings


def telescope_trial(options, seed):
    bench, frames, readings = two_frames(seed, **options)
    found = alignlib.estimate(bench.system, frames, readings)
    errors = found["estimate"].values[-1] - bench.state
    return {
        "estimated": found.attrs["status"] == "estimated",
        "shift (mm)": np.hypot(*errors[:2]),
        "tilt (″)": 3600 * np.hypot(*errors[2:4]),
        "covered": (abs(errors) < 1.96 * found["sigma"].values[-1]).mean(),
    }


def lens_trial(seed):
    system, rng = alignlib.load_system("camera_lens"), np.random.default_rng([seed, 1])
    sensor = rng.normal(size=3) * [0.2, 0.2, 0.03]
    bench = Lens(system, seed, rng.uniform(-1, 1, 4) * system.half_ranges, sensor=sensor, despace_mm=0.02)
    run = alignlib.align(bench, system, seed=seed)
    is_called, errors = run.attrs["status"] == "aligned", run["estimate"].values[-1] - bench.state
    if not is_called:
        print(f"Seed {seed}: {run.attrs['status']}, after {run.sizes['frame']} frames.", flush=True)
    return {
        "called aligned": is_called,
        "falsely aligned": is_called and not is_truly_aligned(system, bench.state, 0.0),
        "frames": run.sizes["frame"],
        "RMS left (% of the half ranges)": 100 * np.sqrt(np.mean((bench.state / system.half_ranges) ** 2)),
        "worst axis (%)": 100 * abs(bench.state / system.half_ranges).max(),
        "covered": (abs(errors) < 1.96 * run["sigma"].values[-1]).mean(),
    }


def scored(trial, seeds):
    runs = pd.DataFrame(map_chunks(trial, seeds))
    row = {"runs": len(runs), "covered (%)": 100 * runs.pop("covered").mean()}
    for name, values in runs.items():
        row |= (rates.rate if values.dtype == bool else median)(name, values.to_numpy())
    return row


def ours(folder, readings):
    started = time.perf_counter()
    found = alignlib.estimate(telescope(), sorted(Path(folder).glob("*.npy")), readings)
    seconds, peak = time.perf_counter() - started, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(
        f"Ours: {seconds:.1f} s and {peak:.2f} GB, from the files to the estimate. {found.attrs['message']}"
    )


def with_danish(frames, places):
    """It is given each star's place, and fits annular Zernikes 4 to 22 to each, as in real_frames.py."""
    try:
        import danish
    except ImportError:
        return print("To time danish too: pip install danish")
    from scipy.optimize import least_squares

    factory = danish.DonutFactory(R_outer=0.3, R_inner=0.11, focal_length=6.0, pixel_scale=9e-6)
    defocus, started = np.zeros(23), time.perf_counter()
    defocus[4] = 3.9e-6
    model = danish.SingleDonutModel(factory, z_ref=defocus, z_terms=range(4, 23), thx=0, thy=0, npix=111)
    for frame, stars in zip(frames, places, strict=True):
        for column, row in np.rint(stars).astype(int):
            donut = frame[row - 55 : row + 56, column - 55 : column + 56] - 100.0
            start = [donut.sum(), 0, 0, 1.5, *np.zeros(19)]
            least_squares(model.chi, start, model.jac, ftol=1e-3, xtol=1e-3, gtol=1e-3, args=(donut, 100.0))
    print(f"danish {danish.__version__}: {time.perf_counter() - started:.1f} s for the donuts' fits alone.")


def speed(seed):
    bench, _, readings = two_frames(seed, stars=1)
    bench.stars, frames, places = 50, [], []
    for move in np.diff(readings, axis=0, prepend=readings[-1:]):
        bench.move(move)
        frames.append(bench.capture())
        places.append(bench.places)
    with tempfile.TemporaryDirectory() as folder:
        for index, frame in enumerate(frames):
            np.save(Path(folder, f"{index}.npy"), frame)
        # A process of its own, so that the memory is the estimate's alone.
        process = multiprocessing.get_context("spawn").Process(target=ours, args=(folder, readings))
        process.start()
        process.join()
    with_danish(frames, places)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parts = ["stars", "variants", "chart", "speed"]
    parser.add_argument("--benches", type=int, default=40, help="for each case; half as many for a variant")
    parser.add_argument("--first-seed", type=int, default=2000, help="those below 100 were used in tuning")
    parser.add_argument("--only", nargs="*", choices=parts, default=parts)
    args = parser.parse_args()
    seeds, rows = range(args.first_seed, args.first_seed + args.benches), {}
    print(machine())
    for number, (name, options) in enumerate(TELESCOPES.items()):
        if ("variants" if number else "stars") in args.only:
            rows[name] = scored(partial(telescope_trial, options), seeds[:: 2 if number else 1])
    for table in filter(None, [rows, "chart" in args.only and {"triplet": scored(lens_trial, seeds)}]):
        print(rates.with_intervals(pd.DataFrame.from_dict(table, "index")).to_string(), flush=True)
    if "speed" in args.only:
        speed(args.first_seed)
