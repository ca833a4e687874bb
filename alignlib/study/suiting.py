"""Which notebooks suit a system, and what a copy for another system than the paper's leaves out."""

import re
from collections.abc import Collection
from copy import deepcopy
from dataclasses import replace

from alignlib.errors import AlignError
from alignlib.optics.sampling import require_measurable_spot, require_resolved_spot
from alignlib.optics.single_spot import unlike_lone_spot
from alignlib.optics.system import System
from alignlib.report.text import words
from alignlib.study.notebook import Notebook

PAPER_RESULT = "paper-result"  # the tag of a Markdown cell that states results of the paper's system
_LINK = re.compile(r"\[([^\]]*)\]\(([^)#]*)[^)]*\)")


def why_unfit(notebook: Notebook, system: System, is_paper: bool) -> str:
    """Why the notebook does not suit the system, in words; or else ""."""
    if notebook.rules.get("paper_only") and not is_paper:
        return words("notebook is the paper's")
    is_general = notebook.rules.get("several_cameras")  # it uses the self-calibrating method, on any frames
    difference = unlike_lone_spot(system)
    if difference and not (is_general and all(camera.takes_images for camera in system.cameras)):
        return words("system is unlike", difference=difference)
    try:
        (require_measurable_spot if is_general else require_resolved_spot)(system)
    except AlignError as error:
        return str(error)
    return ""


def for_another_system(notebook: Notebook, absent: Collection[str]) -> Notebook:
    """Without the paper's results, and with plain words in place of each link to an `absent` file."""

    def relinked(link: re.Match[str]) -> str:
        return words("page is elsewhere", text=link[1]) if link[2] in absent else link[0]

    content = deepcopy(notebook.content)
    content.cells = [
        cell
        for cell in content.cells
        if cell.cell_type != "markdown" or PAPER_RESULT not in cell.metadata.get("tags", [])
    ]
    for cell in content.cells:
        if cell.cell_type == "markdown":
            cell.source = _LINK.sub(relinked, cell.source)
    return replace(notebook, content=content)
