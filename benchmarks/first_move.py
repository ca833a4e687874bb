"""Time `alignlib align` from a new system file to its first move, beside `alignlib train`.

Usage: python benchmarks/first_move.py
The target is a third. Each time includes starting Python.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from _usage import machine

SYSTEM = Path(__file__).with_name("other_two_lens.toml").resolve()

if __name__ == "__main__":
    print(machine())
    with tempfile.TemporaryDirectory() as scratch:
        dry_run = ["align", "--system", SYSTEM, "--dry-run"]
        for name, arguments in {"first move": dry_run, "again": dry_run, "train": ["train", SYSTEM]}.items():
            start, environment = time.perf_counter(), os.environ | {"ALIGNLIB_CACHE": scratch}
            command = [sys.executable, "-m", "alignlib", *arguments]
            subprocess.run(command, cwd=scratch, env=environment, check=True, capture_output=True)
            print(f"{name}: {time.perf_counter() - start:.1f} s")
