"""Whether the notebooks' conclusions survive other seeds. It fails if any does not."""

import argparse
import shutil
import subprocess
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

import nbformat

from alignlib.study.notebook import find_notebooks, read_notebook
from alignlib.study.workspace import shipped

NOTEBOOKS = {each.number: each for each in map(read_notebook, find_notebooks(shipped("notebooks")))}


def conclusions(number: int, seed: int, out: Path) -> dict[str, bool]:
    """Run one notebook into `out`, and read what its `study.conclude` printed."""
    command = [sys.executable, "-m", "alignlib", "reproduce", "--out", str(out)]
    command += ["--from", str(number), "--to", str(number)]
    if "seed" in NOTEBOOKS[number].defaults:
        command += ["-p", "seed", str(seed)]
    subprocess.run(command, cwd=out.parent, check=True, stdout=sys.stderr)
    cells = nbformat.read(out / "notebooks" / NOTEBOOKS[number].path.name, 4).cells
    outputs = [each for cell in cells if "study.conclude(" in cell.source for each in cell.get("outputs", [])]
    lines = [line.partition(": ") for each in outputs for line in each.get("text", "").splitlines()]
    return {claim: verdict == "Holds" for verdict, _, claim in lines}


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("notebooks", type=int, nargs="*", default=NOTEBOOKS, help="their numbers; by default all")
parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2])
parser.add_argument("--out", type=Path, help="a folder in which to keep the runs")
args = parser.parse_args()
if unknown := set(args.notebooks) - NOTEBOOKS.keys():
    parser.error(f"there is no notebook {min(unknown)}")

by_claim = defaultdict(dict)
with tempfile.TemporaryDirectory() as scratch:
    for seed in args.seeds:
        out = Path(args.out or scratch, f"seed={seed}").resolve()
        if not out.exists():  # the committed results stand for those of the notebooks that are left out
            shutil.copytree(shipped("data"), out / "data", ignore=shutil.ignore_patterns("cache"))
            shutil.copytree(shipped("data").parent / "figures", out / "figures")
        for number in sorted(args.notebooks):
            for claim, holds in conclusions(number, seed, out).items():
                by_claim[number, claim][seed] = holds

for (number, claim), by_seed in sorted(by_claim.items(), key=lambda item: item[0][0]):
    held = [seed for seed, holds in by_seed.items() if holds]
    failed = [seed for seed, holds in by_seed.items() if not holds]
    print(f"{number:02} holds on seeds {held}{f', FAILS on {failed}' if failed else ''}: {claim}")
sys.exit(not all(all(by_seed.values()) for by_seed in by_claim.values()))
