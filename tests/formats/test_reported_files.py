"""Tables as people type them, and frames whose headers matter."""

import shutil
import struct
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import tifffile
import xarray as xr
from astropy.io import fits
from PIL import Image, ImageCms, PngImagePlugin

import alignlib
from alignlib.errors import AlignError
from alignlib.formats.frame_header import camera_of, of_fits
from alignlib.optics.system import Camera

TABLES = Path(__file__).with_name("reported_tables")
AMBIGUOUS = ["thousands_de.csv", "thousands_tab.csv"]
Y, X = np.indices((120, 160))
SPOT = (2000 + 20_000 * np.exp(-((X - 60.3) ** 2 + (Y - 35.6) ** 2) / 162)).astype(np.uint16)


@pytest.fixture
def read(tmp_path):
    shutil.copytree(TABLES, tmp_path, dirs_exist_ok=True)
    (tmp_path / "frames").mkdir()
    for number in range(6):
        (tmp_path / "frames" / f"f{number}.tif").touch()
    return lambda name: alignlib.read_positions(tmp_path / name, alignlib.load_system(TABLES / "system.toml"))


@pytest.mark.filterwarnings("ignore:.*is no axis")
@pytest.mark.parametrize("name", sorted({path.name for path in TABLES.glob("*.csv")} - {*AMBIGUOUS}))
def test_each_table_gives_the_clean_rows(read, name):
    (files, readings), (clean_files, clean) = read(name), read("clean.csv")
    assert files == clean_files and np.array_equal(readings, clean) and len(files) == 6


@pytest.mark.parametrize("name", AMBIGUOUS)
def test_a_mark_that_may_be_for_thousands_is_named(read, name):
    with pytest.raises(AlignError, match="line 2.*thousands"):
        read(name)


def test_what_is_left_out_is_named(read, tmp_path):
    with pytest.warns(UserWarning, match="'time' is no axis"):
        read("time_col.csv")
    (tmp_path / "less.csv").write_text((TABLES / "clean.csv").read_text().replace("frames/f2", "#frames/f2"))
    with pytest.warns(UserWarning, match="line 4"):
        assert len(read("less.csv")[0]) == 5


@pytest.mark.parametrize(
    ("unit", "cell"), [(" [microns]", "250"), ("", "250 µm"), (" / Millimetres", "0.25")]
)
def test_units_are_read_however_they_are_written(read, tmp_path, unit, cell):
    text = f"file,B.shift_x{unit},B.shift_y,B.tilt_x ('),B.tilt_y\nframes/f0.tif,{cell},0,30,2°\n"
    (tmp_path / "units.csv").write_text(text, "utf-8")
    assert np.allclose(read("units.csv")[1], [[0.25, 0, 0.5, 2]])


def is_the_spot(path):
    spot = alignlib.fit_spot(alignlib.read_frame(path))
    return np.allclose([spot.x, spot.y, spot.major], [60.3, 35.6, 9], atol=0.15)


def test_an_overscan_and_undefined_pixels_are_masked(tmp_path):
    counts = np.where((X < 16) | (Y < 8), 100, SPOT).astype(np.float32)
    counts[-1, -1] = np.nan
    fits.writeto(tmp_path / "a.fits", counts, fits.Header({"DATASEC": "[17:160,9:120]"}))
    fits.writeto(
        tmp_path / "b.fits", np.where(X + Y == 99, -1, SPOT).astype(np.int16), fits.Header({"BLANK": -1})
    )
    assert is_the_spot(tmp_path / "a.fits") and is_the_spot(tmp_path / "b.fits")


@pytest.mark.parametrize("orientation", range(2, 9))
def test_a_tiffs_rows_stay_as_stored_however_it_is_compressed(tmp_path, orientation):
    Image.fromarray(SPOT).save(tmp_path / "a.tif", compression="tiff_lzw", tiffinfo={274: orientation})
    with pytest.warns(UserWarning, match="Orientation"):
        assert np.array_equal(alignlib.read_frame(tmp_path / "a.tif"), SPOT)


