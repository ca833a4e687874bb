"""Folds, parabolas, cylinders, sources and cameras, as system files and lens files give them."""

import numpy as np
import pytest

from alignlib import AlignError, read_lens
from alignlib.optics.system import System
from alignlib.optics.trace import trace

INF = float("inf")
SOURCE = {"wavelength_nm": 633, "diameter_mm": 2}
FOLD = {"name": "M", "gap_mm": 50, "fold_deg": 90, "moves": {"tilt_x": 0.05}}
PARABOLA = FOLD | {"parabola": "focusing", "focal_mm": 40}
LENS = {"name": "L", "gap_mm": 30, "radii_mm": [50, INF], "thicknesses_mm": [4], "glasses": ["N-BK7"]}
PUPIL = np.array([[0, 0], [0.9, 0.2], [-0.3, 0.8]])


@pytest.fixture
def zemax(tmp_path):
    def zemax(*surfaces):
        blocks = ["DISZ INFINITY", *surfaces, "DISZ 0;BLNK"]
        lines = "".join(f"SURF {n}\n{block.replace(';', chr(10))}\n" for n, block in enumerate(blocks))
        (tmp_path / "lens.zmx").write_text(f"MODE SEQ\nUNIT MM\nWAVM 1 0.633 1\n{lines}")
        return tmp_path / "lens.zmx"

    return zemax


def from_file(**keys):
    return {"name": "F", "gap_mm": 50, "file": "lens.zmx"} | keys


def assert_same_rays(first, second, state=()):
    ours, theirs = (trace(each, np.array([state], float), PUPIL) for each in (first, second))
    np.testing.assert_allclose(ours.points[-1], theirs.points[-1], atol=1e-9)
    np.testing.assert_allclose(ours.position, theirs.position, atol=1e-9)


@pytest.mark.parametrize(
    ("tilt", "fold", "toward"),
    [("PARM 3 45", 90, "+y"), ("PARM 3 -15", 30, "-y"), ("PARM 4 30", 60, "-x"), ("PARM 4 -45", 90, "+x")],
)
def test_a_fold_made_of_coordinate_breaks(build, zemax, tilt, fold, toward):
    """Zemax runs on toward -z after the mirror, with every sign turned."""
    zemax(
        f"TYPE COORDBRK;{tilt}",
        "CURV -0.001;GLAS MIRROR",
        f"TYPE COORDBRK;{tilt};DISZ -30",
        "CURV -0.02;GLAS N-BK7;DISZ -4",
        "DISZ -80",
    )
    mirror = {"name": "M", "gap_mm": 50, "fold_deg": fold, "toward": toward, "radii_mm": [-1000]}
    assert_same_rays(build(SOURCE, [from_file()], 80), build(SOURCE, [mirror, LENS], 80))
    moves = {"moves": {"tilt_x": 0.05, "tilt_y": 0.05}}
    parts = [from_file(surfaces=[2, 2]) | moves, from_file(name="L", gap_mm=30, surfaces=[4, 5])]
    assert_same_rays(build(SOURCE, parts, 80), build(SOURCE, [mirror | moves, LENS], 80), (0.04, -0.03))


def test_two_folds_out_of_plane(build, zemax):
    first, second = "TYPE COORDBRK;PARM 4 -45", "TYPE COORDBRK;PARM 3 45"
    zemax(
        first,
        "GLAS MIRROR",
        f"{first};DISZ -70",
        second,
        "GLAS MIRROR",
        f"{second};DISZ 30",
        "CURV 0.02;GLAS N-BK7;DISZ 4",
        "DISZ 9",
    )
    mirrors = [FOLD | {"moves": {}}, FOLD | {"name": "N", "gap_mm": 70, "toward": "-y", "moves": {}}]
    assert_same_rays(build(SOURCE, [from_file()], 80), build(SOURCE, [*mirrors, LENS], 80))


