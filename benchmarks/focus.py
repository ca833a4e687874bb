"""Center and focus a lens on a camera at its focus, on simulated lab benches.

Usage: python benchmarks/focus.py [RUNS [RADIUS ...]]
RADIUS is the waist's in pixels, and is 2 by default. Other radii change the pixels and keep the optics.
The target: centered to 6 µm and focused to a tenth of the Rayleigh range, in a median of 8 frames or fewer.
Every run counts in every figure, however it ended.
"""

import sys
from dataclasses import replace
from pathlib import Path

import _paths  # noqa: F401
import numpy as np
import pandas as pd
from _usage import machine
from bench_trials.summaries import median, outcomes

import alignlib
from alignlib.optics.focus import rayleigh_moves_mm
from alignlib.optics.system import System
from alignlib.simulation import run_trials
from alignlib.study.rates import rate, with_intervals

FIRST_SEED = 2000  # past those used in tuning


def with_radius(radius: float) -> System:
    """The sensor keeps its width. The tolerance on the place grows if the pixels do."""
    system, finer = alignlib.load_system(Path(__file__).with_suffix(".toml")), radius / 2
    half = round(system.camera.shape[0] * finer / 2)
    camera = replace(
        system.camera,
        pixel_um=system.camera.pixel_um / finer,
        shape=(2 * half,) * 2,
        reference_pixel=(half, half),
    )
    return replace(system, camera=camera, tolerance_pointing_mm=0.006 / min(finer, 1))


def measured(system: System, runs: int) -> dict[str, float]:
    trials = run_trials(system, range(FIRST_SEED, FIRST_SEED + runs), flaws="lab")
    print(f"Statuses: {trials['status'].to_series().value_counts().to_dict()}", flush=True)
    state = trials["state"].values
    off_center, defocus = np.hypot(*state[:, :2].T), abs(state[:, 2]) / rayleigh_moves_mm(system)[2]
    scores = ((trials["estimate"] - trials["state"]) / trials["sigma"]).values
    return (
        outcomes(trials)
        | median("frames", trials["frames"])
        | {"most frames": int(trials["frames"].max())}
        | median("off center (µm)", 1000 * off_center)
        | median("defocus (Rayleigh ranges)", defocus)
        | {"worst off center (µm)": 1000 * off_center.max(), "worst defocus": defocus.max()}
        | rate("focus within 2σ", abs(scores[:, 2]) < 2)
        | {"RMS error in σ, across": np.sqrt(np.mean(scores[:, :2] ** 2))}
        | {"RMS error in σ, along": np.sqrt(np.mean(scores[:, 2] ** 2))}
    )


if __name__ == "__main__":
    print(machine())
    runs, radii = int(sys.argv[1]) if sys.argv[1:] else 100, [float(each) for each in sys.argv[2:]] or [2.0]
    table = pd.DataFrame({f"radius {each:g}": measured(with_radius(each), runs) for each in radii}).T
    print(with_intervals(table.round(3)).T.to_string())
