"""Reading a camera's frame from a file."""

import gzip
import re
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
from PIL import Image

from alignlib.arrays import Array
from alignlib.errors import AlignError, enough_memory
from alignlib.formats.frame_arrays import read_hdf5, read_matlab, read_netcdf, read_npy, read_npz
from alignlib.formats.frame_header import read_header
from alignlib.formats.frame_images import read_fits, read_pgm, read_picture, read_tiff, refuse_false_color
from alignlib.formats.frame_text import read_text_frame
from alignlib.runtime.files import PathLike, as_path, read_bytes
from alignlib.sensing.frame import MAX_PIXELS, brightest_channel, unwrapped

MAX_FILE_BYTES = 2**29
_FORMATS = "TIFF, PNG, PGM, BMP, FITS, NPY, MAT, HDF5, netCDF or delimited text"
_JPEG, _GZIP = b"\xff\xd8", b"\x1f\x8b"
# By how the file begins.
_READERS: dict[bytes, Callable[[Path], Array]] = {
    rb"II[*+]\0|MM\0[*+]": read_tiff,
    rb"\x89PNG|BM.{0,15}\0|\xff\xd8": read_picture,
    rb"P[25]\s": read_pgm,
    rb"SIMPLE  =": read_fits,
    rb"\x93NUMPY": read_npy,
    rb"PK\x03\x04.{26}[^\0]{1,200}?\.npy": read_npz,
    rb"(.{512})?\x89HDF": read_hdf5,
    rb"CDF[\x01\x02]": read_netcdf,
    rb"MATLAB 5": read_matlab,
}
# What we know and do not read: how it begins, its suffixes, and the way out.
_UNREAD = {
    "an SER video": (rb"LUCAM-RECORDER", ".ser", "export one frame as FITS or TIFF with SER Player or Siril"),
    "an Andor SIF file": (rb"Andor Tech", ".sif .sifx", "export it from Solis as TIFF, FITS or ASCII"),
    "a Princeton SPE file": (None, ".spe", "export it from LightField or WinView as TIFF or FITS"),
    "a DataRay file": (None, ".wcf", "export the image data from DataRay's program as TIFF or text"),
    "a PCO B16 file": (rb"PCO-", ".b16", "save it from Camware as 16-bit TIFF"),
    "a Hamamatsu file": (rb"DCIMG", ".dcimg .his", "export one frame from HCImage as TIFF"),
    "an XISF file": (rb"XISF0100", ".xisf", "save it from PixInsight or N.I.N.A. as FITS"),
    "a CDF-5 file": (rb"CDF\x05", "", "convert it to netCDF 4 with nccopy -k nc4"),
    "a DICOM file": (rb".{128}DICM", ".dcm", "open it in ImageJ and save it as TIFF"),
    "a video": (rb"RIFF....AVI |....ftyp(?!hei|avif|crx)", ".avi .mp4 .mov", "save one frame as PNG"),
    "a picture for display": (
        rb"GIF8|RIFF....WEBP|....ftyp(hei|avif)",
        ".gif .webp .heic",
        "save the frame as PNG",
    ),
    "a spreadsheet": (None, ".xls .xlsx .ods", "save the sheet as CSV"),
    "a dump of bare pixels": (None, ".raw .bin", "import it into ImageJ with its size, and save it as TIFF"),
    "an archive": (rb"PK\x03\x04|BZh[1-9]1AY|\xfd7zXZ|7z\xbc|\x1f\x8b", ".zip", "unpack it"),
}
# These are TIFF inside, but their first image is a thumbnail.
_PHOTO_SUFFIXES = (".arw", ".cr2", ".cr3", ".dng", ".nef", ".orf", ".raf", ".rw2")


