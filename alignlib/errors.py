"""The errors that a user can cause."""


class AlignError(Exception):
    """Bad input or a failed device. The message names the cause and the mend."""


class NoSpotError(AlignError):
    """A frame shows nothing that stands out from its background."""
