"""The hold's guard against an offset that its linear model may not cover."""

from dataclasses import replace

import alignlib
from alignlib.control.holding import TOO_FAR


def test_a_hold_does_not_correct_an_offset_of_over_a_half_range():
    walk = alignlib.load_system("beam_walk")
    walk = walk.with_cameras(*(replace(each, pixel_um=55.2, shape=(240, 240)) for each in walk.cameras))
    bench = alignlib.VirtualBench(walk, "rough", 1)
    calibration = alignlib.align(bench, walk)
    bench.state[2] += 1.2 * walk.half_ranges[2]
    run = alignlib.hold(bench, walk, calibration, frames=6)
    assert run.attrs["status"] == "alignment due" and set(run["rejected"].values) == {TOO_FAR}
    assert not run["move"].any()
