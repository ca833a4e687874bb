"""How a run ends, as data: a status, the axes to blame, and findings. `report/messages.py` words them."""

from dataclasses import dataclass, replace
from enum import StrEnum
from types import SimpleNamespace
from typing import Any


class Finding(SimpleNamespace):
    """One fact about a run. Its `kind` is a key in `report/wording`, and its figures are JSON values."""

    kind: str

    def __init__(self, kind: str = "", **figures: Any) -> None:
        super().__init__(kind=kind, **figures)


Remark = Finding | str  # a user's own sensor or method may give a sentence. An empty one says nothing


class Status(StrEnum):
    """The causes with which a run, an estimate or a hold can end. The manual has a table of them."""

    ALIGNED = "aligned"
    ESTIMATED = "estimated"
    HELD = "held"
    TAUGHT = "taught"
    RUNNING = "running"
    # The bench is sound, but the result falls short.
    UNCERTAIN = "uncertain"
    UNDETERMINED = "undetermined"
    UNCONFIRMED = "unconfirmed"
    UNFINISHED = "unfinished"
    STOPPED = "stopped"
    OUT_OF_FRAMES = "out of frames"
    TRAVEL_LIMIT = "travel limit on"
    STAGES_TOO_COARSE = "stages too coarse on"
    ALIGNMENT_DUE = "alignment due"
    OFF_SET_POINT = "off set point"
    # Something is wrong. These come last.
    STUCK_AXIS = "stuck axis"
    REVERSED_AXIS = "reversed axis"
    WRONG_SCALE = "wrong scale on"
    FLIPPED_CAMERA = "flipped camera"
    MODEL_MISMATCH = "model mismatch"
    NOT_CONVERGED = "not converged"
    DIVERGED = "diverged"
    NO_SPOT = "no spot"
    SATURATED = "saturated"
    FROZEN_FRAME = "frozen frame"
    BAD_READING = "bad reading"

    def because(self, kind: str, **figures: Any) -> "Verdict":
        """The verdict with this cause and one finding. A figure named `axes` lists the axes to blame."""
        return Verdict(self, axes=tuple(figures.get("axes", ()))).plus(Finding(kind, **figures))


_FAULTS = tuple(Status)[tuple(Status).index(Status.STUCK_AXIS) :]


@dataclass(frozen=True)
class Verdict:
    """Why a run ends. A method of your own may give any words as the `cause`, and a `message`."""

    cause: Status | str
    message: str = ""
    axes: tuple[str, ...] = ()  # that are to blame
    findings: tuple[Finding, ...] = ()  # the evidence, most important first

    @property
    def status(self) -> str:
        """The cause and the axes as one plain string."""
        return f"{self.cause} {', '.join(self.axes)}".strip()

    @property
    def is_fault(self) -> bool:
        """Whether something is wrong, so that no move should be made on the estimate."""
        return self.cause in _FAULTS

    def plus(self, *remarks: Remark | None) -> "Verdict":
        """With more findings. Empty ones are left out."""
        added = [Finding("words", text=each) if isinstance(each, str) else each for each in remarks if each]
        return replace(self, findings=(*self.findings, *added))

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {"findings": [vars(each) for each in self.findings]}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Verdict":
        findings = tuple(Finding(**each) for each in stored["findings"])
        return cls(stored["cause"], stored["message"], tuple(stored["axes"]), findings)
