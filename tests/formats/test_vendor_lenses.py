"""Lens files as vendors and designers really save them."""

import csv
import math
from pathlib import Path

import numpy as np
import pytest
from test_zemax import SAMPLES, element, lens_text, save, singlet, surface, thick_lens  # noqa: F401

from alignlib import AlignError, load_system, read_lens
from alignlib.formats import glass
from alignlib.formats.glass import glass_index
from alignlib.optics.surfaces import bend, distance_to, sag

# ruff: noqa: F811  (the fixtures are imported)
CASES = SAMPLES.parent / "cases/lenses"
D_LINE = 587.5618
WINDOW = surface(0, 0.25, "GLAS BK7"), surface(0, 12)


def with_catalogues(names, *surfaces):
    return lens_text(*surfaces, header=f"GCAT {names}\nWAVM 1 {D_LINE / 1000}")


@pytest.mark.parametrize(
    ("catalogues", "name", "index"),
    [
        ("HOYA", "BAF2", 1.56965),
        ("INFRARED HOYA", "BAF2", 1.47448),
        ("SCHOTT HOYA", "fd10", 1.72825),
        ("SCHOTT", "SK7", 1.60729),
        ("SCHOTT LIGHTPATH", "D-ZLAF52LA_M", 1.80588),
        ("SCHOTT", "ECO550", 1.60550),
        ("RPO", "H-LAK54_MOLD", 1.72850),
        ("MISC", "PMMA", 1.49176),
        ("MISC", "POLYSTYR", 1.59048),
    ],
)
def test_molded_old_and_plastic_glasses(save, catalogues, name, index):
    lens = read_lens(save(with_catalogues(catalogues, *singlet(name))))
    assert lens.surfaces[0].index_after == pytest.approx(index, abs=1e-5)


def test_every_shipped_formula_gives_its_makers_index():
    lines = Path(glass.__file__).with_name("glasses.csv").read_text().splitlines()
    rows = [row for row in csv.DictReader(line for line in lines if line[0] != "#") if row["index_d"]]
    assert len(rows) > 400
    for row in rows:
        index = glass._table(row["catalogue"])[row["name"]].index_at(D_LINE / 1000)
        assert index == pytest.approx(float(row["index_d"]), abs=3e-5), row["name"]


def test_a_second_source_extends_a_range():
    assert glass_index("B270", 780) == pytest.approx(1.5170, abs=1e-4)
    assert glass_index("POLYCARB", 1040) == pytest.approx(1.5645, abs=1e-3)
    assert glass_index("BD2", 10_000) == pytest.approx(2.602, abs=1e-3)


@pytest.mark.parametrize("name", ["FD141", "N-BK77", "D-ZK3X", "S-LAH6", "BAF2"])
def test_no_other_glass_is_taken_or_hinted_at(name):
    with pytest.raises(AlignError, match=f"^unknown glass {name}$"):
        glass_index(name, D_LINE, ("SUMITA",))


def test_a_hint_mends_punctuation():
    with pytest.raises(AlignError, match=r"\(is it N-BK7\?\)"):
        glass_index("NBK7", D_LINE)


# At 0.5 µm, by hand from each formula.
FORMULAS = [
    (1, "2 0.4 0.01 0.001 0 0", 2.156**0.5),
    (2, "1 0.05 0 0 0.5 100", (2.25 - 0.125 / 99.75) ** 0.5),
    (3, "1.5 0.222 0 0.4 0 0", 2.6),
    (4, "0.1 1.05 0.2 0.16 0.3", 3.35**0.5),
    (5, "1.5 0.01 0.001", 1.52 + 0.001 * 2**3.5),
    (6, "0 0 0 0 0 0 1 0.05", 1.5),
    (7, "2 0.1 0.05 0.4", 2.4**0.5),
    (8, "2 0.4 0.05 0.4", 2.4**0.5),
    (9, "2 0 0 0.4 0.05", 2.5**0.5),
    (10, "2 0 0 0 0 0 0 0.0001", 2.4096**0.5),
    (11, "0 0 0 0 0 0 0 0 1 0.05", 1.5),
    (12, "2 0 0 0 0 0 1.6 6.4", 2.2**0.5),
    (13, "2 0 1.6 0.01\n0 0 0 0 0.0001", 2.5496**0.5),
]


