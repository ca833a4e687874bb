"""A run's findings, for tests that should not depend on their wording."""

from alignlib.result import verdict_of


def findings(run):
    """The last finding of each kind, by its kind."""
    return {finding.kind: finding for finding in verdict_of(run).findings}
