import csv
import struct
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile
from astropy.io import fits
from PIL import Image

from alignlib import AlignError, fit_spot, read_frame

SAMPLES = Path(__file__).parents[3] / "shared" / "samples" / "frames"
needs_samples = pytest.mark.skipif(not SAMPLES.is_dir(), reason="the outside sample frames are absent")

DEEP = np.random.default_rng(0).integers(0, 4096, (24, 37)).astype(np.uint16)
BYTES = (DEEP >> 4).astype(np.uint8)


def pgm(frame, top, plain=False):
    head = f"{'P2' if plain else 'P5'}\n# a comment\n{frame.shape[1]} {frame.shape[0]}\n{top}\n".encode()
    return head + (
        text(frame, " ").encode() if plain else frame.astype(">u2" if top > 255 else "u1").tobytes()
    )


def png16(channels, size=None):
    def chunk(kind, data):
        return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))

    color_type = {1: 0, 2: 4, 3: 2, 4: 6}[len(channels)]
    rows = b"".join(b"\0" + row.tobytes() for row in np.dstack(channels).astype(">u2"))
    head = struct.pack(">IIBBBBB", *(size or channels[0].shape[::-1]), 16, color_type, 0, 0, 0)
    return (
        b"\x89PNG\r\n\x1a\n"
        + chunk(b"IHDR", head)
        + chunk(b"IDAT", zlib.compress(rows))
        + chunk(b"IEND", b"")
    )


def text(frame, separator, form="{}", end="\n"):
    return "".join(separator.join(form.format(value) for value in row) + end for row in frame)


def painted(palette, indices):
    image = Image.fromarray(indices)
    image.putpalette(np.uint8(palette).tobytes())
    return image


