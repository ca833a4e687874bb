import re
import sys

import numpy as np
import pytest
from simulated_lab import PLAIN_CAMERA, plain_devices

from alignlib import AlignError, open_bench

THORLABS = {"driver": "thorlabs", "device": None, "port": "no-such-port"}


@pytest.fixture
def write(lab, tmp_path):
    def write(changes=None, camera=None, **top):
        return lab.write_bench(tmp_path, plain_devices(lab)[1], PLAIN_CAMERA | (camera or {}), changes, **top)

    return write


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"changes": {0: {"scale_per_mm": None}}}, "axis A.shift_x: scale_per_mm is missing"),
        ({"changes": {0: {"scale_per_mm": 0}}}, "axis A.shift_x: scale_per_mm must be"),
        ({"changes": {1: {"sign": None}}}, "axis A.shift_y: sign is missing"),
        ({"changes": {1: {"sign": 2}}}, "axis A.shift_y: sign must be 1 or -1"),
        ({"changes": {2: {"limits": None}}}, "axis B.shift_x: limits is missing"),
        (
            {"changes": {2: {"limits": [0, 25]}}},
            "axis B.shift_x: limits must be one negative and one positive",
        ),
        ({"changes": {4: {"lever_arm_mm": None}}}, "axis A.tilt_x: lever_arm_mm is missing"),
        ({"changes": {0: {"lever_arm_mm": 37.7}}}, "axis A.shift_x: lever_arm_mm does not belong"),
        ({"changes": {4: {"scale_per_degree": 1}}}, "axis A.tilt_x: scale_per_mm is for a linear actuator"),
        (
            {"changes": {3: {"max_stp": 1}}},
            "axis B.shift_y: max_stp is not a known key; did you mean max_step",
        ),
        (
            {
                "changes": {
                    4: {
                        "scale_per_degree": 1,
                        "scale_per_mm": None,
                        "lever_arm_mm": None,
                        "travel_mm": [0, 9],
                    }
                }
            },
            "axis A.tilt_x: travel_mm is for a linear actuator",
        ),
        ({"changes": {3: {"name": "C.shift_y"}}}, "axis C.shift_y: name must be one of"),
        ({"changes": {3: {"name": "A.shift_y"}}}, "axis A.shift_y: name repeats A.shift_y"),
        ({"changes": {3: {"driver": "newport"}}}, 'axis B.shift_y: driver must be one of "thorlabs"'),
        ({"changes": {3: {"device": "m0"}}}, "axis B.shift_y: device is also that of A.shift_x"),
        ({"changes": {3: {"device": "m9"}}}, "axis B.shift_y: device 'm9' was not handed in"),
        ({"changes": {0: THORLABS, 1: THORLABS}}, "axis A.shift_y: port is also that of A.shift_x"),
        ({"changes": {0: THORLABS}, "settle_s": -1}, "settle_s must be"),  # before connecting
        ({"changes": {0: {"driver": "micromanager"}}}, "axis A.shift_x: micromanager.config is missing"),
        ({"camera": {"flip_x": "yes"}}, "camera.flip_x must be true or false"),
        ({"camera": {"exposure_ms": 5}}, "camera.exposure_signal is missing"),
        ({"camera": {"dark_frame": "none.tif"}}, "camera.dark_frame cannot be used"),
        ({"camera": {"device": "m0"}}, "cannot connect to camera: a PlainMotor has no synchronous trigger"),
        ({"camera": {"driver": "alpaca", "device": None, "exposure_ms": 1}}, "camera.address is missing"),
        ({"on_limit": "ignore"}, "on_limit must be"),
    ],
)
def test_a_mistake_is_named_with_its_file_and_field(lab, write, fault, message):
    path = write(**fault)
    with pytest.raises(AlignError, match=re.escape(f"{path}: {message}")):
        open_bench(path, lab.system, plain_devices(lab)[0])


def test_an_axis_left_out_is_refused(lab, write):
    path = write()
    path.write_text(path.read_text().rpartition("[[axis]]")[0])
    with pytest.raises(AlignError, match="lacks B.tilt_y"):
        open_bench(path, lab.system, plain_devices(lab)[0])


def test_a_missing_extra_is_named(lab, write, monkeypatch):
    monkeypatch.setitem(sys.modules, "thorlabs_apt_protocol", None)
    with pytest.raises(AlignError, match="needs the 'thorlabs' extra"):
        open_bench(write({0: THORLABS}), lab.system, plain_devices(lab)[0])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_scales_survive_notepad_and_any_order_of_axes(lab, write, encoding):
    goniometer = {"scale_per_degree": 3, "scale_per_mm": None, "lever_arm_mm": None, "driver": "Bluesky"}
    path = write({0: {"scale_per_mm": 1000}, 7: goniometer})
    top, *axes = path.read_text().split("[[axis]]")
    path.write_text("# 25 µm\n" + "[[axis]]".join([top, *axes[::-1]]), encoding, newline="\r\n")
    with open_bench(path, lab.system, plain_devices(lab)[0]) as bench:
        scales = [axis.scale for axis in bench.axes]
    np.testing.assert_allclose(scales, [1000, -1, -1, 1, -0.658, -0.658, 0.658, -3], rtol=1e-4)