def read_frame(path: PathLike) -> Array:
    """The counts, [row, column], in an image, a file of arrays or delimited text, which may be gzipped.

    The content decides the format, not the name. Of a color image, the brightest channel is returned.
    Pixels that are undefined, or outside a FITS file's data section, are masked. A picture that declares
    a tone curve, such as sRGB, gives linear counts of 16 bits.
    """
    path = as_path(path)
    try:
        with warnings.catch_warnings(), enough_memory(str(path)):
            warnings.simplefilter("ignore")
            start = _start_of(path)
            counts = _read_gzip(path) if start.startswith(_GZIP) else _reader_for(path, start)(path)
            counts = _grey(path, counts)
    except AlignError:
        raise
    except Image.DecompressionBombError:
        raise AlignError(f"{path} is too large: the limit is {MAX_PIXELS:,} pixels; crop or bin it") from None
    except Exception as error:  # each library reports damage through its own kinds of exception
        raise AlignError(f"{path} is truncated or damaged ({error}); save or copy it again") from None
    if start.startswith(_JPEG):
        warnings.warn(
            f"{path} is a JPEG, whose compression alters the counts; prefer PNG or TIFF", stacklevel=2
        )
    if caution := read_header(path).caution:
        warnings.warn(f"{path} {caution}", stacklevel=2)
    return counts


def _grey(path: Path, counts: Array) -> Array:
    if counts.dtype.kind not in "uif":
        raise AlignError(f"{path} holds {counts.dtype} values, not counts; save it as a grey image")
    counts = counts.squeeze().astype(counts.dtype.newbyteorder("="), order="C")
    refuse_false_color(path, counts)
    counts = unwrapped(counts)
    if counts.dtype.kind == "f" and 0 < (is_undefined := ~np.isfinite(counts)).mean() < 0.5:
        counts = np.ma.masked_where(is_undefined, counts)
    return _brightest(counts) if counts.ndim == 3 else counts


def _brightest(channels: Array) -> Array:
    """Of all the channels. A pixel that is masked in any of them stays so."""
    values = np.ma.filled(channels, 0)
    counts = brightest_channel(values)
    if values.shape[2] != 3:  # `brightest_channel` took the last for alpha, but the readers drop true alpha
        counts = brightest_channel(np.dstack([counts, counts, values[..., -1]]))
    if np.ma.is_masked(channels):
        return np.ma.masked_where(np.ma.getmaskarray(channels).any(axis=2), counts)
    return counts


def _start_of(path: Path) -> bytes:
    if not (start := read_bytes(path, MAX_FILE_BYTES, first=520)):
        raise AlignError(f"{path} is empty; save or copy it again")
    return start


def _reader_for(path: Path, start: bytes) -> Callable[[Path], Array]:
    reader = next((reader for mark, reader in _READERS.items() if re.match(mark, start, re.DOTALL)), None)
    if path.suffix.lower() in _PHOTO_SUFFIXES and reader in (None, read_tiff):
        raise AlignError(
            f"{path} is a raw photograph; convert it to FITS or linear TIFF with Siril or LibRaw"
        )
    if reader is not None:
        return reader
    is_utf16 = start.startswith((b"\xff\xfe", b"\xfe\xff"))
    is_binary = any(0 < byte < 9 or 13 < byte < 19 for byte in start) or b"\0" * 4 in start
    is_binary &= not is_utf16
    for name, (mark, suffixes, remedy) in _UNREAD.items():
        if (mark and re.match(mark, start, re.DOTALL)) or (
            is_binary and path.suffix.lower() in suffixes.split()
        ):
            raise AlignError(f"{path} is {name}, which alignlib does not read; {remedy}")
    if is_binary:
        raise AlignError(f"{path} is in no known format, or is damaged; save it as {_FORMATS}")
    return read_text_frame


def _read_gzip(path: Path) -> Array:
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        inner = Path(folder, path.stem)
        with gzip.open(path) as packed, open(inner, "wb") as unpacked:
            while unpacked.tell() <= MAX_FILE_BYTES and (block := packed.read(2**20)):
                unpacked.write(block)
        try:
            return _reader_for(inner, _start_of(inner))(inner).copy()
        except AlignError as error:
            raise AlignError(str(error).replace(str(inner), f"{path}, unpacked,")) from None
