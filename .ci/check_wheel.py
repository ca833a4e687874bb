"""Install alignlib far from the checkout, and use it as a new user would, with the commands alone.

With no extras it must make the paper's figures and tables, and a sweep of another system in every format.
With its extras it must validate that study, notice changes to it, and publish it.

It installs a built wheel, or with --git the checkout's last commit through a git URL.
"""

import csv
import os
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[1]
UV = Path(sys.executable).with_name("uv")
EXPECTED = [f"fig{n:02}_*.png" for n in range(1, 16)] + [f"table{n}_*.csv" for n in range(1, 5)]
SMALL = "--profile quick -p scan_limit 64 -p train_states 200 -p test_states 50 -p filter_runs 2 -p steps 12"


def install(scratch, requirement):
    options = [
        "--quiet",
        "--python",
        scratch / "env/bin/python",
        "--constraint",
        CHECKOUT / "requirements.lock",
    ]
    subprocess.run([UV, "pip", "install", *options, requirement], check=True)


def edit(path, old, new):
    text = path.read_text("utf-8")
    assert old in text, f"{path} has no {old}"
    path.write_text(text.replace(old, new, 1), "utf-8")


def check(scratch, package):
    def alignlib(folder, line, failure=""):
        """Run a command, which must succeed, or else fail with the words `failure`."""
        print(f"$ alignlib {line}", flush=True)
        command = [scratch / "env/bin/alignlib", *line.split()]
        done = subprocess.run(command, cwd=folder, capture_output=bool(failure), text=True, check=not failure)
        assert not failure or (done.returncode == 1 and failure in done.stdout + done.stderr), done

    install(scratch, f"alignlib @ {package}")
    alignlib(scratch, f"reproduce {SMALL} --to 5 --out paper")
    missing = [name for name in EXPECTED if not any((scratch / "paper/figures").glob(name))]
    assert not missing, f"the paper's notebooks did not make {missing}"

    own, sweep = scratch / "own", scratch / "own/sweep"
    alignlib(scratch, "init own")
    modules = ", ".join(path.stem for path in CHECKOUT.glob("notebooks/bench_trials/[a-z]*.py"))
    importing = [scratch / "env/bin/python", "-c", f"from bench_trials import {modules}"]
    subprocess.run(importing, cwd=own / "notebooks", check=True)
    assert "--git" in sys.argv or any(own.glob("wheels/*.whl")), "the workflow has no wheel to install"
    edit(own / "system.toml", "pixel_um = 4.54", "pixel_um = 5.5")
    alignlib(own, "check system.toml")
    alignlib(own, f"reproduce {SMALL} --to 4 --sweep modes 4,6 -p formats png,pdf,svg,tex --out sweep")
    with open(sweep / "figures/filter_errors.csv", encoding="utf-8") as table:
        assert {row["modes"] for row in csv.DictReader(table)} == {"4", "6"}
    for folder in sweep, sweep / "modes=4", sweep / "modes=6":
        for suffix, copies in {".png": [".pdf", ".svg"], ".csv": [".tex"]}.items():
            results = list(folder.glob(f"figures/*{suffix}"))
            assert results and all(path.with_suffix(copy).exists() for path in results for copy in copies)

    study = sweep / "modes=6"  # whose first notebook was computed for the other value
    alignlib(study, "validate", failure='the extra "validate"')
    install(scratch, f"alignlib[validate,publish] @ {package}")
    alignlib(own, "validate", failure="never run")
    alignlib(study, "validate")
    alignlib(study, "publish --out site")
    assert (study / "site/index.html").exists() and any(study.glob("site/notebooks/04_*.html"))
    edit(study / "notebooks/03_fit_measurement_model.ipynb", "study.save(table1,", "study.save(2 * table1,")
    alignlib(study, "validate 3", failure="table1_nrmse.csv")
    edit(own / "system.toml", "pixel_um = 5.5", "pixel_um = 5.6")
    alignlib(study, "validate", failure="has changed")


if __name__ == "__main__":
    os.environ.pop("PYTHONPATH", None)  # which might lead to the checkout
    with tempfile.TemporaryDirectory() as folder:
        venv.create(Path(folder, "env"), symlinks=True)
        if "--git" in sys.argv:
            check(Path(folder), f"git+{CHECKOUT.as_uri()}")
        else:  # the source archive, and a wheel from it
            build = [UV, "build", "--quiet", "--python", sys.executable, "--out-dir", folder, CHECKOUT]
            subprocess.run(build, check=True)
            (wheel,) = Path(folder).glob("*.whl")
            check(Path(folder), wheel.as_uri())
    print("The installed package takes a new user from init to a sweep, validation, LaTeX tables and a site.")
