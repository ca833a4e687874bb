"""Where the self-calibrating method breaks: with larger flaws, from distant starts, and with few frames."""

import argparse

import _paths  # noqa: F401
import numpy as np
import pandas as pd
from _lab import FIRST_SEED, SYSTEM, score
from _usage import machine
from bench_trials.setups import from_afar

from alignlib.simulation import preset
from alignlib.study import rates

# Two sizes of each flaw, both above the lab bench's. simulation/flaw_sizes.py gives the units.
RAISED_FLAWS = {
    "phase_rad": (0.3, 1),
    "ripple": (0.1, 0.3),
    "wide_fringes": (0.1, 0.6),
    "dust": (30, 1000),
    "hot_pixels": (0.01, 0.1),
    "jitter_px": (30, 300),
    "air_rad": (0.03, 0.5),
    "power": (0.02, 0.05),
    "camera_mm": (10, 30),
    "scale": (0.15, 0.4),
    "backlash_mm": (0.1, 0.4),
    "cross_talk": (0.003, 0.05),
    "drift_mm": (0.01, 0.1),
    "pivot_mm": (100, 300),
    "reference_px": (10, 100),
}
STUDIES = {
    "frames": {f"at most {frames} frames": {"max_frames": frames} for frames in (4, 6, 9, 30)},
    "starts": {
        f"shifts within ±{size:g} half ranges": {
            "method": from_afar,
            "start_range": np.where(SYSTEM.is_tilt, 0.75, size) * SYSTEM.half_ranges,
        }
        for size in (2.5, 8, 12)
    },
    "flaws": {
        f"{name} = {size:g}": {"flaws": preset("lab", **{name: size}), "max_frames": 20}
        for name, sizes in RAISED_FLAWS.items()
        for size in sizes
    },
}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--benches", type=int, default=20, help="for each case")
    parser.add_argument("--only", nargs="*", choices=STUDIES, default=STUDIES)
    args = parser.parse_args()
    seeds = range(FIRST_SEED, FIRST_SEED + args.benches)
    print(machine())
    for study in args.only:
        table = pd.DataFrame.from_dict(
            {name: score(seeds, **case) for name, case in STUDIES[study].items()}, "index"
        )
        print(rates.with_intervals(table).to_string(), flush=True)
