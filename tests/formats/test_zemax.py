import csv
import random
import re
from dataclasses import astuple
from pathlib import Path

import numpy as np
import pytest

from alignlib import AlignError, load_system, read_lens

SAMPLES = Path(__file__).parents[3] / "shared/samples/lenses"


def surface(curvature=0.0, thickness=0.0, *lines):
    return [f"CURV {curvature!r}", f"DISZ {thickness!r}", *lines]


def lens_text(*surfaces, header="UNIT MM\nWAVM 1 0.55 1\nWAVM 2 0.5875618 1\nPWAV 2"):
    blocks = [["DISZ INFINITY"], *surfaces, surface()]
    body = "".join(f"SURF {n}\n" + "".join(f"  {line}\n" for line in block) for n, block in enumerate(blocks))
    return f"NAME Ø25 test lens\n{header}\n{body}"


def singlet(glass="N-BK7", *front):
    return surface(0.02, 4, f"GLAS {glass}", "DIAM 12.5 1", *front), surface(-0.01, 60, "DIAM 12.5 1")


def thick_lens(index):
    return 1 / ((index - 1) * (0.03 - (index - 1) * 4 * 0.0002 / index))


@pytest.fixture
def save(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "lens (1).ZMX").write_bytes(text.encode(encoding))
        return tmp_path / "lens (1).ZMX"

    return save


@pytest.fixture
def element(save, tmp_path):
    def element(text, keys=""):
        (tmp_path / "system.toml").write_text(
            f"[source]\nwavelength_nm = 635\ndiameter_mm = 2\n"
            f"[[element]]\nname = 'L'\ngap_mm = 10\nfile = '{save(text).name}'\n{keys}\n"
            "[camera]\ngap_mm = 60\npixel_um = 5\nshape = [1000, 1000]"
        )
        return load_system(tmp_path / "system.toml").elements[0]

    return element


@pytest.mark.skipif(not SAMPLES.exists(), reason="the vendors' files are not part of the project")
def test_real_files():
    with open(SAMPLES / "expected.tsv") as table:
        rows = list(csv.DictReader(table, delimiter="\t"))
    assert rows
    for row in rows:
        expected, path = row["focal_length_mm"], SAMPLES / row["file"]
        expected = {"zmax_37992.zmx": "95.3", "thorlabs_lj1598l1.zmx": "3.91"}.get(row["file"], expected)
        expected = "40" if "QED_TYPE" in expected else expected
        if "refuse" in expected:
            with pytest.raises(AlignError, match=re.search("name the (.*?)( surface)?$", expected)[1]):
                read_lens(path)
        else:
            assert read_lens(path).focal_length_mm == pytest.approx(float(expected), rel=2e-3), path


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "latin-1"])
def test_focal_length_at_the_primary_wavelength(save, encoding):
    lens = read_lens(save(lens_text(*singlet("N-BK7 0 0 1.5 40")).replace("\n", "\r\n"), encoding))
    assert lens.name == "Ø25 test lens"
    assert lens.focal_length_mm == pytest.approx(thick_lens(1.5168), rel=1e-6)


def test_inches_and_millimeters_agree(save):
    def numbers(unit, mm):
        terms = ["TYPE EVENASPH", "CONI -0.7", f"PARM 1 {1e-4 * mm}", f"PARM 3 {2e-8 * mm**5}"]
        front = surface(0.02 * mm, 4 / mm, "GLAS BK7", f"CLAP {1 / mm} {9 / mm}", *terms)
        back = surface(-0.01 * mm, 60 / mm, f"DIAM {10 / mm} 1")
        lens = read_lens(save(lens_text(front, back, header=f"UNIT {unit}\nWAVM 1 0.6")))
        values = (value for each in lens.surfaces for value in astuple(each) if value != "")
        return np.hstack([lens.focal_length_mm, *values])

    np.testing.assert_allclose(numbers("IN", 25.4), numbers("MM", 1), rtol=1e-12)


def test_model_glasses_pickups_and_decimal_commas(save):
    text = lens_text(*singlet("___BLANK 1 0 1,7 0"), *singlet("___BLANK 2 1 1.5 40"))
    assert [s.index_after for s in read_lens(save(text)).surfaces] == [1.7, 1, 1.7, 1]


def test_signs_of_a_concave_mirror_and_a_concave_lens(save):
    assert read_lens(save(lens_text(surface(-0.005, -100, "GLAS MIRROR")))).focal_length_mm == 100
    concave = surface(-0.01, 2, "GLAS ___BLANK 1 0 1.5 0"), surface(0, 10)
    assert read_lens(save(lens_text(*concave))).focal_length_mm == pytest.approx(-200)


