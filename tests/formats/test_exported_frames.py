"""Frames as cameras' own programs export them."""

import csv
import gzip
import io
import json
import shutil
from pathlib import Path

import h5py
import matplotlib
import numpy as np
import pandas as pd
import pytest
import scipy.io
from astropy.io import fits
from PIL import Image, ImageDraw
from test_frame_file import text

from alignlib import AlignError, fit_spot, load_run, read_frame
from alignlib.formats import frame_file

CASES = Path(__file__).parents[3] / "shared/samples/cases/frames"
ROWS, COLUMNS = np.indices((33, 52))
LIGHT = np.exp(-((COLUMNS - 20.6) ** 2 + (ROWS - 14.2) ** 2) / 50)
FRAME = (900 * LIGHT + np.random.default_rng(0).normal(40, 3, LIGHT.shape)).astype(np.uint16)
NOTES = "\n\nDate and Time:   Tue Mar 3 10:11:12 2020\nTemperature (C):\t-70\n{Left, Right}: 1, 52\nGain,4\n"


def table(index, columns, /, **options):
    return pd.DataFrame(FRAME, index, columns).to_csv(**options)


X_UM, Y_UM = 3.45 * np.arange(52) - 90, np.round(1200 - 2.2 * np.arange(33))
POINTS = np.column_stack([COLUMNS.ravel(), ROWS.ravel(), FRAME.ravel()])
TEXTS = {
    "index from 0": table(None, None, header=False),
    "index from 101 and notes": table(range(101, 134), None, header=False, sep="\t") + NOTES,
    "notes above and below": NOTES + text(FRAME, " ") + NOTES,
    "axes": table(Y_UM, X_UM, sep=";", decimal=","),
    "axes and a named corner": table(Y_UM, X_UM, index_label="y\\x [um]"),
    "axes and a zero corner": table(Y_UM, X_UM, index_label="0", sep=" "),
    "one axis above": table(None, X_UM, index=False),
    "one axis beside": table(Y_UM / 1000, None, header=False),
    "labels": table([f"Row {i}" for i in range(33)], [f"Col {i}" for i in range(52)], sep="\t") + NOTES,
    "index and labels": table([np.arange(1, 34), [f"Y{i}" for i in range(33)]], [f"X{i}" for i in range(52)]),
    "totals": table([f"Y{i}" for i in range(33)], None, header=False) + "Total," + text([FRAME.sum(0)], ","),
    "coarse axes": table(np.round(0.00586 * np.arange(33), 2), np.round(0.00167 * np.arange(52), 3)),
    "indexed list": pd.DataFrame(POINTS, columns=list("XYV")).to_csv(),
    "list of colors": text(POINTS[:, [0, 1, 2, 2, 2]] * [1, 1, 0, 1, 0], ","),
    "list under a comment": "# y x counts\npx px ADU\n" + text(POINTS[:, [1, 0, 2]], " "),
    "index last": text(np.column_stack([FRAME, range(33)]), ","),
    "list": "X,Y,Value\n" + text(POINTS[::-1] + [7, 30, 0], ",") + NOTES,
    "list in um, by columns": text(POINTS[np.argsort(POINTS[:, 0])] * [5.5, 5.5, 1], " "),
    "list of rows first": "row;col;counts\n" + text(POINTS[:, [1, 0, 2]], ";"),
}


@pytest.mark.parametrize("name", TEXTS)
def test_text_gives_only_its_pixels(tmp_path, name):
    (tmp_path / "frame").write_text(TEXTS[name])
    np.testing.assert_array_equal(read_frame(tmp_path / "frame"), FRAME)


@pytest.mark.parametrize("name", ["index from 0", "labels", "list in um, by columns"])
@pytest.mark.parametrize("kept", [1, 7])
def test_a_row_cut_short_is_no_note(tmp_path, name, kept):
    *whole, last = TEXTS[name].removesuffix(NOTES).splitlines()
    (tmp_path / "frame").write_text("\n".join([*whole, last[: kept + 5 * (name == "labels")]]))
    with pytest.raises(AlignError, match="truncated"):
        read_frame(tmp_path / "frame")


