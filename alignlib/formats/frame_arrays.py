"""Readers of files of named arrays (NumPy, MATLAB, HDF5) that hold one image. Nothing is unpickled."""

import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from alignlib.arrays import Array
from alignlib.errors import AlignError
from alignlib.formats.frame_images import check_shape
from alignlib.sensing.frame import MIN_SIDE

_MATLAB_NUMBERS = ("double", "single", "int", "uint")


def read_npy(path: Path) -> Array:
    counts = np.load(path, mmap_mode="r", allow_pickle=False)
    check_shape(path, counts.shape)
    return np.asarray(counts)


def read_npz(path: Path) -> Array:
    """An array named `mask` is true, or not zero, on the pixels to ignore."""
    headers = {}
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            if name.endswith(".npy"):
                with archive.open(name) as file:
                    is_first_version = np.lib.format.read_magic(file) == (1, 0)
                    read = (
                        np.lib.format.read_array_header_1_0
                        if is_first_version
                        else np.lib.format.read_array_header_2_0
                    )
                    headers[name.removesuffix(".npy")] = read(file)
    shapes = {
        name: shape for name, (shape, _, kind) in headers.items() if kind.kind in "uif" and name != "mask"
    }
    name = _the_image(path, shapes)
    with np.load(path, allow_pickle=False) as arrays:
        has_mask = "mask" in headers and headers["mask"][0] == headers[name][0]
        return np.ma.array(arrays[name], mask=arrays["mask"] != 0) if has_mask else arrays[name]


def read_matlab(path: Path) -> Array:
    from scipy import io

    with open(path, "rb") as file:
        listed = io.whosmat(file)
        name = _the_image(
            path, {name: shape for name, shape, kind in listed if kind.startswith(_MATLAB_NUMBERS)}
        )
        return np.asarray(io.loadmat(file, variable_names=[name])[name])


def read_hdf5(path: Path) -> Array:
    """Also MATLAB's version 7.3, which stores its arrays transposed, and NetCDF 4."""
    import h5py

    shapes: dict[str, tuple[int, ...]] = {}

    def note(name: str, item: Any) -> None:
        # A dataset may stand for other files, which the user did not name.
        is_own = isinstance(item, h5py.Dataset) and not (item.external or item.is_virtual)
        if is_own and item.shape and item.dtype.kind in "uif":
            shapes[name] = item.shape[::-1] if "MATLAB_class" in item.attrs else item.shape

    with h5py.File(path, "r", locking=False) as file:
        if "BG_DATA" in file:
            raise AlignError(f"{path} is a BeamGage file; export the frame from BeamGage as ASCII or TIFF")
        file.visititems(note)
        image = file[_the_image(path, shapes)]
        return np.asarray(image).T if "MATLAB_class" in image.attrs else np.asarray(image)


def _the_image(path: Path, shapes: Mapping[str, tuple[int, ...]]) -> str:
    """The name of the one array that could be a frame. Settings and axes beside it are too thin."""
    images = [name for name, shape in shapes.items() if sum(side >= MIN_SIDE for side in shape) >= 2]
    if len(images) != 1:
        found = f"several images ({', '.join(images)[:100]})" if images else "no image as a plain array"
        raise AlignError(f"{path} holds {found}; save the frame's array alone")
    check_shape(path, shapes[images[0]])
    return images[0]
