"""How large each kind of unknown is. These sizes differ between benches, so they have priors of their own.

The typical size of the beam's pattern comes from public frames of two HeNe lasers. Every other size here is
an assumption about an ordinary lab. The frames correct them all: see `estimation/empirical_bayes.py`.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from alignlib.arrays import Array


@dataclass(frozen=True)
class Scale:
    """A factor on the prior of some unknowns, or on a noise. Its own prior is log-normal."""

    name: str
    typical: float = 1.0
    spread: float = 1.0  # 1σ of its logarithm
    can_hide_a_fault: bool = False  # a broken bench can pass for a sound one on which this scale is large
    has_remedy: bool = False  # a run that it has left in doubt gets the finding "large NAME"
    quiet: float | None = None  # what a run learns on a simulated bench with no blemishes, if not `typical`

    def log_prior(self, sizes: Array, scales: "Scales") -> Array:
        """Of each of these `sizes`, up to a constant, given the other `scales`."""
        return -((np.log(sizes / self.typical) / self.spread) ** 2) / 2

    def excess(self, size: float) -> float:
        """By how many spreads a size lies above the typical one; zero if it lies below."""
        return np.log(max(size / self.typical, 1)) / self.spread


Scales = Mapping[Scale, float]


class _BlemishScale(Scale):
    """A beam's coma and its lopsidedness pass for a shift, so it matters whether a clean beam has any.

    The prior is a mixture: either the flaw is in proportion to the beam's other blemishes, or it is not.
    """

    _IN_PROPORTION = 0.7  # an assumed chance

    def log_prior(self, sizes: Array, scales: Scales) -> Array:
        expected = max(self.typical * scales[PATTERN] / PATTERN.typical, sizes[0])
        in_proportion = Scale(self.name, expected, self.spread).log_prior(sizes, scales)
        return np.logaddexp(
            np.log(1 - self._IN_PROPORTION) + super().log_prior(sizes, scales),
            np.log(self._IN_PROPORTION) + in_proportion,
        )


START = Scale("start", 0.5, 0.9)  # of the half range
FLAWS = Scale("flaws", 1.0, 0.4)  # times a rough bench's despace, beam shape and roll, and a lab's powers
PIVOTS = Scale("pivots", 12.0, 1.0, quiet=1.0)  # mm

# The beam's fixed blemishes, in sizes of the spot: in each moment, the part that does not stretch with
# the spot, and by how much the light lies to one side.
PATTERN = Scale("pattern", 0.01, 1.3, quiet=2e-4)
SLIDE = Scale("slide", 0.005, 1.8, quiet=2e-4)
LOPSIDED = _BlemishScale("lopsided", 0.004, 1.3, has_remedy=True, quiet=2e-4)
RESPONSE = Scale("response", 0.002, 1.5, has_remedy=True, quiet=2e-4)  # a moment's error for a unit of coma
COMA = _BlemishScale("coma", 0.15, 1.0, quiet=0.003)  # radians

GAINS = Scale("gains", 0.02, 0.6, True)
BACKLASH = Scale("backlash", 1.0, 1.0, True)  # times an ordinary actuator's
SLIP = Scale("slip", 1.0, 0.4, True)  # in move noises
CROSS_TALK = Scale("cross-talk", 0.05, 1.5, True)  # in move noises, for a half range of another axis
DRAG = Scale("drag", 0.05, 2.0, True)  # mm: the lever by which a tilt moves its element sideways
DRIFT = Scale("drift", 0.005, 1.8, True)  # in move noises, in each frame

FRINGES = Scale("fringes", 0.01, 1.3, quiet=1e-4)  # RMS of the sensor's response
SHADING = Scale("shading", 0.01, 1.3, has_remedy=True, quiet=1e-4)  # the same, for its slow part
JITTER = Scale("jitter", 0.3, 1.2, True, quiet=0.02)  # pixels
AIR = Scale("air", 0.01, 1.2, True, quiet=0.001)  # radians of defocus and astigmatism

# In sizes of the spot: its smear along one line, the drift in a run of its size and of its stretch, and
# whatever else changes from frame to frame.
SMEAR = Scale("smear", 1e-3, 1.6, has_remedy=True, quiet=1e-5)
SETTLING = Scale("settling", 5e-4, 1.8, has_remedy=True, quiet=1e-5)
STRETCHING = Scale("stretching", 1e-4, 1.8, quiet=1e-5)
SCATTER = Scale("scatter", 3e-4, 1.3, True, quiet=1e-4)

# Those that every bench has, in the order in which they are learnt.
COMMON_SCALES = (
    *(START, FLAWS, PIVOTS, PATTERN, SLIDE, LOPSIDED, RESPONSE, COMA),
    *(GAINS, BACKLASH, SLIP, CROSS_TALK, DRAG, DRIFT),
    *(FRINGES, JITTER, AIR, SCATTER),
)