def test_axes_do_not_hide_a_thousands_separator(tmp_path):
    grouped = pd.DataFrame(2 * FRAME, 5.25 * np.arange(33), X_UM).map("{:,}".format)
    grouped.to_csv(tmp_path / "frame", sep=";")
    with pytest.raises(AlignError, match="thousands"):
        read_frame(tmp_path / "frame")


def test_a_steep_noisy_background_is_no_axis(tmp_path):
    frame = FRAME + 100 * ROWS + 70 * COLUMNS
    np.savetxt(tmp_path / "frame", frame)
    np.testing.assert_array_equal(read_frame(tmp_path / "frame"), frame)


def hdf5(path, arrays, matlab=False):
    with h5py.File(path, "w", userblock_size=512 * matlab) as file:
        for name, values in arrays.items():
            file[name] = np.transpose(values) if matlab else values
            file[name].attrs.update({"MATLAB_class": "uint16"} if matlab else {})


def gzipped(path, write):
    write(buffer := io.BytesIO())
    path.write_bytes(gzip.compress(buffer.getvalue()))


BESIDE = {"x": X_UM, "exposure": 0.02, "matrix": np.eye(3)}
WRITERS = {
    "a.mat": lambda p: scipy.io.savemat(p, {"im": FRAME, "note": "hi"} | BESIDE, do_compression=True),
    "v73.mat": lambda p: hdf5(p, {"im": FRAME, "x": X_UM}, matlab=True),
    "a.h5": lambda p: hdf5(p, {"entry/data/image": FRAME[None]} | BESIDE),
    "a.npz": lambda p: np.savez_compressed(p, **BESIDE, image=FRAME),
    "color.fit": lambda p: fits.writeto(p, np.array([FRAME // 9, FRAME // 4, FRAME])),
    "a.FTS.GZ": lambda p: gzipped(p, lambda f: fits.writeto(f, FRAME)),
    "a.npy.gz": lambda p: gzipped(p, lambda f: np.save(f, FRAME)),
    "a.csv.gz": lambda p: gzipped(p, lambda f: np.savetxt(f, FRAME)),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_with_one_image(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    np.testing.assert_array_equal(read_frame(path), FRAME)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 3])
    with pytest.raises(AlignError, match=name):
        read_frame(path)


@pytest.mark.parametrize(
    ("name", "write", "message"),
    [
        ("a.mat", lambda p: scipy.io.savemat(p, {"im": FRAME, "dark": FRAME}), r"several images \(im, dark"),
        ("a.h5", lambda p: hdf5(p, BESIDE), "no image"),
        ("a.h5", lambda p: hdf5(p, {"stack": [FRAME] * 9}), "not one frame"),
        ("a.h5", lambda p: hdf5(p, {"BG_DATA/1/DATA": FRAME.ravel()}), "BeamGage.*export"),
        ("a.fits", lambda p: fits.writeto(p, np.array([FRAME] * 3), fits.Header({"NUMKIN": 3})), "not one"),
        ("a.dat", lambda p: p.write_bytes(b"LUCAM-RECORDER" + bytes(200)), "SER.*export"),
        ("a.sif", lambda p: p.write_bytes(b"Andor Technology Multi-Channel File\n"), "Andor.*export"),
        ("a.SPE", lambda p: p.write_bytes(bytes(4100)), "Princeton.*export"),
        ("a.nef", lambda p: Image.fromarray(FRAME).save(p, "TIFF"), "raw photograph"),
        ("a.gz", lambda p: p.write_bytes(gzip.compress(bytes(2**22))), r"a.gz, unpacked, is too large"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, monkeypatch, name, write, message):
    monkeypatch.setattr(frame_file, "MAX_FILE_BYTES", 10**6)
    write(tmp_path / name)
    with pytest.raises(AlignError, match=message):
        read_frame(tmp_path / name)


def picture(sigma, peak=1.0):
    rows, columns = np.indices((150, 200))
    return peak * np.exp(-((columns - 90) ** 2 + (rows - 70) ** 2) / sigma**2 / 2)


@pytest.mark.parametrize(
    "colors", ["jet", "turbo", "viridis", "plasma", "inferno", "rainbow", "nipy_spectral"]
)
@pytest.mark.parametrize(("sigma", "suffix"), [(5, "png"), (12, "jpg"), (30, "bmp")])
def test_a_color_map_is_refused(tmp_path, colors, sigma, suffix):
    painted = matplotlib.colormaps[colors](picture(sigma, 0.95), bytes=True)[..., :3]
    Image.fromarray(painted).save(path := tmp_path / f"a.{suffix}")
    with pytest.raises(AlignError, match="color map"):
        read_frame(path)


def test_a_dim_beam_in_jet_is_refused_but_not_a_grey_one_under_crosshairs(tmp_path):
    Image.fromarray(matplotlib.colormaps["jet"](picture(6, 0.33), bytes=True)).save(
        path := tmp_path / "a.png"
    )
    with pytest.raises(AlignError, match="color map"):
        read_frame(path)
    pen = ImageDraw.Draw(grey := Image.fromarray(picture(12, 220).astype("u1")).convert("RGB"))
    pen.line([0, 70, 200, 70], "red")
    pen.ellipse([66, 46, 114, 94], outline="lime")
    grey.save(path)
    assert fit_spot(read_frame(path)).x == pytest.approx(90, abs=0.3)


@pytest.mark.parametrize("noise", [0, 3, 15])
@pytest.mark.parametrize("peak", [200, 3000])
def test_a_color_cameras_jpeg_loads_with_a_warning(tmp_path, noise, peak):
    light = picture(10, peak)[..., None] * [1, 0.2, 0.05] + np.roll(picture(6, 90), 50, 1)[..., None] * [
        0,
        0,
        1,
    ]
    light += np.random.default_rng(0).normal(20, noise, light.shape)
    Image.fromarray(light.clip(0, 255).astype("u1")).save(tmp_path / "a.jpeg")
    with pytest.warns(UserWarning, match="JPEG, whose compression alters the counts"):
        spot = fit_spot(read_frame(tmp_path / "a.jpeg"))
    assert (spot.x, spot.y) == pytest.approx((90, 70), abs=0.4)


def test_running_out_of_memory_is_not_called_damage(tmp_path, monkeypatch):
    monkeypatch.setattr(frame_file, "read_text_frame", lambda path: np.empty(2**60, "u1"))
    np.savetxt(tmp_path / "a.txt", FRAME)
    with pytest.raises(AlignError, match="not enough memory for .*a.txt"):
        read_frame(tmp_path / "a.txt")


@pytest.mark.parametrize("event", ["Move", "header", ["step"]])
def test_a_log_with_an_unknown_event_is_refused_by_line(tmp_path, event):
    log = shutil.copytree(Path(__file__).parents[1] / "stored/run", tmp_path / "run") / "log.jsonl"
    lines = log.read_text().splitlines()
    lines[2] = json.dumps(json.loads(lines[2]) | {"event": event})
    log.write_text("\n".join(lines) + "\n")
    with pytest.raises(AlignError, match="line 3, has the event"):
        load_run(log)


@pytest.mark.skipif(not CASES.is_dir(), reason="the outside cases are absent")
@pytest.mark.filterwarnings("ignore:.*JPEG")
def test_the_reported_cases():
    refused = {"false_color_jet.bmp": "color map", "one_frame.ser": "SER", "frame.bgData": "BeamGage"}
    refused |= {"background_only.png": "no spot", "run_unknown_event/": "line 2"}
    for row in csv.DictReader((CASES / "expected.tsv").read_text().splitlines(), delimiter="\t"):
        name, path = row["file"], CASES / row["file"]
        if name in refused:
            with pytest.raises(AlignError, match=refused[name]):
                load_run(path) if path.is_dir() else fit_spot(read_frame(path))
            continue
        spot = fit_spot(frame := read_frame(path))
        assert str(frame.shape) == row["shape"], name
        assert (spot.x, spot.y) == pytest.approx((float(row["x"]), float(row["y"])), abs=0.15), name
        assert spot.saturated == (row["also"] == "saturated"), name
