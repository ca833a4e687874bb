import math
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure

from alignlib import AlignError
from alignlib.study.latex import latex_table
from alignlib.study.provenance import read_provenance
from alignlib.study.workspace import open_study, shipped

AWKWARD = pd.DataFrame(
    {
        ("error", "χ² ± σ (µm)"): [0.10049, -1234.56, 2.5e-7, math.nan],
        ("share", "% & #"): [1, 0, math.inf, 999.7],
    },
    pd.MultiIndex.from_product([["[a_1]", "5° × 2″ <x^2> ~\\ 漢"], [0.12345, 10]], names=["case", None]),
)


def dense_figure():
    figure, rng = Figure(layout="constrained"), np.random.default_rng(0)
    left, right = figure.subplots(1, 2)
    left.pcolormesh(rng.random((200, 200)))
    right.scatter(*rng.random((2, 20_000)))
    right.set_xlabel("σ (µm)")
    return figure


def test_each_format_is_written_small_and_with_the_same_bytes_twice(tmp_path, monkeypatch):
    for folder, formats, time in ("a", "png, pdf,svg,tex", "0"), ("b", ["tex", "svg", "pdf"], "1000000"):
        monkeypatch.setenv("SOURCE_DATE_EPOCH", time)  # matplotlib's clock
        study = open_study(root=tmp_path / folder, formats=formats)
        study.save(dense_figure(), "figures/f.png")
        study.save(AWKWARD, "figures/t.csv")
    files = {path.name: path.read_bytes() for path in (tmp_path / "a/figures").iterdir()}
    assert files.keys() == {"f.png", "f.pdf", "f.svg", "t.csv", "t.tex"}
    for name, content in files.items():
        assert content == (tmp_path / "b/figures" / name).read_bytes() and len(content) < 600_000
    assert b"/FontFile2" in files["f.pdf"] and b"/Type3" not in files["f.pdf"]


def test_a_name_chooses_its_format_or_is_refused(tmp_path):
    study, figure = open_study(root=tmp_path), Figure()
    for result, name, mark in (
        (figure, "f.svg", b"<svg"),
        (figure, "f.pdf", b"%PDF"),
        (AWKWARD, "t.tex", b"toprule"),
    ):
        study.save(result, name)
        assert mark in (tmp_path / name).read_bytes()
    for result, name in (figure, "x.tex"), (AWKWARD, "x.pdf"), (xr.Dataset(), "x.csv"), ([1], "x.csv"):
        with pytest.raises(AlignError, match=f"cannot save a .* as {name}"):
            study.save(result, name)
    assert not list(tmp_path.glob("x.*")) and not (tmp_path / "f.png").exists()
    with pytest.raises(AlignError, match="one of png, pdf, svg, tex"):
        open_study(root=tmp_path, formats="png,eps")


def test_formats_make_nothing_stale_and_no_copy_outlives_its_result(tmp_path, monkeypatch):
    def run(formats, value):
        monkeypatch.setitem(globals(), "formats", formats)
        study = open_study(root=tmp_path, formats=formats, notebook="02_kl_modes")
        study.save(pd.Series([value]), "data/t.csv")
        return read_provenance(tmp_path)["data/t.csv"]

    assert run(["png"], 1.5) == run(["tex"], 1.5)
    run(["png"], 2.5)
    assert "$2.5$" in (tmp_path / "data/t.tex").read_text()


def test_a_table_has_three_figures_and_its_index_all_of_its_own():
    rows = latex_table(AWKWARD).partition("\\midrule\n")[2].splitlines()
    assert rows[0] == r"{[a\_1]} & $0.12345$ & $0.100$ & $1$ \\"
    assert rows[1] == r"{[a\_1]} & $10$ & $-1235$ & $0$ \\"
    assert rows[2].endswith(r"$2.5\times10^{-7}$ & $\infty$ \\") and rows[3].endswith(r"-- & $1000$ \\")


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed")
def test_every_table_compiles(tmp_path):
    committed = (pd.read_csv(path, index_col=0) for path in shipped("notebooks").parent.glob("figures/*.csv"))
    body = "\n".join(map(latex_table, [AWKWARD, *committed]))
    page = rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{body}\end{{document}}"
    (tmp_path / "page.tex").write_text(page, "ascii")
    done = subprocess.run(["pdflatex", "-interaction=batchmode", "page.tex"], cwd=tmp_path)
    assert done.returncode == 0 and "Missing character" not in (tmp_path / "page.log").read_text("latin-1")
