"""The unknowns of a bench, one named block at a time. docs/extending.md shows how to add one."""

from alignlib.terms.scales import Scale
from alignlib.terms.term import Stops, Term

__all__ = ["Scale", "Stops", "Term"]
