"""`alignlib init --from`, on made-up designs whose focal lengths and foci have closed forms."""

import math
import re
import shutil
import tomllib

import numpy as np
import pytest

from alignlib import AlignError, load_system
from alignlib.cli import init
from alignlib.cli.main import main
from alignlib.optics.camera_position import camera_gap_mm
from alignlib.optics.flaws import ROUGH
from alignlib.optics.paraxial import nominal
from alignlib.optics.trace import trace
from alignlib.report.camera_advice import require_usable

# A plano-convex lens of index 1.5 and f = 100 mm, whose focus is 98 mm behind its flat face.
FRONT = "CURV 0.02;DISZ 3;GLAS ___BLANK 1 0 1.5 0;DIAM 12 1"
LENS = (FRONT, "DISZ 98")
UNKNOWN = ("CURV 0.02;DISZ 3;GLAS ACME1", "DISZ 98")
FOLD = ("TYPE COORDBRK;PARM 3 45", "GLAS MIRROR", "TYPE COORDBRK;PARM 3 45;DISZ -58")


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run the command on a design, without the notebooks, which take most of its time."""
    monkeypatch.setattr(init, "find_notebooks", lambda _: [])
    monkeypatch.chdir(tmp_path)
    (tmp_path / "given").mkdir()

    def run(surfaces, header="ENPD 8", distance="INFINITY", options=(), folder="out"):
        blocks = [f"DISZ {distance}", *surfaces, "DISZ 0;MNUM 1"]
        text = f"WAVM 1 0.55 1;{header}" + "".join(f";SURF {n};{block}" for n, block in enumerate(blocks))
        (tmp_path / "given/design.zmx").write_text(text.replace(";", "\n"), "utf-8")
        return main(["init", folder, "--from", "given/design.zmx", *options])

    return run


@pytest.fixture
def convert(run, tmp_path):
    def convert(*arguments, **keywords):
        assert run(*arguments, **keywords) == 0
        shutil.rmtree(tmp_path / "given")  # the folder must stand alone
        return load_system(tmp_path / "out/system.toml")

    return convert


def focal_length_and_focus_mm(system):
    a, _, c, _ = nominal(system)
    return system.source.radii_mm[0] / abs(c[0, 0]), camera_gap_mm(system) - a[0, 0] / c[0, 0]


def names(system):
    return [element.name for element in system.elements]


def test_two_lenses_and_a_stop_are_ready_to_move(convert, tmp_path, capsys):
    # The principal planes are 50 mm apart, so f = 200/3 mm and the focus is f/2 from the second's.
    system = convert(["DISZ 7", FRONT, "DISZ 23", "STOP;DISZ 25", FRONT, "DISZ 31.333333"])
    assert names(system) == ["L1", "stop", "L2"] and not system.axes
    assert focal_length_and_focus_mm(system) == pytest.approx((200 / 3, 100 / 3 - 2), rel=1e-5)
    assert (system.source.wavelength_nm, system.source.diameter_mm) == (550, 8)
    assert system.elements[1].surfaces[0].diameter_mm == pytest.approx(6, rel=0.01)
    assert "5 to 6" in capsys.readouterr().out
    path = tmp_path / "out/system.toml"
    assert "moved for a usable spot; the design's image is at 31.3333" in path.read_text()
    path.write_text(path.read_text().replace("# moves =", "moves ="))
    assert len(load_system(path).axes) == 8
    require_usable(load_system(path))


@pytest.mark.parametrize(
    "surfaces, parts, focal_mm, focus_mm",
    [
        (
            ["DISZ 710;OBSC 0 2", "CURV -0.0005;DISZ -700;CONI -1;GLAS MIRROR;CLAP 1 INF"]
            + ["CURV -0.00125;DISZ 1200;CONI -2.78;GLAS MIRROR"],
            ["A1", "M1", "M2"],
            4000,
            1200,
        ),
        ([FRONT, "DISZ 40", *FOLD], ["L1", "M1"], 100, 58),
        (
            ["DISZ 20", *FOLD, "CURV -0.02;DISZ -3;GLAS ___BLANK 1 0 1.5 0", "DISZ -98"],
            ["M1", "L1"],
            100,
            98,
        ),
        (
            ["STOP;DISZ 60", "TYPE COORDBRK;PARM 2 -40", "CURV -0.025;CONI -1;DISZ -20;GLAS MIRROR"],
            ["stop", "M1"],
            40,
            40,
        ),
    ],
)
def test_mirrors_keep_the_focus_at_the_image(convert, tmp_path, surfaces, parts, focal_mm, focus_mm):
    system = convert(surfaces)
    assert names(system) == parts
    assert focal_length_and_focus_mm(system) == pytest.approx((focal_mm, focus_mm), rel=1e-4)
    assert f"image is at {focus_mm}\n" in (tmp_path / "out/system.toml").read_text()


def test_the_camera_stands_clear_of_where_spacing_errors_put_the_focus(convert):
    system = convert(LENS, "ENPD 12")
    assert camera_gap_mm(system) - 98 > 2 * ROUGH["despace"]


def test_a_small_telescope_that_spacing_errors_would_ruin_is_checked_with_a_warning(run, tmp_path, capsys):
    mirrors = ["CURV -0.02;DISZ -17;CONI -1;GLAS MIRROR", "CURV -0.04166667;DISZ 24;CONI -4;GLAS MIRROR"]
    assert run(["DISZ 20", *mirrors], "ENPD 18") == 0
    path = tmp_path / "out/system.toml"
    path.write_text("moves".join(path.read_text().rsplit("# moves", 1)))
    assert main(["check", str(path)]) == 0
    assert "Warning: errors of 1 mm in the spacings move the focus" in capsys.readouterr().out


@pytest.mark.parametrize(
    "header, slope",
    [
        ("ENPD 8", 4 / 300),  # the stop, 50 mm behind the lens, is seen 100 mm behind it and twice as large
        ("FNUM 12.5 0", 4 / 300),
        ("FNUM 25 1", 0.02),
        ("OBNA 0.02 0", 0.02),
        ("OBNA 1 1", math.radians(1)),
        ("FLOA", 6 / 300),
    ],
)
def test_each_system_aperture_sets_the_cone_from_a_near_object(convert, header, slope):
    system = convert([FRONT, "DISZ 48", "STOP;DISZ 150;DIAM 3 1"], header, distance=200)
    assert system.source.distance_mm + system.elements[0].z_mm == pytest.approx(200)
    assert system.source.radii_mm[0] / system.source.distance_mm == pytest.approx(slope, rel=1e-3)
    assert focal_length_and_focus_mm(system)[1] == pytest.approx(150, rel=1e-5)


@pytest.mark.parametrize(("lines", "sizes"), [("DIAM 3 1;FLAP 0 3", [6]), ("DIAM 3 0;FLAP 0 3", [])])
def test_a_floating_aperture_in_air_is_an_iris_if_its_size_is_stated(convert, lines, sizes):
    system = convert([FRONT, "DISZ 8", f"DISZ 90;{lines}"])
    assert [element.surfaces[0].diameter_mm for element in system.elements[1:]] == sizes


@pytest.mark.parametrize("distance", ["INFINITY", 300])
def test_a_gaussian_apodization_gives_a_gaussian_beam_in_the_whole_stop(convert, distance):
    system = convert(["STOP;DISZ 5", *LENS], "ENPD 8;GFAC 4 1", distance)
    at_stop = system.source.diameter_mm * (1 + system.elements[0].z_mm / system.source.distance_mm)
    assert (system.source.profile, at_stop) == ("gaussian", pytest.approx(4))
    assert system.surfaces[0].diameter_mm == pytest.approx(8, rel=0.01)


def test_inches_and_a_camera_that_stays_at_the_image(convert):
    system = convert(["CURV 0.5;DISZ 0.1;GLAS N-BK7", "DISZ 3.5"], "UNIT IN;ENPD 0.25")
    assert (system.source.diameter_mm, camera_gap_mm(system)) == pytest.approx((6.35, 88.9))


@pytest.mark.parametrize(
    "surfaces, header, note",
    [
        (LENS, "ENPD 30", "The beam is narrowed from 30 mm"),
        (["DISZ 5;SQAP 6 9", *LENS], "ENPD 8", "The aperture at surface 1 is not round"),
        (LENS, "ENPD 8;GFAC 0.1 1", "taken to be uniform"),
        (["STOP;DISZ -5", *LENS], "ENPD 8", "The stop at surface 1 is left out"),
        (["STOP", "CURV -0.02;DISZ 3;GLAS N-BK7", "CURV -0.04;DISZ 90"], "ENPD 8", "touch its neighbor"),
        (
            [FRONT, "DISZ 9", "TYPE COORDBRK;PARM 1 1", FRONT, "", "TYPE COORDBRK;PARM 1 -1;DISZ 45"],
            "ENPD 8",
            "stand centered",
        ),
    ],
)
def test_each_departure_is_told(convert, tmp_path, capsys, surfaces, header, note):
    system = convert(surfaces, header)
    assert note in capsys.readouterr().out and note in (tmp_path / "out/system.toml").read_text()
    assert np.isfinite(trace(system, np.zeros((1, 0)), np.diag(system.source.radii_mm)).position).all()


@pytest.mark.parametrize(
    "surfaces, keywords, words",
    [
        (UNKNOWN, {}, "surface 1: unknown glass ACME1.* --glass NAME=INDEX.* --catalogue FILE"),
        ([*LENS, "TYPE COORDBRK;PARM 3 5", *LENS], {}, "surface 4: an off-axis .* Center it"),
        ([*LENS, "TYPE BINARY_2;DISZ 5"], {}, "BINARY_2 .* by hand"),
        ([FRONT, "DISZ -9", *LENS], {}, "surface 3: it lies 9 mm before surface 2"),
        ([FRONT], {}, "the image lies inside glass"),
        (LENS, {"distance": -50}, "the object is virtual"),
        (LENS, {"header": "ENPD 0"}, "gives no beam"),
        (["DISZ 5;SQAP 0.5 9", *LENS], {}, "surface 1: a slit"),
        (LENS * 21, {}, "it has 21 parts"),
        ([f"{FRONT};SPID 1 3", "DISZ 98"], {}, "element L1: file.*design.zmx has a spider"),
        (LENS, {"options": ["--glass", "N15"]}, "as in N15=1.5"),
    ],
)
def test_a_refusal_names_the_cause_and_writes_nothing(run, tmp_path, capsys, surfaces, keywords, words):
    assert run(surfaces, **keywords) == 1
    assert re.search(words, capsys.readouterr().err)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("header, options", [("GCAT ACME", []), ("", ["--catalogue", "given/acme.agf"])])
def test_a_catalogue_is_copied(convert, tmp_path, header, options):
    (tmp_path / "given/acme.agf").write_text("NM ACME1 1 0 1.5 60\nCD 2.25 0 0 0 0 0\nLD 0.3 2\n")
    assert focal_length_and_focus_mm(convert(UNKNOWN, header, options=options))[0] == pytest.approx(100)


def test_the_text_of_a_design_stays_text(convert, tmp_path, capsys):
    glass = 'A"\\\x7f}#'
    surfaces = [f"CURV 0.02;DISZ 3;GLAS {glass}", "DISZ 98"]
    system = convert(surfaces, 'ENPD 8;NAME Ø25 "\x1b[2J\x00 [stages]', options=["--glass", f"{glass}=1.5"])
    written = tomllib.loads((tmp_path / "out/system.toml").read_text("utf-8"))
    assert list(written) == ["source", "element", "camera"] and written["element"][0]["glasses"] == {
        glass: 1.5
    }
    assert "\x1b" not in capsys.readouterr().out and system.surfaces[0].index_after == 1.5


def test_only_the_design_itself_may_be_in_the_folder(run, tmp_path):
    assert run(LENS, folder="given") == 0
    (tmp_path / "out").mkdir()
    (tmp_path / "out/design.zmx").write_text("another")
    assert run(LENS) == 1
    assert [path.read_text() for path in (tmp_path / "out").iterdir()] == ["another"]


def test_a_failed_write_leaves_no_file(run, tmp_path, monkeypatch):
    def fail(*_):
        raise AlignError("the disk is full")

    monkeypatch.setattr(init, "find_notebooks", lambda folder: list(folder.glob("09_*.ipynb")))
    monkeypatch.setattr(init, "write_notebook", fail)
    assert run(LENS) == 1
    assert not any(path.is_file() for path in (tmp_path / "out").rglob("*"))
