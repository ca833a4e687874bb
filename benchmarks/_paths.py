"""Importing this makes the package `bench_trials` importable, which lies beside the notebooks."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1] / "notebooks"))
