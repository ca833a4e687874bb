"""The refusal of a system or a lens, in parts that a caller can use."""

from dataclasses import dataclass

from alignlib.errors import AlignError


@dataclass(eq=False)
class OpticsError(AlignError):
    """Optics that cannot be read, built or simulated."""

    place: str  # the file or the system
    problem: str
    remedy: str
    overlapping: tuple[str, ...] = ()  # the names of two elements that take up the same room

    def __str__(self) -> str:
        return f"{self.place}: {self.problem}; {self.remedy}"