@pytest.mark.parametrize("keys", [{}, {"toward": "+x"}, {"parabola": "collimating", "toward": "+y"}])
def test_a_vendors_parabola(build, zemax, keys):
    path = zemax(
        "DISZ 60", "TYPE COORDBRK;PARM 2 -40", "CURV -0.025;CONI -1;GLAS MIRROR;CLAP 0 10;OBDC 0 40;DISZ -20"
    )
    assert read_lens(path).focal_length_mm == pytest.approx(20)
    read = build(SOURCE, [from_file(moves=FOLD["moves"], **keys)], 45)
    assert_same_rays(read, build(SOURCE, [PARABOLA | {"toward": "-y"} | keys], 45), (0.03,))


@pytest.mark.parametrize(
    ("surface", "keys", "way"),
    [("CURV 0.02", {}, "y"), ("CURV 0;PARM 1 50", {}, "x"), ("CURV 0.02", {"cylinder": "x"}, "x")],
)
def test_a_vendors_cylinder(build, zemax, surface, keys, way):
    zemax(f"TYPE TOROIDAL;{surface};GLAS N-BK7;DISZ 4;SQAP 5 8", "DISZ 90")
    read = build(SOURCE, [from_file(gap_mm=30, **keys)], 80)
    assert read.surfaces[0].diameter_mm == 10
    assert_same_rays(read, build(SOURCE, [LENS | {"cylinder": way}], 80))


def test_a_rectangular_stop_between_two_lenses_is_kept_as_the_circle_that_fits(build, zemax):
    lens = "CURV 0.01;GLAS N-BK7;DISZ 3"
    zemax(lens, "DISZ 5", "SQAP 4 6;DISZ 5", lens, "DISZ 90")
    assert build(SOURCE, [from_file(gap_mm=30)], 80).surfaces[2].diameter_mm == 8


def test_a_fold_of_zero_is_a_mirror_that_sends_the_light_back(build):
    mirror = {"name": "M", "gap_mm": 50, "radii_mm": [-200], "mirror": True}
    assert build(SOURCE, [mirror | {"fold_deg": 0}], 110) == build(SOURCE, [mirror], 110)


def test_words_in_any_case_and_the_stored_form(build):
    source = SOURCE | {"diameter_mm": [1, 2], "waist_mm": [-5, 3], "m2": 1.2}
    elements = [LENS | {"cylinder": "X"}, PARABOLA | {"toward": "\N{MINUS SIGN}Y", "parabola": "Focusing"}]
    system = build(source, elements, {"near": 30, "far": 50}, tolerance={"pointing_mm": 0.1})
    assert (system.surfaces[0].cylinder, system.surfaces[2].toward_deg) == ("x", 270)
    assert System.from_json(system.to_json()) == system


@pytest.mark.parametrize(
    ("source", "element", "message"),
    [
        ({}, FOLD | {"toward": "up"}, r'toward must be one of "\+x"'),
        ({}, FOLD | {"fold_deg": 180}, "fold_deg must be a number from 0 to 170"),
        ({}, FOLD | {"focal_mm": 40}, "focal_mm of a mirror needs parabola"),
        ({}, PARABOLA | {"radii_mm": [-40]}, "radii_mm does not go with `parabola`"),
        ({}, FOLD | {"parabola": "focusing"}, "focal_mm is missing"),
        ({}, LENS | {"fold_deg": 90}, "fold_deg is for an element that is one mirror"),
        ({}, LENS | {"cross_radii_mm": [70, INF]}, "cross_radii_mm needs cylinder"),
        ({}, FOLD | {"diameter_mm": 2.4}, "the beam needs 2.83 mm"),
        ({"mode_field_um": 5}, FOLD, "diameter_mm does not go with mode_field_um"),
        ({"m2": 0.9}, FOLD, "m2 must be a number from 1"),
        ({"m2": 2, "profile": "uniform"}, FOLD, "m2 is for a Gaussian beam"),
        ({"diameter_mm": [1, 2, 3]}, FOLD, "has 3 values but needs 2"),
    ],
)
def test_a_mistake_is_named(build, source, element, message):
    with pytest.raises(AlignError, match=message):
        build(SOURCE | source, [element], 45)


def test_cameras_are_limited_and_each_must_catch_the_beam(build):
    with pytest.raises(AlignError, match="camera must be .* from 1 to 4"):
        build(SOURCE, [FOLD], dict.fromkeys("abcde", 100))
    with pytest.raises(AlignError, match="misses camera far"):
        build(SOURCE, [FOLD], {"near": 100, "far": 9000})