def test_other_ways_to_store_the_spot(tmp_path):
    tifffile.imwrite(tmp_path / "white.tif", ~SPOT, photometric="miniswhite")
    tifffile.imwrite(tmp_path / "composite.tif", np.array([SPOT // 9, SPOT, SPOT // 5]), imagej=True)
    scipy.io.savemat(tmp_path / "struct.mat", {"shot": {"exposure": 2.0, "camera": {"frame": SPOT}}})
    xr.DataArray(SPOT.T.astype(float), dims=("x", "y")).to_netcdf(tmp_path / "xy.nc", engine="h5netcdf")
    assert [path.name for path in tmp_path.iterdir() if not is_the_spot(path)] == []


def test_a_thermal_cameras_background_is_no_spot(tmp_path):
    degrees = 23 + 0.8 * np.exp(-((X - 85) ** 2 + (Y - 55) ** 2) / (2 * 40**2))
    np.savetxt(tmp_path / "warm.csv", np.random.default_rng(0).normal(degrees, 0.03), "%.2f", ";")
    with pytest.raises(AlignError, match="no spot"):
        alignlib.fit_spot(alignlib.read_frame(tmp_path / "warm.csv"))


@pytest.mark.parametrize("count", [2, 4])
def test_the_last_channel_is_light_unless_it_is_alpha(tmp_path, count):
    channels = np.array([SPOT[::-1] // 9] * (count - 1) + [SPOT])
    tifffile.imwrite(tmp_path / "composite.tif", channels, imagej=True)
    np.save(tmp_path / "a.npy", np.dstack(channels))
    with_alpha = np.dstack([SPOT // 2] * (count - 1) + [SPOT[::-1]])
    colors = "rgb" if count == 4 else "minisblack"
    tifffile.imwrite(tmp_path / "alpha.tif", with_alpha, photometric=colors, extrasamples=["unassalpha"])
    Image.fromarray((with_alpha // 100).astype("u1")).save(tmp_path / "alpha.png")
    assert [path.name for path in tmp_path.iterdir() if not is_the_spot(path)] == []


def chunk(name, data):
    tags = PngImagePlugin.PngInfo()
    tags.add(name, data)
    return {"pnginfo": tags}


def grey_profile(tag, name=b"kTRC"):
    header = struct.pack(">I4xB3x12s12x4s", 144 + len(tag), 2, b"mntrGRAYXYZ ", b"acsp").ljust(128, b"\0")
    return {"icc_profile": header + struct.pack(">I4sII", 1, name, 144, len(tag)) + tag}


def curve(*entries):
    return grey_profile(struct.pack(f">4sII{len(entries)}H", b"curv", 0, len(entries), *entries))


def srgb_exif():
    exif = Image.Exif()
    exif.get_ifd(0x8769)[0xA001] = 1
    return {"exif": exif, "quality": 100}


LIGHT = SPOT / 24_000
AS_SRGB = 1.055 * LIGHT ** (1 / 2.4) - 0.055
SRGB_PROFILE = {"icc_profile": ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()}
ENCODED = {
    "chunk.png": (AS_SRGB, chunk(b"sRGB", b"\0")),
    "gamma.png": (LIGHT**0.5, chunk(b"gAMA", struct.pack(">I", 50_000))),
    "profile.png": (np.dstack([AS_SRGB] * 3), SRGB_PROFILE),
    "profile.tif": (np.dstack([AS_SRGB] * 3), SRGB_PROFILE),
    "exif.jpg": (AS_SRGB, srgb_exif()),
    "power.tif": (LIGHT**0.5, curve(512)),
    "table.png": (LIGHT**0.5, curve(*(level**2 for level in range(256)))),
}


@pytest.mark.filterwarnings("ignore:.*JPEG")
@pytest.mark.parametrize("name", ENCODED)
def test_a_declared_tone_curve_is_undone(tmp_path, name):
    levels, options = ENCODED[name]
    Image.fromarray(np.rint(255 * levels).astype("u1")).save(tmp_path / name, **options)
    assert np.allclose(alignlib.read_frame(tmp_path / name) / 65535, LIGHT, atol=0.015)
    assert is_the_spot(tmp_path / name)


def test_a_curve_keeps_sixteen_bits_and_saturation(tmp_path):
    path = tmp_path / "a.png"
    Image.fromarray(np.rint(65535 * AS_SRGB).astype("u2")).save(path, **chunk(b"sRGB", b"\0"))
    assert np.allclose(alignlib.read_frame(path), 65535 * LIGHT, atol=2)
    Image.fromarray((280 * AS_SRGB).clip(0, 255).astype("u1")).save(path, **chunk(b"sRGB", b"\0"))
    assert alignlib.fit_spot(alignlib.read_frame(path)).saturated


def test_a_linear_profile_changes_nothing_and_one_with_no_curve_is_refused(tmp_path):
    Image.fromarray(SPOT).save(tmp_path / "a.tif", **curve())
    assert np.array_equal(alignlib.read_frame(tmp_path / "a.tif"), SPOT)
    Image.fromarray(SPOT).save(tmp_path / "a.tif", **grey_profile(b"mft2", b"A2B0"))
    with pytest.raises(AlignError, match="no tone curve"):
        alignlib.read_frame(tmp_path / "a.tif")


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
@pytest.mark.parametrize("dims", [("time", "x", "y"), ("t", "X_um", "Y_um"), ("n", "column", "row")])
def test_netcdf_is_turned_by_its_dimensions(tmp_path, engine, dims):
    xr.DataArray(SPOT.T[None].astype("i4"), dims=dims).to_netcdf(tmp_path / "a.nc", engine=engine)
    assert np.array_equal(alignlib.read_frame(tmp_path / "a.nc"), SPOT)


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
@pytest.mark.parametrize(
    ("attributes", "scale"),
    [
        ({"_FillValue": 32767}, 1),
        ({"missing_value": 32767, "scale_factor": -0.5}, -0.5),
        ({"valid_range": [0, 30000]}, 1),
        ({"_FillValue": 32767, "_Unsigned": "true"}, 1),
    ],
)
def test_netcdf_is_unpacked_and_its_undefined_pixels_are_masked(tmp_path, engine, attributes, scale):
    is_undefined = (abs(X - 120) < 9) & (abs(Y - 90) < 9)
    stored = np.where(is_undefined, 32767, SPOT).astype("i2")
    xr.DataArray(stored, dims=("y", "x"), attrs=attributes).to_netcdf(tmp_path / "a.nc", engine=engine)
    frame = alignlib.read_frame(tmp_path / "a.nc")
    assert np.array_equal(np.ma.getmaskarray(frame), is_undefined) and (frame == scale * SPOT).all()


@pytest.mark.parametrize("cards", [{"CCDSUM": "2 2"}, {"CCDSUM": "2 2", "XPIXSZ": 4.54}])
def test_ccdsum_gives_the_binning(cards):
    camera, _ = camera_of(Camera(0, 4.54, (200, 300)), [of_fits(cards)], (100, 150))
    assert (camera.pixel_um, camera.shape) == (9.08, (100, 150))


@pytest.mark.parametrize(
    ("cards", "shape", "message"),
    [
        ({"XBINNING": 2, "XPIXSZ": 7.52}, (100, 150), "7.52 µm.*9.08 µm"),
        ({"XPIXSZ": 3.76}, (200, 300), "3.76 µm.*4.54 µm"),
        ({"CCDSUM": "1 2"}, (100, 300), "binned 1 x 2"),
    ],
)
def test_pixels_unlike_the_system_files_are_refused(cards, shape, message):
    with pytest.raises(AlignError, match=message):
        camera_of(Camera(0, 4.54, (200, 300)), [of_fits(cards)], shape)


@pytest.fixture(scope="module")
def donuts():
    system = alignlib.load_system("observatory")
    bench, frames = alignlib.VirtualBench(system, "careful", 0, [0.4, -0.3, 0]), []
    readings = np.outer([0.5, -0.5], system.is_focus)
    for move in np.diff(readings, axis=0, prepend=0):
        bench.move(move)
        frames.append(bench.capture()[312:712, 312:712])
    return system, frames, readings


def estimated(donuts, folder, frames, headers):
    for name, frame, header in zip("ab", frames, headers, strict=True):
        fits.writeto(folder / f"{name}.fits", frame, fits.Header(header))
    return alignlib.estimate(donuts[0], [folder / "a.fits", folder / "b.fits"], donuts[2])


def test_binning_is_honored_and_named(donuts, tmp_path):
    frames = [frame.reshape(200, 2, 200, 2).sum(axis=(1, 3), dtype=np.int32) for frame in donuts[1]]
    with pytest.warns(UserWarning, match="binned 2 x 2"):
        found = estimated(donuts, tmp_path, frames, 2 * [{"XBINNING": 2, "XPIXSZ": 18.0}])
    assert "binned 2 x 2" in found.attrs["message"] and np.allclose(
        found["correction"], [-0.4, 0.3, 0.5], atol=0.08
    )


def test_rows_in_two_orders_are_turned_to_one(donuts, tmp_path):
    with pytest.warns(UserWarning, match="ROWORDER"):
        found = estimated(
            donuts,
            tmp_path,
            [donuts[1][0], donuts[1][1][::-1]],
            [{"ROWORDER": order} for order in ("TOP-DOWN", "BOTTOM-UP")],
        )
    assert np.allclose(found["correction"], [-0.4, 0.3, 0.5], atol=0.08)


def test_frames_of_two_binnings_are_refused_before_any_fit(donuts, tmp_path):
    with pytest.raises(AlignError, match="disagree on the binning"):
        estimated(donuts, tmp_path, donuts[1], [{"XBINNING": 1}, {"XBINNING": 2}])
