"""The files with which a user's own study is kept in git and validated on GitHub."""

import json
import sys
from importlib.metadata import distribution
from pathlib import Path
from urllib.parse import urlsplit
from urllib.request import url2pathname

from alignlib.report.text import render

WORKFLOW = ".github/workflows/validate.yml"
_IGNORED = "__pycache__/", ".ipynb_checkpoints/", ".venv/", "data/cache/", "runs/", "site/"


def repository_files() -> tuple[dict[str, bytes], str]:
    """The files, by their paths in the study, and the path of a wheel that the user must add, if any.

    The workflow installs alignlib from where this copy came, if that is on the web, and else from a wheel.
    """
    package = distribution("alignlib")
    origin = json.loads(package.read_text("direct_url.json") or "{}")
    url, repository = urlsplit(origin.get("url", "")), origin.get("vcs_info")
    files = {".gitignore": "\n".join([*_IGNORED, ""]).encode()}
    source = wanted = f"wheels/alignlib-{package.version}-py3-none-any.whl"
    local = Path(url2pathname(url.path))
    # An address with a name or a query in it may hold a secret, or need one that GitHub lacks.
    if url.scheme == "https" and not (url.username or url.query):
        source = (
            f"{repository['vcs']}+{url.geturl()}@{repository['commit_id']}" if repository else url.geturl()
        )
        source += f"#subdirectory={origin['subdirectory']}" if "subdirectory" in origin else ""
        wanted = ""
    elif url.scheme == "file" and local.suffix == ".whl" and local.is_file():
        files[source], wanted = local.read_bytes(), ""
    python = f"{sys.version_info.major}.{sys.version_info.minor}"
    files[WORKFLOW] = f"{render('workflow.yml', source=source, python=python)}\n".encode()
    return files, wanted