OPAQUE = np.full_like(DEEP, 65535)
LEVELS = np.arange(256)
WRITERS = {
    "grey.tif": (DEEP, lambda p: tifffile.imwrite(p, DEEP)),
    "motorola.TIF": (DEEP, lambda p: tifffile.imwrite(p, DEEP, byteorder=">", compression="zlib")),
    "float.tif": (DEEP / 7, lambda p: tifffile.imwrite(p, DEEP / 7, bigtiff=True)),
    "planes.tif": (
        DEEP,
        lambda p: tifffile.imwrite(p, [DEEP] * 3, photometric="rgb", planarconfig="separate"),
    ),
    "lzw.tif": (DEEP, lambda p: Image.fromarray(DEEP).save(p, compression="tiff_lzw")),
    "rgba.tif": (BYTES, lambda p: Image.fromarray(BYTES).convert("RGBA").save(p, compression="tiff_lzw")),
    "grey.png": (DEEP, lambda p: Image.fromarray(DEEP).save(p)),
    "rgba.png": (BYTES, lambda p: Image.fromarray(BYTES).convert("RGBA").save(p)),
    "green.png": (DEEP, lambda p: p.write_bytes(png16([DEEP // 9, DEEP, DEEP // 5]))),
    "deep_rgba.png": (DEEP, lambda p: p.write_bytes(png16([DEEP, DEEP, DEEP, OPAQUE]))),
    "deep_alpha.png": (DEEP, lambda p: p.write_bytes(png16([DEEP, OPAQUE]))),
    "palette.png": (BYTES, lambda p: painted(np.repeat(255 - LEVELS, 3), 255 - BYTES).save(p)),
    "false_color.bmp": (BYTES, lambda p: painted(np.c_[LEVELS, 255 - LEVELS, LEVELS // 2], BYTES).save(p)),
    "grey.bmp": (BYTES, lambda p: Image.fromarray(BYTES).save(p)),
    "misnamed.csv": (BYTES, lambda p: Image.fromarray(BYTES).save(p, "PNG")),
    "twelve_bits.pgm": (DEEP, lambda p: p.write_bytes(pgm(DEEP, 4095))),
    "sixteen_bits.pgm": (DEEP, lambda p: p.write_bytes(pgm(DEEP, 65535))),
    "seven_bits.pgm": (BYTES // 2, lambda p: p.write_bytes(pgm(BYTES // 2, 127))),
    "plain.pgm": (DEEP, lambda p: p.write_bytes(pgm(DEEP, 4095, plain=True))),
    "unsigned.fits": (DEEP * 16, lambda p: fits.writeto(p, DEEP * 16)),
    "packed.fits": (DEEP, lambda p: fits.HDUList([fits.PrimaryHDU(), fits.CompImageHDU(DEEP)]).writeto(p)),
    "fortran.npy": (DEEP, lambda p: np.save(p, np.asfortranarray(DEEP[None]))),
    "commas.csv": (DEEP, lambda p: np.savetxt(p, DEEP, delimiter=",", header="counts")),
    "numbered.csv": (DEEP, lambda p: pd.DataFrame(DEEP).to_csv(p)),
    "numbered_columns.csv": (DEEP, lambda p: pd.DataFrame(DEEP).to_csv(p, index=False)),
    "named_columns.csv": (DEEP, lambda p: pd.DataFrame(DEEP).add_prefix("X").to_csv(p, sep=";")),
}


@pytest.mark.parametrize("name", WRITERS)
def test_counts_come_back_unchanged_and_a_truncated_file_is_refused(tmp_path, name):
    (expected, write), path = WRITERS[name], tmp_path / name
    write(path)
    frame, whole = read_frame(path), path.read_bytes()
    np.testing.assert_array_equal(frame, expected)
    assert frame.dtype.isnative and frame.flags.writeable
    for length in (0, 5, 30, min(len(whole) * 6 // 10, 6000)):
        path.write_bytes(whole[:length])
        with pytest.raises(AlignError, match=name):
            read_frame(path)


@pytest.mark.parametrize("separator", [",", ", ", ";", "\t", " ", "   ", "|"])
@pytest.mark.parametrize("title", ["", "Beam, 2 mm; 3 s\n\n", "37 24\n", "sep=;\nBelichtung: 1,5 µs\n"])
def test_text_in_any_dialect(tmp_path, separator, title):
    path, frame = tmp_path / "frame.txt", DEEP / 4 - 10
    bodies = [text(frame, separator), text(frame, separator, end=separator + "\r\n")]
    bodies.append(text(frame, separator, '"{}"').replace(".", ","))
    if "," not in separator:
        bodies.append(text(frame, separator, "{:.3f}").replace(".", ","))
    for body in bodies:
        for encoding in ("utf-8-sig", "utf-16", "cp1252"):
            path.write_bytes((title + body).encode(encoding))
            np.testing.assert_array_equal(read_frame(path), frame)


def test_a_ramp_is_not_taken_for_numbering(tmp_path):
    ramp = np.arange(120).reshape(10, 12)
    np.savetxt(tmp_path / "ramp.txt", ramp)
    np.testing.assert_array_equal(read_frame(tmp_path / "ramp.txt"), ramp)


@pytest.mark.parametrize("stray", [255, np.nan])
def test_one_bad_pixel_does_not_choose_the_channel(tmp_path, stray):
    colors = np.dstack([0 * BYTES, BYTES // 2, 0 * BYTES]).astype(float)
    colors[5, 5, 0] = stray
    np.save(tmp_path / "green.npy", colors)
    np.testing.assert_array_equal(read_frame(tmp_path / "green.npy"), BYTES // 2)


def sparse(path, size):
    with open(path, "wb") as file:
        file.truncate(size)


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda p: None, "cannot read"),
        (lambda p: p.mkdir(), "not a file"),
        (lambda p: sparse(p, 2**29 + 1), "too large"),
        (lambda p: p.write_bytes(png16([DEEP], size=(10_000, 10_000))), "too large"),
        (lambda p: p.write_bytes(png16([DEEP], size=(10**6, 10**6))), "too large"),
        (lambda p: p.write_bytes(b"P5 90000 90000 255 abc"), "too large"),
        (lambda p: tifffile.imwrite(p, np.array([DEEP] * 5)), "not one frame"),
        (lambda p: [tifffile.imwrite(p, DEEP, append=True) for _ in range(3)], "not one frame"),
        (lambda p: p.write_bytes(bytes(range(256))), "no known format"),
        (lambda p: p.write_text("Dear reader,\nthis is no frame.\n"), "no frame"),
        (lambda p: p.write_text("1,2,x,4,5\n" + text(DEEP[:, :5], ",")), "line 1: 'x' is not a number"),
        (lambda p: p.write_text("1,2,3\n#DIV/0!,5,6\n7,8,9\n"), "line 2: '#DIV/0!' is not a number"),
        (lambda p: p.write_text("1,2,3\n4,,6\n7,8,9\n"), "line 2: '' is not a number"),
        (lambda p: p.write_text(text(DEEP, ";", "{:,}")), "thousands separator"),
    ],
)
def test_what_is_not_one_frame_is_refused(tmp_path, write, message):
    write(tmp_path / "frame")
    with pytest.raises(AlignError, match=message):
        read_frame(tmp_path / "frame")


def test_an_array_of_objects_is_never_unpickled(tmp_path):
    np.save(tmp_path / "objects.npy", DEEP.astype(object))
    with pytest.raises(AlignError, match="objects"):
        read_frame(tmp_path / "objects.npy")


@needs_samples
def test_real_frames():
    spots = {}
    for row in csv.DictReader((SAMPLES / "expected.tsv").read_text().splitlines(), delimiter="\t"):
        spot = spots[row["file"]] = fit_spot(read_frame(SAMPLES / row["file"]))
        assert np.hypot(spot.x - float(row["x"]), spot.y - float(row["y"])) <= float(row["tolerance_px"])
        assert spot.saturated == ("saturate" in row["what is in it"])
    # The program that cropped it tagged its linear counts as sRGB, so they are read here as stored.
    whole, crop = spots["k-200mm.png"], fit_spot(np.asarray(Image.open(SAMPLES / "k-200mm-crop.png")))
    assert np.hypot(crop.x + 283 - whole.x, crop.y + 149 - whole.y) < 0.5
