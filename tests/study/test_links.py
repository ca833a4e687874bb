"""Every link and image in the notebooks and the manual, as the server of `make lab` answers for it."""

import json
import posixpath
import re
import secrets
import shlex
import subprocess
import sys
import time
from urllib.error import HTTPError, URLError
from urllib.parse import quote, urlsplit
from urllib.request import ProxyHandler, build_opener

import nbformat
import pytest

from alignlib.study.notebook import find_notebooks
from alignlib.study.workspace import shipped

pytest.importorskip("jupyterlab")
ROOT = shipped("notebooks").parent
NOTEBOOKS = find_notebooks(ROOT / "notebooks")
PAGES = [*NOTEBOOKS, ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    """Starts the Makefile's own command, and gives the folder that it serves and a way to ask for a path."""
    (command,) = re.findall(r"(?m)^lab:.*\n\t\$\(BIN\)/jupyter lab(.*)", (ROOT / "Makefile").read_text())
    private, token = tmp_path_factory.mktemp("jupyter"), secrets.token_hex()
    options = ["--no-browser", "--allow-root", "--ip=127.0.0.1", f"--IdentityProvider.token={token}"]
    with pytest.MonkeyPatch.context() as patch:
        for name in ("JUPYTER_RUNTIME_DIR", "JUPYTER_CONFIG_DIR"):
            patch.setenv(name, str(private))
        server = subprocess.Popen(
            [sys.executable, "-m", "jupyterlab", *shlex.split(command), *options], cwd=ROOT
        )
    try:
        while not (found := [path.read_text() for path in private.glob("jpserver-*.json")]) or not found[0]:
            assert server.poll() is None, "JupyterLab did not start"
            time.sleep(0.2)
        about, opener = json.loads(found[0]), build_opener(ProxyHandler({}))

        def status(path):
            try:
                with opener.open(f"{about['url']}{quote(path)}?content=0&token={token}", timeout=60) as reply:
                    return reply.status
            except HTTPError as error:
                return error.code

        while True:  # the server writes its file before it listens
            try:
                status("api")
                break
            except URLError:
                assert server.poll() is None, "JupyterLab did not start"
                time.sleep(0.2)
        yield about["root_dir"], status
    finally:
        server.terminate()
        server.wait()


def prose(path):
    """A page's Markdown, without its code."""
    if path.suffix == ".ipynb":
        return "\n".join(cell.source for cell in nbformat.read(path, 4).cells if cell.cell_type == "markdown")
    return re.sub(r"(?ms)^```.*?^```", "", path.read_text("utf-8"))


def local_links(path):
    """Whether each link is an image, its path and its anchor."""
    for mark, target in re.findall(r"(!?)\[[^\]]*\]\(([^)\s]+)\)", prose(path)):
        if not (parts := urlsplit(target)).scheme:
            yield bool(mark), parts.path, parts.fragment


def anchors(path):
    """Those that work on GitHub and in JupyterLab. GitHub makes a heading's own, and JupyterLab needs it
    written out above the heading, since its own keeps the capitals and the punctuation."""
    marked = re.findall(r'(?m)^<a id="(.*)"></a>\n\n#+ (.*)', prose(path))
    return {name for name, title in marked if name == re.sub(r"[^\w -]", "", title).lower().replace(" ", "-")}


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_every_link_and_image_is_served(lab, page):
    served, status = lab
    for is_image, path, _ in local_links(page):
        address = posixpath.normpath((page.parent / (path or page.name)).relative_to(served).as_posix())
        assert not address.startswith(".."), f"{path} lies outside what the server shows"
        assert status(f"{'files' if is_image else 'api/contents'}/{address}") == 200, path


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_a_link_to_a_section_opens_that_section(page):
    for _, path, anchor in local_links(page):
        remedy = f'{path or page.name} needs <a id="{anchor}"></a> and an empty line above that heading'
        assert not anchor or anchor in anchors(page.parent / (path or page.name)), remedy


@pytest.mark.parametrize(
    ("page", "following"), list(zip(NOTEBOOKS, NOTEBOOKS[1:], strict=False)), ids=lambda path: path.name[:2]
)
def test_a_notebook_ends_with_what_was_learnt_and_a_link_to_the_next(page, following):
    assert f"]({following.name})" in prose(page).partition("## What we learnt")[2]


def test_the_readmes_example_runs_in_a_new_notebook():
    (example,) = re.findall(r"(?ms)^```python\n(.*?)^```", (ROOT / "README.md").read_text("utf-8"))
    run = subprocess.run(
        [sys.executable, "-c", example], cwd=ROOT / "notebooks", capture_output=True, text=True
    )
    assert run.stdout.startswith("aligned"), run.stderr
