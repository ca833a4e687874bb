import pytest

import alignlib

FOCUS = """
source = { wavelength_nm = 633, diameter_mm = 2.92 }
camera = { gap_mm = 50, pixel_um = 3.45, shape = [160, 160], reference_pixel = [80, 80] }
[[element]]
name = "L"
gap_mm = 50
focal_mm = 50
moves = { shift_x = 0.1, shift_y = 0.1, shift_z = 0.7 }
"""


@pytest.fixture(scope="session")
def sharp_focus(tmp_path_factory):
    """A waist of two pixels, with a Rayleigh range of 0.24 mm."""
    path = tmp_path_factory.mktemp("focus") / "focus.toml"
    path.write_text(FOCUS)
    return alignlib.load_system(path)
