"""Install alignlib far from the checkout, with no extras, and make every figure and table with it.

It installs a built wheel, or with --git the checkout's last commit through a git URL.
"""

import subprocess
import sys
import tempfile
import venv
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[1]
UV = Path(sys.executable).with_name("uv")
EXPECTED = [f"fig{n:02}_*.png" for n in range(1, 16)] + [f"table{n}_*.csv" for n in range(1, 5)]

with tempfile.TemporaryDirectory() as scratch:
    programs = Path(scratch, "env", "bin")

    def run(*command):
        subprocess.run(command, cwd=scratch, check=True)

    venv.create(programs.parent, symlinks=True)
    options = ["--quiet", "--python", programs / "python"]
    if "--git" in sys.argv:
        package = f"git+{CHECKOUT.as_uri()}"
    else:
        run(UV, "build", *options, "--out-dir", scratch, CHECKOUT)  # the source archive, and a wheel from it
        (package,) = Path(scratch).glob("*.whl")
    run(UV, "pip", "install", *options, "--constraint", CHECKOUT / "requirements.lock", package)
    run(programs / "alignlib", "init", "own")
    run(programs / "alignlib", "check", "own/system.toml")
    run(programs / "alignlib", "reproduce", "--profile", "quick", "--out", "study", "--to", "5")
    if missing := [name for name in EXPECTED if not any(Path(scratch, "study", "figures").glob(name))]:
        sys.exit(f"The paper's notebooks did not make {', '.join(missing)}")
    modules = (path.stem for path in CHECKOUT.glob("notebooks/bench_trials/[a-z]*.py"))
    importing = f"from bench_trials import {', '.join(modules)}"
    subprocess.run(
        [programs / "python", "-c", importing], cwd=Path(scratch, "study", "notebooks"), check=True
    )
print("The installed package makes every figure and table.")
