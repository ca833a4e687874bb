"""Readers of NumPy, MATLAB, HDF5 and netCDF files that hold one image. Nothing is unpickled."""

import re
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from alignlib.arrays import Array
from alignlib.errors import AlignError
from alignlib.formats.frame_images import check_shape
from alignlib.sensing.frame import MIN_SIDE

_MATLAB_NUMBERS = ("double", "single", "int", "uint")
_ACROSS = {"x", "nx", "col", "cols", "column", "columns", "width"}  # words in a dimension's name
_DOWN = {"y", "ny", "row", "rows", "height"}
_NETCDF_FILL = 15 * 2.0**119  # what netCDF leaves in a float that was never written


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
        shapes = {name: shape for name, shape, kind in listed if kind.startswith(_MATLAB_NUMBERS)}
        if _images_among(shapes):
            name = _the_image(path, shapes)
            return np.asarray(io.loadmat(file, variable_names=[name])[name])
        structs = [name for name, _, kind in listed if kind == "struct"]
        arrays = (
            dict(_fields(io.loadmat(file, variable_names=structs, simplify_cells=True))) if structs else {}
        )
        return arrays[_the_image(path, {name: array.shape for name, array in arrays.items()})]


def _fields(struct: Mapping[str, Any], within: str = "") -> Iterator[tuple[str, Array]]:
    """The arrays of numbers in a MATLAB struct, at any depth, by their dotted names."""
    for name, value in struct.items():
        if isinstance(value, Mapping):
            yield from _fields(value, f"{within}{name}.")
        elif isinstance(value, np.ndarray) and value.dtype.kind in "uif":
            yield f"{within}{name}", value


def read_hdf5(path: Path) -> Array:
    """Also MATLAB's version 7.3, which stores its arrays transposed, and netCDF 4."""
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
        if "MATLAB_class" in image.attrs:
            return np.asarray(image).T
        names = [Path(each[0].name).name if len(each) else each.label for each in image.dims]
        return _as_declared(np.asarray(image), names, image.attrs)


def read_netcdf(path: Path) -> Array:
    """The classic formats, which are not HDF5."""
    with open(path, "rb") as file, xr.open_dataset(file, engine="scipy", decode_cf=False) as arrays:
        shapes = {str(name): each.shape for name, each in arrays.items() if each.dtype.kind in "uif"}
        image = arrays[_the_image(path, shapes)]
        return _as_declared(image.values, list(map(str, image.dims)), image.attrs)


def _as_declared(stored: Array, dimensions: Sequence[str], attributes: Mapping[str, Any]) -> Array:
    """With y first, and unpacked and masked by netCDF's conventions.

    xarray's decoding would ignore the valid range, and make floats of whole counts, which hides saturation.
    """

    def numbers(name: str, *default: float) -> Array:
        return np.ravel(attributes.get(name, default)).astype(float)

    is_undefined = np.isin(stored, [*numbers("_FillValue", _NETCDF_FILL), *numbers("missing_value")])
    lowest, highest = numbers("valid_range", *numbers("valid_min", -np.inf), *numbers("valid_max", np.inf))
    counts = stored
    if attributes.get("_Unsigned") in ("true", b"true") and stored.dtype.kind == "i":
        counts = stored.astype(f"u{stored.itemsize}")
        highest += 256**stored.itemsize if highest < 0 else 0  # it too is stored as signed
    is_undefined |= (counts < lowest) | (counts > highest)
    (scale,), (offset,) = numbers("scale_factor", 1), numbers("add_offset", 0)
    if (scale, offset) != (1, 0):
        counts = counts * scale + offset
    if is_undefined.any():
        counts = np.ma.array(np.where(is_undefined, 0, counts), mask=is_undefined)
    first, second, *_ = (
        set(re.findall("[a-z]+", name.lower()))
        for name, side in zip(dimensions, stored.shape, strict=True)
        if side > 1
    )
    return counts.squeeze().swapaxes(0, 1) if first & _ACROSS or second & _DOWN else counts


def _images_among(shapes: Mapping[str, tuple[int, ...]]) -> list[str]:
    return [name for name, shape in shapes.items() if sum(side >= MIN_SIDE for side in shape) >= 2]


def _the_image(path: Path, shapes: Mapping[str, tuple[int, ...]]) -> str:
    """The name of the one array that could be a frame. Settings and axes beside it are too thin."""
    images = _images_among(shapes)
    if len(images) != 1:
        found = f"several images ({', '.join(images)[:100]})" if images else "no image as a plain array"
        raise AlignError(f"{path} holds {found}; save the frame's array alone")
    check_shape(path, shapes[images[0]])
    return images[0]