def catalogue(formula=5, terms="1.7"):
    return f"CC mine\nNM BAD 99\nNM Xk9 {formula} 0 1.5 40\nCD {terms}\nTD 0 0\nLD 0.4 1.1\n"


@pytest.mark.parametrize(("formula", "terms", "index"), FORMULAS)
def test_a_users_catalogue_beside_the_lens(save, tmp_path, formula, terms, index):
    (tmp_path / "Acme.AGF").write_text(catalogue(formula, terms), "utf-16", newline="\r\n")
    lens = read_lens(save(with_catalogues("SCHOTT ACME", *singlet("XK9"))), 500)
    assert lens.surfaces[0].index_after == pytest.approx(index)


def test_a_named_catalogue_and_its_faults(element, tmp_path):
    (path := tmp_path / "other.agf").write_text(catalogue())
    assert element(lens_text(*singlet("XK9")), "catalogues = ['other.agf']").surfaces[0].index_after == 1.7
    with pytest.raises(AlignError, match="other.agf: glass BAD is damaged"):
        glass_index("BAD", 500, [path])
    with pytest.raises(AlignError, match="400 to 1100 nm"):
        glass_index("XK9", 1550, [path])
    with pytest.raises(AlignError, match="catalogues.*none.agf, which is not a file"):
        element(lens_text(*singlet()), "catalogues = ['none.agf']")


def test_an_override_that_names_no_glass_of_the_file_gets_a_warning(element):
    with pytest.warns(UserWarning, match="glasses names SF11, .* the file's glasses are N-SF11, BK7"):
        element(lens_text(*singlet("N-SF11"), *singlet("BK7")), "glasses = { SF11 = 1.8 }")


@pytest.mark.parametrize(("after", "whole"), [((), "1, 4"), (WINDOW, "1, 6")])
def test_the_user_decides_on_a_leading_window(element, after, whole):
    text = lens_text(*WINDOW, *singlet(), *after)
    with pytest.raises(AlignError, match=rf"begins with a flat window; set surfaces = \[3, 4\].*\[{whole}\]"):
        element(text)
    assert [s.z_mm for s in element(text, "surfaces = [3, 4]").surfaces] == [0, 4]


def test_a_computed_size_is_no_aperture(save):
    def diameters(*sizes):
        faces = [
            surface(0.01, 2, glass, *size)
            for glass, size in zip(["GLAS BK7", "GLAS F2", ""], sizes, strict=True)
        ]
        return [each.diameter_mm for each in read_lens(save(lens_text(*faces))).surfaces]

    assert diameters(["DIAM 3 0"], ["DIAM 2 0"], ["DIAM 6 1"]) == [12, 12, 12]
    assert diameters(["DIAM 3 0", "MEMA 7 1"], ["DIAM 6 1"], ["DIAM 2 0", "MEMA 3 0"]) == [14, 12, 14]
    assert diameters(["DIAM 3 0"], ["DIAM 2 0"], ["DIAM 1 0"]) == [math.inf] * 3


def test_other_configurations_are_mentioned(save, element):
    text = lens_text(*singlet()) + "MNUM 3 2\n"
    assert "other configurations" in read_lens(save(text)).omitted[0]
    with pytest.warns(UserWarning, match="other configurations"):
        assert len(element(text).surfaces) == 2


def test_a_curved_image_and_a_vacuum(save):
    text = lens_text(*singlet(), surface(0, 5, "GLAS vacuum")).replace("INFINITY", "INFINITY\nGLAS VACUUM")
    lens = read_lens(save("CURV 0.1".join(text.rsplit("CURV 0.0", 1))))
    assert [*lens.by_number] == [1, 2] and lens.focal_length_mm == pytest.approx(thick_lens(1.5168), rel=1e-6)


@pytest.mark.parametrize(
    "other",
    [
        [surface(0, 9, "TYPE PARAXIAL")],
        singlet("XK99", "TYPE BINARY_2", "SPID 1 4", "SCBD 1 0 0 0 0 5 0 0"),
        [surface(0, 0, "TYPE COORDBRK", "PARM 1 3"), *singlet()],
    ],
)
def test_surfaces_skips_what_cannot_be_modelled(element, other):
    text, first = lens_text(*other, *singlet(), *other), len(other) + 1
    with pytest.raises(AlignError):
        element(text)
    assert element(text, f"surfaces = [{first}, {first + 1}]") == element(lens_text(*singlet()))


