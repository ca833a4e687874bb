"""Reading a camera's frame from a file."""

import gzip
import re
import tempfile
import warnings
from pathlib import Path

import numpy as np
from PIL import Image

from alignlib.arrays import Array
from alignlib.errors import AlignError, enough_memory
from alignlib.formats.frame_arrays import read_hdf5, read_matlab, read_netcdf, read_npy, read_npz
from alignlib.formats.frame_checks import FrameFileError, check_shape, masked
from alignlib.formats.frame_colors import refuse_false_color
from alignlib.formats.frame_header import read_header
from alignlib.formats.frame_images import read_fits, read_pgm, read_picture, read_tiff
from alignlib.formats.frame_text import read_text_frame
from alignlib.runtime.files import PathLike, as_path, read_bytes
from alignlib.sensing.frame import MAX_PIXELS, as_frame, unwrapped

MAX_FILE_BYTES = 2**29
_JPEG, _GZIP = b"\xff\xd8", b"\x1f\x8b"
# By how the file begins.
_READERS = {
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
# What we know and do not read, by how it begins or by the suffix of a binary file, with the way out.
_UNREAD = {
    rb"LUCAM-RECORDER|\.ser$": "an SER video; export one frame as FITS or TIFF with SER Player or Siril",
    rb"Andor Tech|\.sifx?$": "an Andor SIF file; export it from Solis as TIFF, FITS or ASCII",
    rb"\.spe$": "a Princeton SPE file; export it from LightField or WinView as TIFF or FITS",
    rb"\.wcf$": "a DataRay file; export the image data from DataRay's program as TIFF or text",
    rb"PCO-|\.b16$": "a PCO B16 file; save it from Camware as 16-bit TIFF",
    rb"DCIMG|\.(dcimg|his)$": "a Hamamatsu file; export one frame from HCImage as TIFF",
    rb"XISF0100|\.xisf$": "an XISF file; save it from PixInsight or N.I.N.A. as FITS",
    rb"CDF\x05": "a CDF-5 file; convert it to netCDF 4 with nccopy -k nc4",
    rb".{128}DICM|\.dcm$": "a DICOM file; open it in ImageJ and save it as TIFF",
    rb"RIFF....AVI |....ftyp(?!hei|avif|crx)|\.(avi|mp4|mov)$": "a video; save one frame as PNG",
    rb"GIF8|RIFF....WEBP|....ftyp(hei|avif)|\.(gif|webp|heic)$": "a picture for display; save it as PNG",
    rb"\.(xlsx?|ods)$": "a spreadsheet; save the sheet as CSV",
    rb"\.(raw|bin)$": "a dump of bare pixels; import it into ImageJ with its size, and save it as TIFF",
    rb"PK\x03\x04|BZh[1-9]1AY|\xfd7zXZ|7z\xbc|\x1f\x8b|\.zip$": "an archive; unpack it",
}
# These are TIFF inside, but their first image is a thumbnail.
_PHOTO_SUFFIX = r"\.(arw|cr2|cr3|dng|nef|orf|raf|rw2)"
# Control characters or a run of zeros, in a file that has no byte-order mark of UTF-16.
_BINARY = rb"(?s)(?!\xff\xfe|\xfe\xff).*([\x01-\x08\x0e-\x12]|\0{4})"


def read_frame(path: PathLike) -> Array:
    """The counts, [row, column], in an image, a file of arrays or delimited text, which may be gzipped.

    The content decides the format, not the name. Of a color image, the brightest channel is returned.
    Pixels that are undefined, or outside a FITS file's data section, are masked. A picture that declares
    a tone curve, such as sRGB, gives linear counts of 16 bits.
    """
    path = as_path(path)
    start = read_bytes(path, MAX_FILE_BYTES, first=2)
    try:
        with warnings.catch_warnings(action="ignore"), enough_memory(str(path)):
            counts = _read_gzip(path) if start == _GZIP else _read(path)
    except FrameFileError as error:
        name = f"{path}, unpacked," if start == _GZIP else path
        raise AlignError(f"{name} {error}") from None
    except AlignError:
        raise
    except Image.DecompressionBombError:
        raise AlignError(f"{path} is too large: the limit is {MAX_PIXELS:,} pixels; crop or bin it") from None
    except Exception as error:  # each library reports damage through its own kinds of exception
        raise AlignError(f"{path} is truncated or damaged ({error}); save or copy it again") from None
    if start == _JPEG:
        warnings.warn(
            f"{path} is a JPEG, whose compression alters the counts; prefer PNG or TIFF", stacklevel=2
        )
    orientation = read_header(path).orientation
    if orientation != 1:
        warnings.warn(
            f"{path} has the Orientation {orientation}, so a viewer shows it turned or mirrored. "
            "Its rows and columns are read as they are stored",
            stacklevel=2,
        )
    return counts


def _read_gzip(path: Path) -> Array:
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        inner = Path(folder, path.stem)
        with gzip.open(path) as packed, open(inner, "wb") as unpacked:
            while unpacked.write(packed.read(2**20)):
                if unpacked.tell() > MAX_FILE_BYTES:
                    raise FrameFileError(f"is too large: the limit is {MAX_FILE_BYTES:,} bytes")
        return _read(inner)


def _read(path: Path) -> Array:
    start, suffix = read_bytes(path, MAX_FILE_BYTES, first=520), path.suffix.lower()
    if not start:
        raise FrameFileError("is empty; save or copy it again")
    reader = next((reader for mark, reader in _READERS.items() if re.match(mark, start, re.DOTALL)), None)
    if re.fullmatch(_PHOTO_SUFFIX, suffix) and reader in (None, read_tiff):
        raise FrameFileError("is a raw photograph; convert it to FITS or linear TIFF with Siril or LibRaw")
    if reader:
        return _grey(reader(path))
    is_binary = re.match(_BINARY, start)
    for mark, advice in _UNREAD.items():
        if re.match(mark, start, re.DOTALL) or (is_binary and re.match(mark, suffix.encode())):
            raise FrameFileError(f"cannot be read, as it is {advice}")
    if is_binary:
        raise FrameFileError(
            "is in no known format, or is damaged; save it as TIFF, PNG, PGM, BMP, FITS, NPY, MAT, HDF5, "
            "netCDF or delimited text"
        )
    return _grey(read_text_frame(path))


def _grey(counts: Array) -> Array:
    """A copy of one channel, in this computer's byte order."""
    check_shape(counts.shape)
    if counts.dtype.kind not in "uif":
        raise FrameFileError(f"holds {counts.dtype} values, not counts; save it as a grey image")
    counts = unwrapped(counts.squeeze().astype(counts.dtype.newbyteorder("="), order="C"))
    refuse_false_color(counts)
    if counts.dtype.kind == "f":
        is_undefined = ~np.isfinite(counts)
        if is_undefined.mean() < 0.5:
            counts = masked(counts, is_undefined)
    if counts.ndim < 3:
        return counts
    # `as_frame` picks the brightest of three. The readers have dropped alpha, so a fourth is light too.
    channels = np.ma.filled(counts, 0)
    if channels.shape[2] == 4:
        channels = np.dstack([as_frame(channels), channels[..., 3]])
    brightest = as_frame(channels[..., [0, 1, 1]] if channels.shape[2] == 2 else channels)
    return masked(brightest, np.ma.getmaskarray(counts).any(axis=2)) if np.ma.is_masked(counts) else brightest
