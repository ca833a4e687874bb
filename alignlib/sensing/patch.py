"""The patch that is kept of a frame from a system's camera."""

from numpy.typing import ArrayLike

from alignlib.arrays import Array
from alignlib.errors import AlignError
from alignlib.optics.sampling import choose_sampling
from alignlib.optics.system import BareSystem, System
from alignlib.sensing.frame import as_frame
from alignlib.sensing.locate import Patch, cut_patch


def patch_of(system: System, frame: ArrayLike) -> Patch:
    """The patch about the spot on a frame, [row, column]. Raises NoSpotError if it is blank."""
    return cut_patch(frame_of(system, frame), patch_size(system))


def frame_of(system: System, frame: ArrayLike, is_whole: bool = False) -> Array:
    """The counts of a frame from this system's camera. A cut-out serves only with no known reference."""
    frame = as_frame(frame)
    if frame.shape != system.camera.shape and (is_whole or system.camera.reference != "unknown"):
        raise AlignError(
            f"the frame has shape {frame.shape}, but the system's camera.shape is {system.camera.shape} "
            "(rows, columns); give a whole frame, neither binned nor transposed, or correct the system file"
        )
    return frame


def patch_size(system: System) -> int:
    """The side in pixels of the patch that is kept of each frame: the window, with room for flaws."""
    return round(1.3 * (system.window if isinstance(system, BareSystem) else choose_sampling(system).window))
