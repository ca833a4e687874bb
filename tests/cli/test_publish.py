"""`alignlib publish`, on the committed study and on tiny ones."""

import functools
import json
import re
import sys
from pathlib import Path
from urllib.parse import unquote, urlsplit

import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook, new_output

from alignlib.cli.main import main
from alignlib.study.workspace import shipped

pytest.importorskip("myst_nb")
from bs4 import BeautifulSoup  # noqa: E402

ROOT = shipped("notebooks").parent
PIXEL = "iVBORw0KGgoAAAANSUhEUgAAAAEAAAABCAYAAAAfFcSJAAAADUlEQVR42mNk+M9QDwADhgGAWjR9awAAAABJRU5ErkJggg=="
PROSE = r"""# My lens

The gain is $K = \frac{P}{P + R}$, and $\nonsense$ is no equation.
[Next](02_unrun.ipynb#2-A-heading), [absent](07_absent.ipynb), [a lost heading](02_unrun.ipynb#gone),
[bench](../docs/method.md#The-virtual-bench), [mine](../figures/scorecard.csv), [private](../../private.txt),
[code](../alignlib/errors.py), ![ours](../figures/alignment.gif), ![remote](https://example.invalid/a.png),
![pasted](attachment:dot.png)
"""


@functools.cache
def parsed(path, _version):
    return BeautifulSoup(path.read_text("utf-8"), "html.parser")


def page(path):
    return parsed(path, path.stat().st_mtime_ns)


def linked(path, text):
    link = page(path).article.find("a", string=text)
    return link and (path.parent / link["href"]).resolve()


def check_site(site):
    """Every link and anchor leads to something in the site, and nothing is loaded from elsewhere."""
    for path in site.rglob("*.html"):
        for tag in page(path).select("[href], [src]"):
            url = urlsplit(tag.get("href", tag.get("src")))
            if url.scheme or url.netloc:
                assert tag.name == "a" or url.scheme == "data", (path, tag)
                continue
            target = (path.parent / unquote(url.path or path.name)).resolve()
            assert target.is_file() and target.is_relative_to(site), (path, tag)
            assert not url.fragment or page(target).find(id=unquote(url.fragment)), (path, tag)
    for path in site.rglob("*.css"):
        for url in re.findall(r"""(?:url\(|@import )["']?([^"')]+)""", path.read_text("utf-8")):
            assert url.startswith(("data:", "%23", "#")) or (path.parent / url).is_file(), (path, url)
    for path in filter(Path.is_file, site.rglob("*")):
        for folder in (site.parent, ROOT, sys.prefix):
            assert f"{folder}/".encode() not in path.read_bytes(), path


def make_study(root):
    (root / "notebooks").mkdir(parents=True)
    outputs = [
        new_output("stream", text=f"Stored xylophone\n{root}/runs"),
        new_output("display_data", {"image/png": PIXEL}),
    ]
    books = {
        "01_run": [
            new_markdown_cell(PROSE, attachments={"dot.png": {"image/png": PIXEL}}),
            new_code_cell("raise SystemExit", execution_count=1, outputs=outputs),
        ],
        "02_unrun": [new_markdown_cell("# Later\n\n## 2. A heading"), new_code_cell("print(6 * 7)")],
    }
    for name, cells in books.items():
        content = new_notebook(cells=cells, metadata={"alignlib": {}})
        nbformat.write(content, root / "notebooks" / f"{name}.ipynb")
    record = {"system": "0", "inputs": {}, "parameters": {"system": "system.toml"}}
    files = {"figures/scorecard.csv": "mine", "system.toml": "", "../private.txt": "private"}
    for name, text in (
        files | {"data/provenance.json": json.dumps({"figures/scorecard.csv": record})}
    ).items():
        (root / name).parent.mkdir(exist_ok=True)
        (root / name).write_text(text)
    return root


@pytest.fixture
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(make_study(tmp_path / "mine"))
    return tmp_path / "mine"


@pytest.fixture
def no_sphinx(monkeypatch):
    """A build that writes one page."""

    def build(app):
        Path(app.outdir).mkdir(exist_ok=True)
        Path(app.outdir, "index.html").write_text("new")

    monkeypatch.setattr("sphinx.application.Sphinx.build", build)


