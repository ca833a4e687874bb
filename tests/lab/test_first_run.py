import re
from collections import deque

import numpy as np
import pytest

from alignlib import VirtualBench, Watch, align_logged
from alignlib.lab.first_run import check_bench
from alignlib.lab.logged_run import EndedAsAsked

NOISE = np.random.default_rng(0).integers(100, 104, (2200, 2750), np.uint16)


class Miswired:
    """A rough bench whose moves pass through a matrix, and whose frames through a function."""

    def __init__(self, system, wiring=None, spoil=lambda frame: frame, flaws="rough"):
        self.optics, self.spoil = VirtualBench(system, flaws, seed=7), spoil
        self.wiring = np.eye(8) if wiring is None else wiring
        self.travel = np.zeros(8)

    def move(self, delta):
        self.travel += delta
        self.optics.move(self.wiring @ delta)

    def capture(self):
        return self.spoil(self.optics.capture())


def test_a_sound_bench_passes_and_is_left_where_it_was(model):
    report = check_bench(bench := Miswired(model.system, flaws="harsh"), model)
    assert not report.faults and not any("shift" in doubt for doubt in report.untold)
    np.testing.assert_allclose(bench.travel, 0, atol=1e-12)


def test_signs_scales_and_a_stuck_stage_are_each_named(model):
    report = check_bench(Miswired(model.system, np.diag([-1, 0.6, 1, 0, -1, 1, 1, 2])), model)
    wanted = [
        "A.shift_x moves the wrong way: change its sign.$",
        r"A.shift_y moves about 0\.(5[5-9]|6[0-5]?) times",
        "B.shift_y changes nothing",
        "A.tilt_x moves the wrong way",
        r"B.tilt_y moves (about (1\.[6-9]|2|2\.[1-3]) times|further)",
    ]
    assert len(report.faults) == len(wanted)
    assert all(re.match(*pair) for pair in zip(wanted, report.faults, strict=True)), report


def test_swapped_axes_are_named(model):
    report = check_bench(Miswired(model.system, np.eye(8)[[2, 1, 0, 3, 5, 4, 6, 7]]), model)
    pairs = [re.match(r"(\S+) acts like (\S+):", fault).groups() for fault in report.faults]
    swaps = {("A.shift_x", "B.shift_x"), ("A.tilt_x", "A.tilt_y")}
    assert set(pairs) == swaps | {pair[::-1] for pair in swaps}


def test_a_flipped_camera_is_one_fault_with_its_mend(model):
    (fault,) = check_bench(Miswired(model.system, spoil=np.flipud), model).faults
    assert "transpose = false, flip_x = false, flip_y = true" in fault


def lagging(frames):
    return lambda frame: (frames.append(frame), frames[0])[1]


def frozen(first):
    return lambda frame: first.setdefault("frame", frame)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda frame: np.minimum(frame, 16383), "saturated at the start: shorten the exposure"),
        (lambda frame: frame // 4000 + NOISE, "times the noise: lengthen the exposure"),
        (lambda frame: NOISE, "no spot at the start"),
        (lagging(deque(maxlen=2)), "shows an earlier position: raise camera.discard_frames"),
        (frozen({}), "repeats one frame"),
    ],
    ids=["bright", "faint", "dark", "lagging", "frozen"],
)
def test_unfit_frames_are_named_and_leave_the_axes_untold(model, spoil, message):
    report = check_bench(Miswired(model.system, spoil=spoil), model)
    assert len(report.faults) == 1 and message in report.faults[0]
    assert "Could not tell the signs" in str(report)


def test_it_admits_what_a_small_swing_cannot_show(model, tmp_path):
    checks, limits = [], np.outer([-1, 1], [1, 1, 1, 1, 5, 5, 5, 0.05])
    watch = Watch(on_check=checks.append, only_checks=True)
    with pytest.raises(EndedAsAsked):
        align_logged(Miswired(model.system), model, tmp_path, check=True, watch=watch, limits=limits)
    (report,) = checks
    assert not report.faults and "the sign or the scale of B.tilt_y" in report.untold
