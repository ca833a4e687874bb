"""Install alignlib far from the checkout, with no extras, and make every figure and table with it.

It installs a built wheel, or with --git the checkout's last commit through a git URL.
"""

import subprocess
import sys
import tempfile
import venv
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[1]
EXPECTED = [f"fig{n:02}_*.png" for n in range(1, 16)] + [f"table{n}_*.csv" for n in range(1, 5)]

with tempfile.TemporaryDirectory() as scratch:

    def run(program, *arguments):
        subprocess.run([Path(scratch, "env", "bin", program), *arguments], cwd=scratch, check=True)

    venv.create(Path(scratch, "env"), with_pip=True, symlinks=True)
    if "--git" in sys.argv:
        package = f"git+{CHECKOUT.as_uri()}"
    else:
        run("pip", "wheel", "--quiet", "--no-deps", CHECKOUT)
        (package,) = Path(scratch).glob("*.whl")
    run("pip", "install", "--quiet", "--constraint", CHECKOUT / "requirements.lock", package)
    run("alignlib", "init", "own")
    run("alignlib", "check", "own/system.toml")
    run("alignlib", "reproduce", "--profile", "quick", "--out", "study")
    if missing := [name for name in EXPECTED if not any(Path(scratch, "study", "figures").glob(name))]:
        sys.exit(f"The installed package did not make {', '.join(missing)}")
print("The installed package makes every figure and table.")
