"""Links that were written for a folder of Markdown and notebooks, made to work between a site's pages."""

import posixpath
import re
import shutil
import warnings
from collections import defaultdict
from pathlib import Path
from urllib.parse import quote, unquote, urlsplit

from docutils import nodes
from sphinx.application import Sphinx

from alignlib.report.text import render, words
from alignlib.study.site.pages import Pages

_MANUALS_FOLDERS = "docs/", "alignlib/", "data/published/"  # a study links to these without holding them


class Links:
    """A linked file is copied into the site. A link to what the study lacks becomes plain text."""

    def __init__(self, pages: Pages, app: Sphinx) -> None:
        self._pages = pages
        self._anchors: dict[str, dict[str, str]] = defaultdict(dict)  # by page and heading's slug
        app.connect("doctree-read", self._read, priority=400)  # before Sphinx looks for the images
        app.connect("doctree-resolved", self._resolve)

    def _read(self, app: Sphinx, tree: nodes.document) -> None:
        page = app.env.docname
        for section in tree.findall(nodes.section):
            slug = _slug(section[0].astext())
            if slug and slug not in tree.ids:  # Sphinx's own drops a leading number, and differs elsewhere
                section["ids"].append(slug)
                tree.ids[slug] = section
            self._anchors[page].setdefault(slug, section["ids"][-1])
        for image in list(tree.findall(nodes.image)):
            uri = image["uri"]
            if uri.startswith("data:") or "jupyter_execute" in uri:  # a cell's own picture
                continue
            if copy := self._copy(self._address(page, uri), page, Path(app.srcdir)):
                image["uri"] = f"/{copy}"
            else:  # one on the web, too
                _warn_of(uri, page)
                image.replace_self(nodes.inline("", image.get("alt", "")))

    def _resolve(self, app: Sphinx, tree: nodes.document, page: str) -> None:
        for link in list(tree.findall(nodes.reference)):
            parts = urlsplit(link.get("refuri", ""))
            if "refuri" not in link or link.get("internal") or parts.scheme or parts.netloc:
                continue
            address, fragment = self._address(page, link["refuri"]), ""
            if name := self._pages.names.get(address) if parts.path else page:
                target = f"{name}.html"
                fragment = self._anchors[name].get(_slug(unquote(parts.fragment)), "")
            else:
                target = self._copy(address, page, Path(app.outdir))
            if target:
                link["refuri"] = quote(posixpath.relpath(f"/{target}", posixpath.dirname(f"/{page}")))
                link["refuri"] += f"#{fragment}" if fragment else ""
            else:
                if not address.endswith(".ipynb"):  # most studies have only some of the notebooks
                    _warn_of(link["refuri"], page)
                link.replace_self(nodes.inline("", "", *link.children))

    def _address(self, page: str, uri: str) -> str:
        address = posixpath.normpath(posixpath.join(posixpath.dirname(page), unquote(urlsplit(uri).path)))
        within = re.sub(r"^[^/]*=[^/]*/", "", address)  # a sweep's studies share the manual
        return within if within.startswith(_MANUALS_FOLDERS) else address

    def _copy(self, address: str, page: str, folder: Path) -> str:
        """Copy a linked file, or a folder's files with a list of them, and give the path in `folder`."""
        root = self._pages.root
        is_borrowed = address.startswith(_MANUALS_FOLDERS) and not (root / address).exists()
        # The manual's tables are of alignlib's study, though this one's have the same names.
        if is_borrowed or f"{page}.md" in self._pages.manual:
            root = self._pages.manual_root
        target = f"{'files' if root == self._pages.root else 'manual-files'}/{address}"
        source = (Path(__file__).parents[3] if address.startswith("alignlib/") else root) / address
        if address.startswith(("/", "..")) or not source.exists():
            return ""
        if source.is_file():
            (folder / target).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(source, folder / target)
            return target
        (folder / target).mkdir(parents=True, exist_ok=True)
        names = sorted(path.name for path in source.glob("[!.]*") if path.is_file())
        for name in names:
            shutil.copyfile(source / name, folder / target / name)
        listing = render("site_folder.html", folder=address, names=names)
        (folder / target / "index.html").write_text(listing, "utf-8")
        return f"{target}/index.html"


def _slug(heading: str) -> str:
    """A heading's anchor as GitHub spells it. JupyterLab's spelling gives the same."""
    return re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-")


def _warn_of(target: str, page: str) -> None:
    warnings.warn(words("link is left out", target=target, page=page), stacklevel=1)
