from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from alignlib import AlignError, load_system, read_positions
from alignlib.optics.system import Camera

HEADER = "file,secondary.shift_x,secondary.shift_y,secondary.tilt_x,secondary.tilt_y,secondary.shift_z"
CLEAN = f"{HEADER}\na.npy,1.25,0,0.01,0,0.8\nframes/b é.npy,1.3,-0.25,0,0,-0.8\n"
READINGS = [[1.25, 0, 0.01, 0, 0.8], [1.3, -0.25, 0, 0, -0.8]]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder, telescope = tmp_path_factory.mktemp("positions"), load_system("telescope")
    (folder / "frames").mkdir()
    for name in ("a.npy", "frames/b é.npy"):
        (folder / name).touch()

    def read(text, encoding="utf-8", system=telescope):
        (folder / "positions.csv").write_bytes(text.encode(encoding))
        return read_positions(folder / "positions.csv", system)

    return read


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN.replace("\n", "\r\n"), "utf-8-sig"),
        ("sep=;\n" + CLEAN.replace(",", ";").replace("0.", "0,").replace("1.", "1,"), "cp1252"),
        (CLEAN.replace(",", "\t").replace("-0", "\N{MINUS SIGN}0"), "utf-16"),
        ("Tuesday's run,,\n\n" + CLEAN.upper().replace("FRAMES/", "frames\\") + ",,,\n", "utf-8"),
        (
            ",Secondary shift_z [in],Notes,File name,secondary.shift_x (µm),secondary.shift_y / mm,"
            "secondary.tilt_x_arcsec,secondary.tilt_y (°)\n"
            f'0,{0.8 / 25.4},"dim, hazy",a.npy,1250,0,36,0\n1,{-0.8 / 25.4},,frames/b é.npy,1.3e3,-.25,0,0',
            "cp1252",
        ),
    ],
    ids=["excel", "german", "unicode text", "title and capitals", "units"],
)
def test_a_table_as_people_save_it(read, text, encoding):
    files, readings = read(text, encoding)
    assert [file.name for file in files] == ["a.npy", "b é.npy"]
    np.testing.assert_allclose(readings, READINGS)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("a.npy", "c.npy", "line 2: the frame 'c.npy' is missing"),
        ("frames/b é.npy", "frames/../a.npy", "line 3: a.npy is on line 2 too"),
        (
            "secondary.tilt_y",
            "secundary.tilt_y",
            "'secundary.tilt_y' is unknown; did you mean secondary.tilt_y",
        ),
        ("secondary.tilt_y", "notes", "no column secondary.tilt_y"),
        ("secondary.tilt_y", "secondary.tilt_x", "two columns for secondary.tilt_x"),
        ("tilt_y", "tilt_y (mm)", "unknown unit for secondary.tilt_y; use deg"),
        ("1.25", "1,25", "line 2, has more cells than the header"),
        ("1.25", '"1,250"', "use one decimal mark throughout"),
        ("1.3", "nan", "line 3: secondary.shift_x is 'nan'"),
        ("tilt_y", "tilt_y (min)", "unknown unit for secondary.tilt_y"),
        ("shift_y", "shift_y (ms)", "unknown unit for secondary.shift_y"),
        (CLEAN, HEADER, "no rows"),
    ],
)
def test_a_mistake_is_named(read, old, new, message):
    with pytest.raises(AlignError, match=message):
        read(CLEAN.replace(old, new))


def test_ditto_marks_swallow_no_row(read):
    text = CLEAN.replace("shift_z", "shift_z,notes").replace("0.8\n", '0.8,"\n')
    np.testing.assert_allclose(read(text)[1], READINGS)


def test_each_camera_has_a_column(read):
    text = "far,Near file,M1.tilt_x,M1.tilt_y,M2.tilt_x,M2.tilt_y\na.npy,frames/b é.npy,1,2,3,4"
    (files,), _ = read(text, system=load_system("beam_walk"))
    assert (files["near"].name, files["far"].name) == ("b é.npy", "a.npy")


@settings(max_examples=150, derandomize=True, deadline=None)
@given(
    st.integers(0, len(CLEAN)),
    st.integers(0, 8),
    st.text(st.characters(exclude_categories=["Cs"]), max_size=4),
)
def test_any_damage_gives_a_table_or_a_clear_error(read, at, cut, text):
    try:
        files, readings = read(CLEAN[:at] + text + CLEAN[at + cut :])
    except AlignError as error:
        assert "positions.csv" in str(error)
    else:
        assert readings.shape == (len(files), 5) and np.isfinite(readings).all()


@pytest.fixture(scope="module")
def read_meter(read):
    """Reads a table from its first columns, to which the axes' are added. `cameras` are beside the meter."""
    walk = load_system("beam_walk")

    def read_meter(header, cells, delimiter=",", cameras=()):
        others = (replace(walk.camera, name=name) for name in cameras)
        system = walk.with_cameras(*others, Camera.meter(500.0))
        rows = [[header, *walk.axes], *([cell, "1", "2", "3", str(i)] for i, cell in enumerate(cells))]
        return read("\n".join(delimiter.join(row) for row in rows), system=system)

    return read_meter


