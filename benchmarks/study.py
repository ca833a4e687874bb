"""Time and peak memory of each notebook, run in a temporary folder."""

import argparse
import sys
import tempfile

from _usage import machine, measure

from alignlib.study.notebook import find_notebooks
from alignlib.study.workspace import shipped

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--profile", choices=["paper", "quick"], default="paper")
profile = parser.parse_args().profile

print(f"{machine()}; profile {profile}; each time includes the command's start")
print(f"{'notebook':28} {'seconds':>8} {'so far':>8} {'peak GB':>8}")
total = 0.0
with tempfile.TemporaryDirectory() as out:
    command = [sys.executable, "-m", "alignlib", "reproduce", "--profile", profile, "--out", out]
    for path in find_notebooks(shipped("notebooks")):
        seconds, peak = measure([*command, "--from", path.name[:2], "--to", path.name[:2]], cwd=out)
        total += seconds
        print(f"{path.stem:28} {seconds:8.0f} {total:8.0f} {peak:8.2f}", flush=True)