def departure(save, kind, numbers, conic, unit="MM", mm=1.0):
    lines = [f"XDAT {place} {value} 0 0 1 0" for place, value in enumerate(numbers, 1)]
    front = surface(0.05 * mm, 4, "GLAS BK7", f"TYPE {kind}", f"CONI {conic}", *lines)
    face = read_lens(save(lens_text(front, surface(0, 9), header=f"UNIT {unit}\nWAVM 1 0.6"))).surfaces[0]
    r2 = np.linspace(0, 100, 9)
    return r2 / 100, sag(face, r2)[0] - 0.05 * r2 / (1 + np.sqrt(1 - (1 + conic) * 0.0025 * r2))


def test_extended_and_q_type_aspheres_match_their_closed_forms(save):
    x, found = departure(save, "XASPHERE", [12, 1, 0.002, 0.001, *[0] * 9, 0.003], 0, "CM", 10)
    assert found == pytest.approx(0.02 * x + 0.01 * x**2 + 0.03 * x**12)
    x, found = departure(save, "QED_TYPE", [1, 3, 10, 0.1, 0.02, 0.003], -0.5)
    assert found == pytest.approx(
        x**2 * (0.1 - 0.02 * (5 - 6 * x) + 0.003 * (15 - 14 * x * (3 - 2 * x))), abs=1e-9
    )
    x, found = departure(save, "QED_TYPE", [0, 3, 10, 0.1, 0.02, 0.003], 0)
    series = 0.1 + 0.02 * (13 - 16 * x) / 19**0.5 + 0.003 * (2 / 95) ** 0.5 * (29 - 4 * x * (25 - 19 * x))
    assert found == pytest.approx(x * (1 - x) * series / np.sqrt(1 - x / 4), abs=1e-6)


@pytest.mark.skipif(not SAMPLES.exists(), reason="the vendors' files are not part of the project")
def test_a_real_q_type_lens_has_no_spherical_aberration():
    y = np.linspace(1, 22.5, 8)
    point, direction, index = np.array([[0 * y, y, 0 * y]]), np.array([[0 * y, 0 * y, y**0]]), 1
    for face in read_lens(SAMPLES / "ASL5040-UV-Zemax(ZMX).zmx").surfaces:
        point = point + distance_to(face, point, direction)[:, None] * direction
        direction, index = bend(face, point, direction, index), face.index_after
    foci = point[0, 2] - point[0, 1] * direction[0, 2] / direction[0, 1]
    assert foci == pytest.approx(29.85 + 19.6875, abs=1e-3)


def test_archives_and_backslashes_get_a_way_out(tmp_path, element):
    (tmp_path / "a.ZAR").write_bytes(b"\xec\x03" + bytes(3_000_000))
    with pytest.raises(AlignError, match="vendor's ZMX file.*unzar"):
        read_lens(tmp_path / "a.ZAR")
    with pytest.raises(AlignError, match="^[^\n\t]*single quotes'$"):
        element(lens_text(*singlet()), r'catalogues = ["glass\thorlabs.agf"]')


@pytest.mark.skipif(not CASES.exists(), reason="the outside cases are absent")
def test_the_reported_cases():
    focal_mm = {"hoya_baf2": 87.77, "pmma": 101.677, "zoom_two_configs": 171.14, "molded_glass": 85.26}
    focal_mm |= {"b270_780nm": 96.71, "old_hoya_fd10": 68.66, "off_axis_parabola": 20}
    focal_mm |= dict.fromkeys(
        ["curved_image_no_trailer", "vacuum_as_air", "extended_asphere", "cylinder"], 96.75
    )
    for name, expected in focal_mm.items():
        assert read_lens(CASES / f"{name}.zmx").focal_length_mm == pytest.approx(expected, abs=0.006), name
    for name in ("footprint_diameter", "elliptical_flat", "paraxial_after_lens"):
        assert {face.diameter_mm for face in load_system(CASES / f"{name}.toml").surfaces} == {20}
    for name, words in {
        "leading_window": "3, 4",
        "backslash_path": "quotes",
    }.items():
        with pytest.raises(AlignError, match=words):
            load_system(CASES / f"{name}.toml")
    with pytest.warns(UserWarning, match="not used.*N-BK7"):
        assert load_system(CASES / "unused_override.toml").surfaces
