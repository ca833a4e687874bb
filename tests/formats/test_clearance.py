"""Only faces that are known to meet are refused, and the refusal names their element."""

import tomllib

import pytest
from test_zemax import lens_text, surface

from alignlib import AlignError, load_system
from alignlib.formats.design_import import convert_design

GLASS, STATED, COMPUTED = "GLAS ___BLANK 1 0 1.5 0", "DIAM 14 1", "DIAM 9 0"


@pytest.fixture
def convert(tmp_path):
    def convert(pupil_mm, *surfaces):
        (tmp_path / "a.zmx").write_text(
            lens_text(*surfaces, header=f"WAVM 1 0.55 1\nENPD {pupil_mm}"), "utf-8"
        )
        return tomllib.loads(convert_design(tmp_path / "a.zmx", {}, [])[1])

    return convert


def menisci(outer, inner):
    """The inner faces, of radius 30 mm and 4 mm apart, meet 10.8 mm from the axis.

    The first lens narrows a beam of 24 mm to about 18 mm there.
    """
    first = surface(1 / 20, 12, GLASS, outer[0]), surface(1 / 30, 4, inner)
    return *first, surface(-1 / 30, 4, GLASS, inner), surface(-1 / 30, 60, outer[1])


@pytest.mark.parametrize("outer", [("DIAM 12 0", COMPUTED), (STATED, COMPUTED), (STATED, STATED)])
def test_faces_of_computed_size_need_room_only_for_the_beam(convert, outer):
    assert convert(24, *menisci(outer, COMPUTED))["source"]["diameter_mm"] == 24


def test_faces_of_stated_size_must_clear_each_other(convert):
    lens = surface(0.005, 3, GLASS), surface(0, 5)
    with pytest.raises(AlignError, match="element L3: gap_mm is too small: it overlaps element L2"):
        convert(24, *lens, *menisci((STATED, STATED), STATED))


def test_a_stop_that_touches_is_left_out_even_behind_another_overlap(convert):
    """The lenses touch only within a beam that is then narrowed, and the stop is not to blame for that."""
    lenses = menisci((COMPUTED, COMPUTED), COMPUTED)
    stop, last = surface(0, 0, "STOP", "CLAP 0 14"), (surface(-0.02, 3, GLASS), surface(-0.04, 60))
    system = convert(30, *lenses, stop, *last)
    assert [element["name"] for element in system["element"]] == ["L1", "L2", "L3"]
    assert 24 < system["source"]["diameter_mm"] < 30


def test_total_reflection_is_blamed_on_the_lens_that_reflects(tmp_path):
    lens = (
        "[[element]]\nname = '{}'\ngap_mm = 10\nradii_mm = [inf, {}]\nthicknesses_mm = [9]\nglasses = [1.5]\n"
    )
    (tmp_path / "a.toml").write_text(
        "[source]\nwavelength_nm = 550\ndiameter_mm = 16\nprofile = 'uniform'\n"
        + lens.format("steep", -10)
        + lens.format("flat", "inf")
        + "[camera]\ngap_mm = 5\npixel_um = 50\nshape = [2000, 2000]\n"
    )
    with pytest.raises(AlignError, match="element steep: .* totally"):
        load_system(tmp_path / "a.toml")
