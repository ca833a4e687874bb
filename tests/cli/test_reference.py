import csv
import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
import tifffile

from alignlib.cli.main import main
from alignlib.formats.frame_file import read_frame
from alignlib.formats.system_file import read_system, system_path

SHAPE = (440, 550)
SAMPLES = Path(__file__).parents[3] / "shared" / "samples" / "frames"


def bare_beam(center, sigma=50, peak=2500, seed=0, shape=SHAPE):
    """12 bits, with 2% of ripple and of fringes, a sloping background, noise and hot pixels."""
    rng = np.random.default_rng(seed)
    y, x = np.ogrid[: shape[0], : shape[1]]
    waves = zip(rng.normal(0, 2 / sigma, (8, 2)), rng.uniform(0, 7, 8), strict=True)
    ripple = sum(np.cos(k[0] * y + k[1] * x + phase) for k, phase in waves) / 2
    light = peak * np.exp(-((y - center[0]) ** 2 + (x - center[1]) ** 2) / (2 * sigma**2))
    light = light * (1 + 0.02 * ripple) * (1 + 0.02 * np.cos(x / 5 + y / 9)) + 30 * x / shape[1]
    frame = rng.normal(100 + light, np.sqrt(9 + light / 2))
    frame.flat[rng.integers(frame.size, size=30)] = 4095
    return frame.round().clip(0, 4095).astype(np.uint16)


def pasted(text):
    return tomllib.loads(text.splitlines()[-1])["reference_pixel"]


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def command(*frames, line="", options=(), shape=SHAPE):
        system = system_path("two_lens").read_text().replace("[2200, 2750]", f"{list(shape)}\n{line}")
        Path("system.toml").write_text(system := system.replace('reference_pixel = "center"', ""))
        names = [f"{index}.tif" for index in range(len(frames))]
        for name, frame in zip(names, frames, strict=True):
            tifffile.imwrite(name, frame)
        status = main(["reference", "system.toml", *names, *options])
        assert Path("system.toml").read_text() == system
        return status, "".join(capsys.readouterr())

    return command


@pytest.mark.parametrize(("sigma", "tolerance"), [(2.5, 0.2), (15, 0.5), (70, 2)])
def test_the_line_to_paste_holds_the_beams_center(command, sigma, tolerance):
    status, text = command(bare_beam((180.3, 330.6), sigma))
    assert status == 0 and "Warning" not in text
    assert pasted(text) == pytest.approx([180.3, 330.6], abs=tolerance)
    command(bare_beam((180, 330)), line=text.splitlines()[-1])
    assert read_system(Path("system.toml")).camera.axis_xy.tolist() == pasted(text)[::-1]


@pytest.mark.parametrize("value", [None, '"unknown"', "[183.5, 326.5]"])
def test_distances_from_the_middle_and_from_the_files_value(command, value):
    line = f"reference_pixel = {value}" if value else ""
    status, text = command(bare_beam((189.5, 314.5), 3), line=line)
    assert status == 0 and "(0.227 mm) from the sensor's middle: -30.0 rows, +40.0 columns" in text
    assert ("file's reference_pixel: +6.0 rows, -12.0 columns" in text) == ("[" in line)


def test_several_frames_give_their_mean_and_scatter(command):
    _, text = command(*(bare_beam((200 + step, 300), 20) for step in (-1, 0, 1)))
    assert re.search(r"3 frames scatter by (1\.0|0\.9)\d rows and 0\.0\d columns", text)
    assert pasted(text) == pytest.approx([200, 300], abs=0.5) and "Warning" not in text
    assert "the beam moved" in command(bare_beam((200, 300)), bare_beam((200, 340)))[1]


@pytest.mark.parametrize(
    ("center", "peak", "warning"), [((200, 300), 9000, "saturated"), ((55, 300), 2500, "edge cuts")]
)
def test_a_doubtful_beam_is_measured_with_a_warning(command, center, peak, warning):
    status, text = command(bare_beam(center, peak=peak))
    assert status == 0 and text.count("Warning") == 1 and warning in text
    assert pasted(text) == pytest.approx(center, abs=2)


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (bare_beam((200, 300), peak=0), "1.tif: no spot stands out"),
        (np.full(SHAPE, 4095, np.uint16), "1.tif: no spot: the frame is saturated"),
        (bare_beam((-20, 300)), "1.tif: the beam's center is off the sensor"),
        (bare_beam((200, 300))[::2, ::2], "1.tif has shape (220, 275), but the system's is (440, 550); save"),
        (bare_beam((200, 300)).T, "looks transposed, so give --bench a file with camera.transpose = true"),
    ],
)
def test_an_unfit_frame_is_named_in_one_line(command, frame, message):
    status, text = command(bare_beam((200, 300)), frame)
    assert status == 1 and message in text and text.count("\n") == 1


def test_a_bench_file_turns_the_frames_and_opens_no_device(command):
    saved, options = bare_beam((120, 400), 20)[::-1].T, ("--bench", "bench.toml")
    camera = '[camera]\ndriver = "bluesky"\ndevice = "absent"\ntranspose = true\n'
    Path("bench.toml").write_text(camera + "flip_y = true")
    assert pasted(command(saved, options=options)[1]) == pytest.approx([120, 400], abs=0.5)
    Path("bench.toml").write_text(camera + "flipy = true")
    assert "did you mean flip_y" in command(saved, options=options)[1]


@pytest.mark.skipif(not SAMPLES.exists(), reason="the sample frames are not part of the project")
def test_real_beams(command):
    for row in csv.DictReader((SAMPLES / "expected.tsv").read_text().splitlines(), delimiter="\t"):
        frame = read_frame(SAMPLES / row["file"])
        _, text = command(frame, shape=frame.shape)
        assert pasted(text) == pytest.approx([float(row["y"]), float(row["x"])], abs=5)
        assert ("saturated" in text) == ("saturat" in row["what is in it"])