def test_the_committed_study_is_whole_and_needs_no_network(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    site = tmp_path / "site"
    assert main(["publish", "--out", str(site)]) == 0
    assert not re.findall("alignlib: warning: .*", capsys.readouterr().err)  # no link or equation is lost
    check_site(site)
    assert "Fang and Savransky" in page(site / "index.html").text
    for path in ROOT.glob("notebooks/*.ipynb"):
        article = page(site / "notebooks" / f"{path.stem}.html").article
        assert len(article.select(".cell_output img")) == path.read_text("utf-8").count('"image/png"')
        assert not any("$" in paragraph.text for paragraph in article.select("section > p"))
    assert page(site / "notebooks/04_filter_simulation.html").select("math[display=block]")


def test_a_users_study_is_its_own_and_links_to_what_it_has(study, capsys):
    assert main(["publish"]) == 0
    site, said = study / "site", capsys.readouterr()
    check_site(site)
    front, first = page(site / "index.html").article, site / "notebooks/01_run.html"
    assert front.h1.text.startswith("mine") and "Savransky" not in front.text
    assert linked(site / "index.html", "system.toml").is_file()
    assert "not from this one" in page(site / "docs/performance.html").text
    assert linked(first, "mine").read_text() == "mine"
    ours = site / "manual-files/figures/scorecard.csv"
    assert ours.read_bytes() == shipped("figures/scorecard.csv").read_bytes()
    assert linked(first, "Next").name == "02_unrun.html#2-a-heading"
    assert linked(first, "bench").name == "method.html#the-virtual-bench"
    assert linked(first, "a lost heading").name == "02_unrun.html" and linked(first, "code").is_file()
    assert not linked(first, "absent") and not linked(first, "private") and "absent" in page(first).text
    assert len(page(first).article.select("img")) == 2  # the pasted one and the stored one
    assert page(first).mfrac and r"\nonsense" in said.err and "private.txt" in said.err
    assert "Stored xylophone" in page(first).text and "xylophon" in (site / "searchindex.js").read_text()
    assert "has not been run" in page(site / "notebooks/02_unrun.html").text
    assert "02_unrun.ipynb has not been run" in said.out and "01_run" not in said.out


def test_a_sweep_has_each_values_notebooks(tmp_path, monkeypatch):
    for value in (10, 4):
        make_study(tmp_path / f"modes={value}")
    monkeypatch.chdir(tmp_path)
    assert main(["publish"]) == 0
    check_site(tmp_path / "site")
    captions = page(tmp_path / "site/index.html").article.select(".caption-text")
    assert [each.text for each in captions] == ["modes=4", "modes=10"]
    assert linked(tmp_path / "site/modes=4/notebooks/01_run.html", "bench").parent == tmp_path / "site/docs"


@pytest.mark.parametrize("out", [".", "figures", "system.toml"])
def test_what_is_no_site_is_left_alone(study, out, capsys):
    before = sorted(study.rglob("*"))
    assert main(["publish", "--out", out]) == 1
    assert "new or empty folder" in capsys.readouterr().err and sorted(study.rglob("*")) == before


@pytest.mark.usefixtures("no_sphinx")
def test_a_site_is_replaced_only_by_a_whole_one_and_keeps_what_the_user_added(study, monkeypatch, capsys):
    site = study / "site"
    assert main(["publish"]) == 0
    for name in ("index.html", "CNAME"):
        (site / name).write_text("old")
    before = sorted(study.rglob("*"))
    with monkeypatch.context() as patch:
        patch.setattr("sphinx.application.Sphinx.build", lambda app: open(study / "absent"))  # noqa: SIM115
        assert main(["publish"]) == 1
    assert "is as it was" in capsys.readouterr().err
    assert sorted(study.rglob("*")) == before and (site / "index.html").read_text() == "old"
    assert main(["publish"]) == 0
    assert [(site / name).read_text() for name in ("index.html", "CNAME")] == ["new", "old"]


def test_a_missing_extra_and_a_missing_study_are_named(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["publish"]) == 1 and "holds no study" in capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "myst_nb", None)
    assert main(["publish"]) == 1 and "[publish]" in capsys.readouterr().err
