"""`alignlib reference`: where the bare beam lands on the sensor, which is where an aligned one must."""

import glob
from argparse import Namespace
from pathlib import Path

import numpy as np

from alignlib.errors import AlignError
from alignlib.formats.frame_file import read_frame
from alignlib.formats.system_file import read_system, shipped_systems, system_path
from alignlib.lab.bench_file import read_orientation
from alignlib.lab.camera import Orientation
from alignlib.optics.system import Camera, System
from alignlib.report.text import macros
from alignlib.sensing.spot import Spot, fit_spot

MOST_WANDER = 0.1  # of the 1/e² radius. A laser at rest keeps within a hundredth
_WORDS = macros("reference.txt")


def run(args: Namespace) -> None:
    path = system_path(args.system)
    system = read_system(path)
    camera = _chosen(system, args.camera)
    orientation = read_orientation(args.bench, system, camera) if args.bench else Orientation()
    frames = [match for pattern in args.frames for match in _expanded(pattern)]
    spots = [_measure(frame, camera.shape, orientation) for frame in frames]
    centers = np.array([(spot.y, spot.x) for spot in spots])
    center = centers.mean(axis=0)

    print(*map(_WORDS.spot, frames, spots), sep="\n")
    if len(spots) > 1:
        print(_WORDS.scatter(len(spots), *centers.std(axis=0, ddof=1)))
        if abs(centers - center).max() > MOST_WANDER * 2 * min(spot.major for spot in spots):
            raise AlignError("the beam moved between the frames; give only frames of the bare beam at rest")
    middle = (np.array(camera.shape) - 1) / 2
    for origin in middle, camera.reference_pixel:
        if not isinstance(origin, str | None):
            print(_WORDS.distance(camera, np.hypot(*center - origin), center - origin, origin is middle))
    print(_WORDS.line_to_paste(system, camera, center, path, path in shipped_systems().values(), args.bench))


def _expanded(pattern: Path) -> list[Path]:
    """The files that a pattern such as *.fits stands for, since Windows's shell leaves it as it is."""
    return [pattern] if pattern.exists() else sorted(map(Path, glob.glob(str(pattern)))) or [pattern]


def _chosen(system: System, name: str | None) -> Camera:
    if system.without_meter is None:
        raise AlignError(f"{system.name} has only a meter, which needs no reference pixel")
    cameras = {camera.name: camera for camera in system.without_meter.cameras}
    if name is None and len(cameras) == 1:
        return system.camera
    if name not in cameras:
        remedy = f"one of {', '.join(cameras)}" if system.camera.name else "no --camera, as it has no name"
        raise AlignError(
            f"--camera must name the camera of {system.name} that took the frames; give {remedy}"
        )
    return cameras[name]


def _measure(path: Path, shape: tuple[int, int], orientation: Orientation) -> Spot:
    """The beam in a frame file, in the pixels of the turned frame, whose rows and columns are `shape`."""
    frame = orientation.apply(read_frame(path))
    if frame.shape != shape:
        remedy = "save the whole sensor unbinned, or correct camera.shape"
        if frame.shape[::-1] == shape:
            wanted = str(not orientation.transpose).lower()
            remedy = f"it looks transposed, so give --bench a file with camera.transpose = {wanted}"
        turned = " once transposed" if orientation.transpose else ""
        raise AlignError(f"{path} has shape {frame.shape}{turned}, but the system's is {shape}; {remedy}")
    try:
        spot = fit_spot(frame)
    except AlignError as error:
        raise AlignError(f"{path}: {error}") from None
    if not (0 <= spot.y <= shape[0] - 1 and 0 <= spot.x <= shape[1] - 1):
        raise AlignError(f"{path}: the beam's center is off the sensor; move the camera onto the beam")
    return spot
