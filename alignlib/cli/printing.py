"""How a command prints one of the sentences in `report/wording`."""

from alignlib.report.messages import sentence
from alignlib.verdict import Finding


def tell(kind: str, **figures: object) -> None:
    print(sentence(Finding(kind, **figures), on_lines=True))
