import random
import re
import subprocess
import sys
from dataclasses import replace

import pytest

from alignlib import AlignError, load_system
from alignlib.formats.system_file import shipped_systems
from alignlib.formats.toml_table import TableError
from alignlib.optics.system import System

SHIPPED = re.sub(r" *#.*", "", shipped_systems()["two_lens"].read_text())
TEXT = SHIPPED.replace('reference_pixel = "center"\n', "")
STOP = "[[element]]\nname = 'stop'\ngap_mm = 10\ndiameter_mm = 5\n"


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8"):
        (tmp_path / "mine.toml").write_bytes(text.encode(encoding))
        return replace(load_system(tmp_path / "mine.toml"), name="two_lens").centered()

    return load


@pytest.mark.parametrize(
    ("name", "axes"), [("two_lens", 8), ("two_lens_despace", 10), ("telescope", 5), ("relay", 10)]
)
def test_shipped_systems_load_and_survive_storage(name, axes):
    system = load_system(name)
    assert len(system.axes) == axes
    assert System.from_json(system.to_json()) == system


def test_gaps_run_between_vertices_and_along_the_light():
    assert load_system("two_lens").camera.z_mm == pytest.approx(50 + 2.79 + 400 + 3.58 + 212)
    telescope = load_system("telescope")
    assert [element.z_mm for element in telescope.elements] == [500, 50]
    assert telescope.camera.z_mm == 653


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_files_from_notepad(load, encoding):
    assert load(f"# ±4° and 5 µm\n{TEXT}".replace("\n", "\r\n"), encoding) == load_system("two_lens")


def test_optional_keys(load):
    extra = "reference_pixel = [1000, 1200.5]\nread_noise_electrons = 2\n[stages]\ntilt_noise_deg = 0.01"
    system = load(TEXT + extra)
    assert list(system.camera.axis_xy) == [1200.5, 1000]
    assert system.camera.read_noise_electrons == 2
    assert list(system.move_noise) == [0.005] * 4 + [0.01] * 4


def test_an_aperture_may_clip_a_beam_too_wide_for_the_lenses(load):
    wide = TEXT.replace("4.67", "40").replace("[[element]]", STOP + "[[element]]", 1)
    assert load(wide).elements[0].surfaces[0].diameter_mm == 5


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("radii_mm", "raddi_mm", "element A: raddi_mm is not a known key; did you mean radii_mm"),
        ("tilt_x", "tilt_w", "element A: moves.tilt_w is not a known key"),
        ("[camera]", "[Camera]", "Camera is not a known key; did you mean camera"),
        ("pixel_um = 4.54", "", "camera.pixel_um is missing"),
        ("635", "'635'", "source.wavelength_nm must be a number"),
        ("635", "0.635", "source.wavelength_nm must be a number from 100"),
        ("635", "nan", "source.wavelength_nm"),
        ("635", "9" * 400, "source.wavelength_nm"),
        ("4.67", "true", "source.diameter_mm must be a number"),
        ("4.67", "4,67", "not valid TOML.*line.*diameter_mm = 4,67"),
        ("[source]", "name = 'mine'\n[source]", "name is not a known key; the keys here are source"),
        ("N-BK7", "MIRROR", "element A: glasses .* mirror = true"),
        ("4.67", "[" * 5000, "not valid TOML"),
        ("4.67", "4.67\nobstruction_mm = 5", "source.obstruction_mm"),
        ("gaussian", "bessel", "source.profile"),
        ("25.4", "-25.4", "element A: diameter_mm must be"),
        ("[2.79]", "[-2.79]", "element A: thicknesses_mm"),
        ("[2.79]", "2.79", "element A: thicknesses_mm must be a list"),
        ("[2.79]", "[2.79, 1]", "element A: thicknesses_mm has 2 values but needs 1"),
        ("205.55,", "0,", "element A: radii_mm.*inf"),
        ("N-BK7", "N-BK99", "element A: glasses.*unknown glass N-BK99"),
        ('"B"', '"A"', "element A: name is used twice"),
        ('"B"', '"B.1"', "name must be"),
        ('"B"', '"B"\nfile = "b.zmx"', "element B: radii_mm cannot be given with `file`"),
        ('"B"', '"B"\nmirror = true', "element B: mirror"),
        ('"B"', '"B"\nobstruction_mm = 10', "element B: .*obstruction_mm block the whole beam"),
        ("2200", "2200.5", "camera.shape"),
        ("2200", "2000000", "camera.shape.*16384"),
        ("4.54", "4.54\nreference_pixel = [2500, 100]", "camera.reference_pixel"),
        ("gap_mm = 400", "gap_mm = -1", "element B: gap_mm"),
        ("gap_mm = 400", "gap_mm = 0.2", "element B: gap_mm.*overlaps element A within the range"),
        ("[205.55, -205.55]", "[1.5, -205.55]", "element A: the beam misses a surface"),
        (
            "[205.55, -205.55]\nthicknesses_mm = [2.79]",
            "[20, -20]\nthicknesses_mm = [0.1]",
            "A: thicknesses_mm",
        ),
        ("4.67", "30", "element A: diameter_mm is 25.4, but the beam needs 30"),
        ("gap_mm = 400", "gap_mm = 4000", "element B: diameter_mm is 25.4"),
        ("shift_x = 0.4", "shift_x = 20", "element A: moves.shift_x.*misses element A"),
        ("gap_mm = 212", "gap_mm = 2120", "misses the camera.*camera.gap_mm"),
        ("4.67", "4.67\nfield_deg = [1.5, 0]", "misses"),
        ("[2200, 2750]", "[120, 120]", "moves.shift_x.*misses the camera"),
        ("[camera]", STOP * 19 + "[camera]", "element must be from 1 to 20 tables"),
        ("[camera]", "#" * 100_000, "limit"),
    ],
    ids=lambda value: value[:20],
)
def test_a_fault_gets_one_line_with_the_file_and_field(load, old, new, message):
    assert old in TEXT
    with pytest.raises(AlignError, match=f"mine.toml.*{message}") as refusal:
        load(TEXT.replace(old, new, 1))
    assert "\n" not in str(refusal.value)