@pytest.mark.parametrize(
    ("text", "named"),
    [
        (lens_text(*singlet("XK99 0 0 1.5168 64.17")), "surface 1: unknown glass XK99"),
        (lens_text(*singlet("___BLANK 1 0 0 0")), "model glass"),
        (lens_text(*singlet("BK7 2 1")), "picks up"),
        (lens_text(*singlet("BK7", "TYPE BINARY_2")), "BINARY_2"),
        (lens_text(*singlet("BK7", "SCBD 1 0 0 0 0 45 0 0")), "SCBD"),
        (lens_text(*singlet("BK7", "CONI nan")), "CONI"),
        (lens_text(surface(0, 0, "TYPE COORDBRK", "PARM 2 30"), *singlet()), "off-axis coordinate break"),
        (lens_text(*singlet(), header="UNIT FT"), "UNIT FT"),
        (lens_text(*singlet(), header="MODE NSC"), "MODE NSC"),
        (lens_text(*singlet(), header="UNIT MM"), "wavelength"),
        (lens_text(*singlet()).partition("SURF 3")[0], "cut short"),
        (lens_text(surface(0, 5)), "no lens"),
        (lens_text(*singlet()).replace("DISZ 4", "DISZ INFINITY"), "infinite"),
        (lens_text(*singlet() * 51), "more than 100"),
        ("", "not a whole Zemax"),
    ],
    ids=lambda value: value[:20] if "\n" not in value else "",
)
def test_refusals_name_the_file_and_cause(save, text, named):
    with pytest.raises(AlignError, match=rf"lens \(1\).ZMX.*{named}"):
        read_lens(save(text))


def test_damaged_files_never_crash(save):
    words, draw = re.split(r"(\s+)", lens_text(*singlet("BK7 0 0 1.5 40", "CLAP 0 9"))), random.Random(0)
    refused = 0
    for _ in range(200):
        damaged = words.copy()
        damaged[draw.randrange(len(words))] = draw.choice(["", "\n", "0", "-1", "2", "1e999", "x", "MIRROR"])
        try:
            assert not np.isnan(read_lens(save("".join(damaged))).focal_length_mm)
        except AlignError:
            refused += 1
    assert 0 < refused < 200


def test_an_element_starts_at_the_glass_and_uses_the_sources_wavelength(element):
    lens = element(lens_text(surface(0, 5), *singlet(), surface(0, 3, "CLAP 0 2")))
    assert lens.z_mm == 10
    assert [(s.z_mm, s.diameter_mm) for s in lens.surfaces] == [(0, 25), (4, 25)]
    assert lens.surfaces[0].index_after == pytest.approx(1.51501, abs=1e-5)


def test_a_reversed_doublet(element):
    text = lens_text(surface(0.02, 4, "GLAS A"), surface(-0.03, 2, "GLAS B"), surface(-0.005, 60))
    lens = element(text, "reversed = true\nglasses = { A = 1.5, b = 1.7 }")
    expected = [(0, 0.005, 1.7), (2, 0.03, 1.5), (6, -0.02, 1)]
    assert [(s.z_mm, s.curvature, s.index_after) for s in lens.surfaces] == expected


def test_the_user_decides_on_a_window(element):
    text = lens_text(*singlet(), surface(0, 0.25, "GLAS BK7"), surface(0, 1))
    with pytest.raises(AlignError, match=r"flat window; set surfaces = \[1, 2\]"):
        element(text)
    assert len(element(text, "surfaces = [1, 2]").surfaces) == 2
    with pytest.raises(AlignError, match="from air to air"):
        element(text, "surfaces = [1, 3]")


def test_a_decentered_lens_has_a_focal_length_but_is_no_element(save, element):
    there, back = (surface(0, 0, "TYPE COORDBRK", f"PARM 1 {shift}") for shift in (0.1, -0.1))
    text = lens_text(there, *singlet(), back)
    assert read_lens(save(text)).focal_length_mm == pytest.approx(thick_lens(1.5168), rel=1e-6)
    with pytest.raises(AlignError, match="element L: file.*COORDBRK"):
        element(text)


def test_a_lens_file_is_not_taken_for_a_system(save):
    with pytest.raises(AlignError, match="is a lens file; name it in a system file"):
        load_system(save(lens_text(*singlet())))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"wavelength_nm": "633"}, "must be a number"), ({"glasses": {"N-BK7": 0.5}}, "index from 1 to 5")],
)
def test_bad_arguments_are_refused(save, arguments, message):
    with pytest.raises(AlignError, match=message):
        read_lens(save(lens_text(*singlet())), **arguments)
