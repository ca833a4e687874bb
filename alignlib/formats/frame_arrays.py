"""Readers of NumPy, MATLAB, HDF5 and netCDF files that hold one image. Nothing is unpickled."""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from alignlib.arrays import Array
from alignlib.formats.frame_checks import FrameFileError, check_shape, masked
from alignlib.sensing.frame import MAX_PIXELS, MIN_SIDE

# Words in a dimension's name.
_ACROSS = re.compile("(?i)(?<![a-z])(n?x|cols?|columns?|width)(?![a-z])")
_DOWN = re.compile("(?i)(?<![a-z])(n?y|rows?|height)(?![a-z])")
_NETCDF_FILL = 15 * 2.0**119  # what netCDF leaves in a float that was never written
_MAX_UNPACKED_BYTES = 16 * MAX_PIXELS  # the largest frame and its mask, both as doubles


def read_npy(path: Path) -> Array:
    """Mapped, so that nothing is read before its shape is checked."""
    return np.asarray(np.load(path, mmap_mode="r", allow_pickle=False))


def read_npz(path: Path) -> Array:
    """An array named `mask` is true, or not zero, on the pixels to ignore."""
    arrays = {}
    with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
        if sum(member.file_size for member in archive.zip.infolist()) > _MAX_UNPACKED_BYTES:
            raise FrameFileError("is too large when unpacked; save one frame alone, and crop or bin it")
        for name in archive:
            with suppress(ValueError):  # pickled objects are passed over
                arrays[name] = np.asarray(archive[name])
    mask = arrays.pop("mask", np.empty(0))
    counts = _the_image(arrays)
    return masked(counts, mask != 0) if mask.shape == counts.shape else counts


def read_matlab(path: Path) -> Array:
    """Structs are searched only if no plain array is an image."""
    from scipy import io

    images, structs = [], []
    with open(path, "rb") as file:
        for name, shape, kind in io.whosmat(file):
            if kind == "struct":
                structs.append(name)
            elif re.match("double|single|u?int", kind) and _is_image(shape):
                check_shape(shape)
                images.append(name)
        variables = io.loadmat(file, variable_names=images or structs, simplify_cells=True)
    return _the_image(dict(_fields(variables)))


def _fields(struct: Mapping[str, Any], within: str = "") -> Iterator[tuple[str, Array]]:
    """The arrays in a MATLAB struct, at any depth, by their dotted names."""
    for name, value in struct.items():
        if isinstance(value, Mapping):
            yield from _fields(value, f"{within}{name}.")
        elif isinstance(value, np.ndarray):
            yield within + name, value


def read_hdf5(path: Path) -> Array:
    """Also MATLAB's version 7.3, which stores its arrays transposed, and netCDF 4."""
    import h5py

    datasets = {}

    def note(name: str, item: Any) -> None:
        # A dataset may stand for other files, which the user did not name.
        if isinstance(item, h5py.Dataset) and item.shape and not (item.external or item.is_virtual):
            datasets[name] = item

    with h5py.File(path, "r", locking=False) as file:
        if "BG_DATA" in file:
            raise FrameFileError("is a BeamGage file; export the frame from BeamGage as ASCII or TIFF")
        file.visititems(note)
        image = _the_image(datasets)
        if "MATLAB_class" in image.attrs:
            check_shape(image.shape[::-1])
            return np.asarray(image).T
        return _as_declared(image, [Path(each[0].name).name if each else each.label for each in image.dims])


def read_netcdf(path: Path) -> Array:
    """The classic formats, which are not HDF5."""
    import xarray as xr

    with open(path, "rb") as file, xr.open_dataset(file, engine="scipy", decode_cf=False) as arrays:
        image = _the_image(arrays)
        return _as_declared(image, image.dims)


def _as_declared(image: Any, dimensions: list[str]) -> Array:
    """The counts of a dataset, with y first, and unpacked and masked by netCDF's conventions.

    xarray's decoding would ignore the valid range, and make floats of whole counts, which hides saturation.
    """

    def numbers(name: str, *default: float) -> Array:
        return np.ravel(image.attrs.get(name, default)).astype(float)

    check_shape(image.shape)
    counts = np.asarray(image).squeeze()
    is_undefined = np.isin(counts, [*numbers("_FillValue", _NETCDF_FILL), *numbers("missing_value")])
    lowest, highest = numbers("valid_range", *numbers("valid_min", -np.inf), *numbers("valid_max", np.inf))
    if image.attrs.get("_Unsigned") in ("true", b"true") and counts.dtype.kind == "i":
        counts = counts.astype(f"u{counts.itemsize}")
        if highest < 0:  # it too is stored as signed
            highest += 256**counts.itemsize
    is_undefined |= (counts < lowest) | (counts > highest)
    (scale,), (offset,) = numbers("scale_factor", 1), numbers("add_offset", 0)
    if (scale, offset) != (1, 0):
        counts = counts * scale + offset
    counts = masked(np.where(is_undefined, 0, counts), is_undefined)
    names = [name for name, side in zip(dimensions, image.shape, strict=True) if side > 1]
    return counts.swapaxes(0, 1) if _ACROSS.search(names[0]) or _DOWN.search(names[1]) else counts


def _is_image(shape: tuple[int, ...]) -> bool:
    """Settings and axes beside a frame are too thin."""
    return sum(side >= MIN_SIDE for side in shape) >= 2


def _the_image(arrays: Mapping[Any, Any]) -> Any:
    """The one array of numbers that could be a frame."""
    names = [name for name, array in arrays.items() if array.dtype.kind in "uif" and _is_image(array.shape)]
    if len(names) != 1:
        found = f"several images ({', '.join(names)[:100]})" if names else "no image as a plain array"
        raise FrameFileError(f"holds {found}; save the frame's array alone")
    return arrays[names[0]]