def test_a_refusal_carries_its_file_and_key(load):
    with pytest.raises(TableError) as refusal:
        load(TEXT.replace("gap_mm = 400", "gap_mm = -1"))
    error = refusal.value
    assert (error.file.name, error.key) == ("mine.toml", "element B: gap_mm")
    assert str(error) == f"{error.file}: {error.key} {error.reason}"


def test_a_default_may_be_written_out_though_it_is_out_of_range(load):
    written = TEXT.replace("4.67", "4.67\ndistance_mm = inf\nblur_arcsec = 0\nstars = 0")
    assert load(written.replace("2200", "2200.0")).to_json() == load(TEXT).to_json()


def test_importing_the_reader_loads_no_lens_reader_and_no_job():
    program = "import sys, alignlib.formats.system_file; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert not re.findall(r"alignlib\.\w+\.(zemax|glass|job|chart|coupling|field)", loaded)


def test_concave_faces_overlap_at_their_edges(load):
    text = TEXT.replace("-205.55", "60").replace("[102.40", "[-60").replace("gap_mm = 400", "gap_mm = 2")
    with pytest.raises(AlignError, match="overlaps element A; add at least 0.719 mm"):
        load(text)


def test_a_missing_file_lists_the_shipped_names():
    with pytest.raises(AlignError, match="two_lenses.*telescope"):
        load_system("two_lenses")


@pytest.mark.filterwarnings("error")
def test_no_value_crashes_the_reader(load):
    lines, draw = TEXT.splitlines(), random.Random(0)
    keys = ["conics", "aspheres", "mirror", "pivot_mm", "file", "surfaces", "reversed", "obstruction_mm"]
    values = ["0", "-1", "1e6", "inf", "nan", "''", "true", "[]", "[1, 1]", "[[1], {}]", "{}", "2020-01-01"]
    values += ["[{A20 = 1e6}, {}]", "[1e6, -1e6]", "[inf, inf]", "0.001"]
    refused = 0
    for _ in range(400):
        place = draw.choice([n for n, line in enumerate(lines) if "=" in line])
        key = draw.choice([lines[place].split()[0], f"{lines[place]}\n{draw.choice(keys)}"])
        try:
            load("\n".join([*lines[:place], f"{key} = {draw.choice(values)}", *lines[place + 1 :]]))
        except AlignError:
            refused += 1
    assert 0 < refused < 400


def test_a_tolerance_holds_for_a_kind_unless_an_axis_has_its_own(load):
    system = load(TEXT + '[tolerance]\nshift_mm = 0.05\nA.shift_y = 0.01\n"B.tilt_x" = 0.1')
    assert list(system.axis_tolerances) == [0.05, 0.01, 0.05, 0.05, 0.8, 0.8, 0.1, 0.8]
    by_wavefront = load(TEXT + 'reference_pixel = "Unknown"\n[tolerance]\nwavefront_waves = 0.02')
    assert (by_wavefront.tolerance_waves, by_wavefront.camera.reference) == (0.02, "unknown")
    assert all(System.from_json(each.to_json()) == each for each in (system, by_wavefront))


@pytest.mark.parametrize(
    "line", ["A.shift_z = 1", "C.shift_x = 1", "shift_mm = 0", 'tilt_deg = "1"', "A = 1"]
)
def test_a_bad_tolerance_is_refused(load, line):
    with pytest.raises(AlignError, match="tolerance"):
        load(f"{TEXT}[tolerance]\n{line}")
