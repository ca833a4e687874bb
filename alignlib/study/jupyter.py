"""An extension of Jupyter's server, so that opening one of our notebooks does not change its file.

JupyterLab writes the kernel's title and Python's version into a notebook that it opens, and soon saves it.
"""

import json
from pathlib import Path
from typing import Any


def _jupyter_server_extension_points() -> list[dict[str, str]]:
    return [{"module": __name__}]


def _load_jupyter_server_extension(server: Any) -> None:
    server.contents_manager.register_pre_save_hook(_keep_metadata)


def _keep_metadata(model: dict[str, Any], path: str, contents_manager: Any) -> None:
    file = Path(contents_manager.root_dir, path.lstrip("/"))
    if model["type"] == "notebook" and "alignlib" in model["content"]["metadata"] and file.is_file():
        stored = json.loads(file.read_bytes())["metadata"]
        if _choices(stored) == _choices(model["content"]["metadata"]):
            model["content"]["metadata"] = stored


def _choices(metadata: dict[str, Any]) -> dict[str, Any]:
    """What a person may have set, without what the kernel says of itself."""
    return metadata | {"language_info": None, "kernelspec": metadata.get("kernelspec", {}).get("name")}
