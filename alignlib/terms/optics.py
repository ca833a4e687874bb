"""The flaws of the optics and of the beam, as terms. A sensor's prediction says how they act."""

from collections.abc import Mapping

import numpy as np

from alignlib.optics.flaws import flaw_vector
from alignlib.optics.system import System
from alignlib.terms.scales import Scale
from alignlib.terms.term import Term


class OpticalFlaws(Term):
    """The flaws that `sizes` names, as for `flaw_vector`, where the system can have them."""

    scale: Scale

    def __init__(self, system: System, scale: Scale, sizes: Mapping[str, float], name: str = "") -> None:
        self.name, self.scale, self.sizes = f"optics: {name or scale.name}", scale, sizes
        self.label = name
        sigma = flaw_vector(system, sizes)
        self.flaws = np.flatnonzero(sigma)
        self.sigma = sigma[self.flaws]
