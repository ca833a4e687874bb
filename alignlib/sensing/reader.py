"""From what one detector captures to a patch, and from that to numbers."""

from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from alignlib.arrays import Array
from alignlib.optics.system import System
from alignlib.sensing.frame import as_frame
from alignlib.sensing.locate import Patch
from alignlib.sensing.patch import patch_of

if TYPE_CHECKING:
    from alignlib.sensing.moments import Reading


class FrameReader:
    """For a `system` with one detector, which is known as a view. By default it reads one spot."""

    def __init__(self, system: System) -> None:
        self.system = system

    def as_frame(self, captured: ArrayLike) -> Array:
        """What a bench captured, as counts [row, column]."""
        return as_frame(captured)

    def cut(self, frame: ArrayLike) -> Patch:
        """The part of a frame that is kept and measured. Raises NoSpotError if the frame is blank."""
        return patch_of(self.system, frame)

    def is_saturated(self, patch: Patch) -> bool:
        return patch.is_saturated

    def is_crowded(self, frame: Array, patch: Patch) -> bool:
        """Whether another part of the frame could as well have been cut, which makes the frame unusable."""
        return False

    def rejection_if_repeated(self, patch: Patch) -> str:
        """Why to reject a patch that has not changed although the stages moved: a key of `REJECTIONS`."""
        return "repeated"

    def measure(self, view: System, patch: Patch) -> "Reading":
        from alignlib.sensing.moments import measure_moments  # the paper's filters seldom need it

        return measure_moments(view, patch)


class LaserReader(FrameReader):
    def is_crowded(self, frame: Array, patch: Patch) -> bool:
        return patch.has_rival
