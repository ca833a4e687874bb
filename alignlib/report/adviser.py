"""What `alignlib check` says of one kind of detector. `camera_advice.py` lists the kinds' advisers."""

from collections.abc import Callable
from dataclasses import dataclass

from alignlib.optics.clearance import check_camera
from alignlib.optics.sampling import choose_sampling, require_measurable_spot
from alignlib.optics.system import System
from alignlib.report.text import macros

WORDS = macros("advice.txt")


def _nothing(*systems: System) -> str:
    return ""


@dataclass(frozen=True)
class Adviser:
    """Each function gives paragraphs of text. Two systems are the whole, and the view of one detector."""

    placement: Callable[[System, System], str] = _nothing  # said even of a detector that is then refused
    warnings: Callable[[System, System], str] = _nothing  # of one that can be used
    additions: Callable[[System], str] = _nothing  # what else would show more. The first detector is asked
    own_report: Callable[[System], str] | None = None  # in place of all else. The last detector is asked
    tolerance_rule: str = ""  # what the tolerance is, if the system file gives none
    shows_spot: bool = False  # which is checked and drawn by diffraction


def require_usable_spot(view: System) -> None:
    check_camera(view, view.name)
    choose_sampling(view)
    require_measurable_spot(view)
