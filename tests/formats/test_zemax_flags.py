"""Ignored surfaces, computed semi-diameters and apertures without a rim."""

import math

import pytest

from alignlib import AlignError, read_lens

IGNORE = "HIDE 0 0 0 0 0 1 0 0 0 0"
FRONT, BACK = "CURV 0.02;DISZ 4;GLAS N-BK7", "CURV -0.01;DISZ 10"


@pytest.fixture
def read(tmp_path):
    def read(*surfaces):
        blocks = ["DISZ INFINITY", *surfaces, "DISZ 0;MNUM 1"]
        text = "WAVM 1 0.55 1" + "".join(f";SURF {n};{block}" for n, block in enumerate(blocks))
        (tmp_path / "lens.zmx").write_text(text.replace(";", "\n"))
        return read_lens(tmp_path / "lens.zmx")

    return read


@pytest.mark.parametrize(
    "ignored",
    [
        "CURV -0.03;DISZ 2;GLAS UNHEARD",
        "DISZ -5;GLAS MIRROR",
        "TYPE COORDBRK;PARM 3 9",
        "TYPE BINARY_2;SPID 1 3",
    ],
)
@pytest.mark.parametrize("place", [1, 2])
def test_an_ignored_surface_is_as_if_deleted(read, ignored, place):
    surfaces = [FRONT, BACK, FRONT, BACK]
    lens = read(*surfaces[:place], f"{ignored};{IGNORE}", *surfaces[place:])
    assert lens.surfaces == read(*surfaces).surfaces
    assert place + 1 not in lens.by_number and not lens.omitted


def test_the_other_values_of_hide_are_for_drawings(read):
    assert read(f"{FRONT};HIDE 1 1 1 1 1 0 1 1", BACK).surfaces == read(FRONT, BACK).surfaces


def test_a_glass_is_picked_up_from_an_ignored_surface(read):
    lens = read(f"{FRONT};{IGNORE}", "CURV 0.02;DISZ 4;GLAS STALE 2 1", BACK)
    assert lens.surfaces == read(FRONT, BACK).surfaces


@pytest.mark.parametrize(
    "lines, diameter_mm",
    [("DIAM 5 3", math.inf), ("MEMA 5 3", math.inf), ("DIAM 5 2", 10), ("DIAM 5 3;FLAP 0 5", 10)],
)
def test_the_maximum_solve_is_no_aperture(read, lines, diameter_mm):
    assert read(f"{FRONT};{lines}", BACK).surfaces[0].diameter_mm == diameter_mm


@pytest.mark.parametrize("rim", ["INF", "inf", "INFINITY", "1e20"])
def test_a_hole_without_a_rim(read, rim):
    lens = read(
        f"CURV -0.0005;DISZ -700;CONI -1;GLAS MIRROR;CLAP 40 {rim}", "CURV -0.00125;DISZ 1200;GLAS MIRROR"
    )
    assert lens.focal_length_mm == pytest.approx(4000)
    assert (lens.surfaces[0].obstruction_mm, lens.surfaces[0].diameter_mm) == (80, math.inf)


@pytest.mark.parametrize("line", ["CLAP INF 40", "CLAP 0 NAN", "CLAP 0 -INF"])
def test_no_other_size_may_be_infinite(read, line):
    with pytest.raises(AlignError, match="CLAP needs a finite number"):
        read(f"{FRONT};{line}", BACK)


def test_an_iris_between_two_lenses_is_kept(read):
    lens = read(FRONT, "DISZ 5", "DISZ 5;DIAM 3 1;FLAP 0 3", FRONT, BACK)
    assert [*lens.by_number] == [1, 2, 3, 4, 5] and lens.surfaces[2].diameter_mm == 6
