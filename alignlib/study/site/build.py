"""Running Sphinx on a study's pages, and putting the site in place without losing anything."""

import io
import os
import shutil
import tempfile
from importlib.metadata import distribution
from pathlib import Path

from sphinx.application import Sphinx
from sphinx.errors import SphinxError
from sphinx.util.docutils import docutils_namespace, patch_docutils

from alignlib.errors import AlignError
from alignlib.runtime.files import read_text
from alignlib.study.destination import is_checkout
from alignlib.study.site.links import Links
from alignlib.study.site.pages import Pages

MANIFEST = ".alignlib-site"  # marks a site, and lists the files that the next one replaces

_SETTINGS = {
    "extensions": ["myst_nb", "sphinx.ext.githubpages", "alignlib.study.site.equations"],
    "nb_execution_mode": "off",
    "nb_render_markdown_format": "myst",
    "myst_enable_extensions": ["dollarmath", "amsmath", "html_image"],
    "myst_dmath_double_inline": True,
    "myst_all_links_external": True,  # which leaves them to `Links`
    "smartquotes": False,
    "html_theme": "furo",
    "html_math_renderer": "mathml",
    "html_css_files": ["site.css"],
    "html_copy_source": False,
    "html_show_copyright": False,
    "html_use_index": False,
    "html_show_search_summary": False,  # a page that is opened from a disk may not read other pages
}


def publish(root: Path, out: Path) -> None:
    """Make the site of the study in `root`. `out` must be new, empty or an earlier site."""
    pages = Pages(root)
    try:
        if out.exists() and not (out / MANIFEST).is_file() and (out.is_file() or any(out.iterdir())):
            raise AlignError(f"{out} exists and is no site of alignlib's; give --out a new or empty folder")
        out.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=f".{out.name}-", dir=out.parent) as scratch:
            _replace(out, _build(pages, Path(scratch)), Path(scratch, "earlier"))
    except (OSError, SphinxError) as error:
        raise AlignError(f"cannot make the site, so {out} is as it was: {error}") from error


def _build(pages: Pages, scratch: Path) -> Path:
    source, site = scratch / "source", scratch / "site"
    pages.write(source)
    # MathML needs a font with tall brackets, and not every computer has one.
    font = distribution("ziamath").locate_file("ziamath/fonts/STIXTwoMath-Regular.ttf")
    title = "alignlib" if is_checkout(pages.root) else pages.root.name
    static = [str(font), str(Path(__file__).with_name("site.css"))]
    settings = _SETTINGS | {"project": title, "html_title": title, "html_static_path": static}
    with patch_docutils(), docutils_namespace():
        app = Sphinx(source, None, site, scratch / "trees", "html", settings, None, io.StringIO())
        Links(pages, app)
        app.build()
    (site / MANIFEST).write_text("\n".join([MANIFEST, *_files(site)]), "utf-8")
    return site


def _replace(out: Path, site: Path, aside: Path) -> None:
    if (out / MANIFEST).exists():  # what the user has added, such as a git repository, stays
        for name in set(_files(out)) - set(read_text(out / MANIFEST, 10_000_000).splitlines()):
            (site / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy2(out / name, site / name, follow_symlinks=False)
    try:
        if out.exists():
            os.rename(out, aside)
        os.rename(site, out)
    finally:
        if aside.exists() and not out.exists():
            os.rename(aside, out)


def _files(folder: Path) -> list[str]:
    paths = (path for path in folder.rglob("*") if path.is_file() or path.is_symlink())
    return sorted(path.relative_to(folder).as_posix() for path in paths)
