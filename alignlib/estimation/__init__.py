"""The self-calibrating method: its estimator, its probes and its verdicts."""

from alignlib.estimation.observability import visibility, visible_part

__all__ = ["visibility", "visible_part"]
