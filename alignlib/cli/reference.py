"""`alignlib reference`: where the bare beam lands on the sensor, which is where an aligned one must."""

import argparse
import glob
from pathlib import Path

import numpy as np

from alignlib.arrays import Array
from alignlib.errors import AlignError
from alignlib.formats.frame_file import read_frame
from alignlib.formats.system_file import read_system, shipped_systems, system_path
from alignlib.lab.bench_file import read_orientation
from alignlib.lab.camera import Orientation
from alignlib.optics.system import Camera, System
from alignlib.sensing.spot import Spot, fit_spot

MOST_WANDER = 0.1  # of the 1/e² radius. A laser at rest keeps within a hundredth


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("system", metavar="SYSTEM", help=f"a system file, or {', '.join(shipped_systems())}")
    parser.add_argument(
        "frames", nargs="+", type=Path, metavar="FRAME", help="a frame of the beam where it should land"
    )
    parser.add_argument(
        "--bench", type=Path, metavar="FILE", help="turn the frames as this bench file does; opens no device"
    )
    parser.add_argument("--camera", metavar="NAME", help="which of several cameras took the frames")


def run(args: argparse.Namespace) -> int:
    path = system_path(args.system)
    system = read_system(path)
    camera = _chosen(system, args.camera)
    orientation = read_orientation(args.bench, system, camera) if args.bench else Orientation()
    frames = [match for pattern in args.frames for match in _expanded(pattern)]
    spots = [_measure(frame, camera.shape, orientation) for frame in frames]
    centers = np.array([(spot.y, spot.x) for spot in spots])
    center = centers.mean(axis=0)

    for frame, spot in zip(frames, spots, strict=True):
        print(f"{frame}: row {spot.y:.1f}, column {spot.x:.1f}, 1/e^2 radius {2 * spot.major:.0f} pixels")
        if spot.saturated:
            print("  Warning: the beam is saturated, which can shift its center. Shorten the exposure.")
        if spot.cut_by_edge:
            print(
                "  Warning: the sensor's edge cuts the beam, so this center holds only if it is Gaussian. "
                "Center the camera on the beam, or narrow it with a centered iris."
            )
    if len(spots) > 1:
        rows, columns = centers.std(axis=0, ddof=1)
        print(f"The {len(spots)} frames scatter by {rows:.2f} rows and {columns:.2f} columns (1 sigma).")
        if abs(centers - center).max() > MOST_WANDER * 2 * min(spot.major for spot in spots):
            raise AlignError("the beam moved between the frames; give only frames of the bare beam at rest")
    print(_distance(center - (np.array(camera.shape) - 1) / 2, "the sensor's middle", camera))
    if isinstance(camera.reference_pixel, tuple):
        print(_distance(center - camera.reference_pixel, "the file's reference_pixel", camera))
    if not args.bench:
        print("Frames were taken as saved. If your bench file flips or transposes them, add --bench FILE.")
    home = "your copy of " if path in shipped_systems().values() else ""
    table = f"[[camera]] {camera.name}" if system.other_cameras else "[camera]"
    print(f"\nPut this under {table} in {home}{path.name}, in place of any such line:\n")
    print(f"reference_pixel = [{center[0]:.1f}, {center[1]:.1f}]")
    return 0


def _expanded(pattern: Path) -> list[Path]:
    """The files that a pattern such as *.fits stands for, since Windows's shell leaves it as it is."""
    return [pattern] if pattern.exists() else sorted(map(Path, glob.glob(str(pattern)))) or [pattern]


def _chosen(system: System, name: str | None) -> Camera:
    if system.without_meter is None:
        raise AlignError(f"{system.name} has only a meter, which needs no reference pixel")
    system = system.without_meter
    cameras = {camera.name: camera for camera in system.cameras}
    if name is None and not system.other_cameras:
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


def _distance(offset: Array, origin: str, camera: Camera) -> str:
    """`offset` is (rows, columns)."""
    pixels = float(np.hypot(*offset))
    return (
        f"The beam is {pixels:.1f} pixels ({pixels * camera.pixel_mm:.3f} mm) from {origin}: "
        f"{offset[0]:+.1f} rows, {offset[1]:+.1f} columns."
    )