@pytest.mark.parametrize(
    "header", ["meter", "POWER", "Reading (µW)", "power_mW", "Power meter [arb. units]", "signal / V"]
)
def test_a_column_of_meter_readings(read_meter, header):
    powers, readings = read_meter(header, ["0.5", "1.2E-06"])
    assert powers == [0.5, 1.2e-6] and type(powers[0]) is float
    np.testing.assert_equal(readings, [[1, 2, 3, 0], [1, 2, 3, 1]])


def test_meter_readings_that_are_not_plain_powers(read_meter):
    cells = ["NaN", "0,25", "inf", "OL", "#N/A", "9,9E+37", "9,91E+37", "-3"]
    expected = [np.nan, 0.25, np.inf, np.inf, np.nan, np.inf, np.nan, -3]
    np.testing.assert_equal(read_meter("power", cells, ";")[0], expected)
    np.testing.assert_allclose(read_meter("Power (dBm)", ["-10", "0"])[0], [0.1, 1])


@pytest.mark.parametrize(
    ("header", "cells", "powers"),
    [
        ("power,unit", ["395,uW", "1.02,mW", "-10,dBm", "OL,", "2e-4,Watts"], [395, 1020, 100, np.inf, 200]),
        ("Power units,Power", ["dBm,-10", "µW,50"], [0.1, 0.05]),
        ("power", ["395 µW", "1.02mW", "0 dBm"], [395, 1020, 1000]),
        ("power (uW)", ["395", "1.02 mW"], [395, 1020]),
        ("PowerdBm", ["-10", "0.5 mW"], [0.1, 0.5]),
        ("Power dBm (A)", ["-10", "0.5 mW"], [0.1, 0.5]),
        ("signal,unit", ["900,mV", "1.2,V"], [900, 1200]),
    ],
)
def test_powers_are_converted_to_the_first_rows_unit(read_meter, header, cells, powers):
    np.testing.assert_allclose(read_meter(header, cells)[0], powers)


@pytest.mark.parametrize("cells", [["1 mW", "1 V"], ["1 mW", "900"], ["900", "1 mW"]])
def test_powers_that_cannot_be_compared_are_refused(read_meter, cells):
    with pytest.raises(AlignError, match="line 3: the meter.*cannot be converted"):
        read_meter("power", cells)


def test_units_under_another_header_are_not_dropped(read_meter):
    with pytest.raises(AlignError, match="'range' holds units"):
        read_meter("power,range", ["900,uW", "1.1,mW"])


def test_a_unit_may_be_missing_from_every_row_but_not_from_one(read_meter):
    assert read_meter("power,unit", ["900,", "1100,"])[0] == [900, 1100]
    with pytest.raises(AlignError, match="line 3: the unit '' fits no reading"):
        read_meter("power,unit", ["900,uW", "1.1,"])


def test_a_spreadsheets_error_in_the_first_cell_is_no_remark(read):
    fiber = load_system("fiber_coupler")
    with pytest.raises(AlignError, match="line 2: M1.tilt_x is '#DIV/0!'"):
        read(f"{','.join(fiber.axes)},power\n#DIV/0!,0,0,0,1\n0,0,0,0,2", system=fiber)


def test_a_row_of_units_may_give_only_the_meters(read):
    fiber = load_system("fiber_coupler")
    assert read(f"power,{','.join(fiber.axes)}\ndBm,,,,\n-10,0,0,0,0", system=fiber)[0] == [0.1]


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        (HEADER + ",unit", "1250,0,0.01,0,800,um"),
        (
            HEADER.replace("shift_x", "shift_x,unit").replace("tilt_x", "tilt_x,unit"),
            "1250,um,0,36,arcsec,0,0.8",
        ),
    ],
)
def test_a_column_of_units_serves_the_axes_too(read, header, cells):
    np.testing.assert_allclose(read(f"{header}\na.npy,{cells}")[1], READINGS[:1])


def test_a_meter_beside_a_camera(read_meter):
    (capture,), _ = read_meter("Power,file", ["4,a.npy"], cameras=["camera"])
    assert capture["camera"].name == "a.npy" and capture["meter"] == 4


@pytest.mark.parametrize(
    ("header", "cell", "message"),
    [
        ("power", "3 lux", "line 2: the meter is '3 lux'; give a plain number"),
        ("power,unit", "3,lux", "line 2: the unit 'lux' fits no reading"),
        ("power", "", "line 2: the meter is ''"),
        ("notes", "dim", "has no column meter"),
        ("power,reading", "1,2", "two columns for meter"),
        ("file", "a.npy", "has no column meter"),
    ],
)
def test_a_bad_column_of_meter_readings(read_meter, header, cell, message):
    with pytest.raises(AlignError, match=message):
        read_meter(header, [cell])
