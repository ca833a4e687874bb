"""Micro-Manager's own compiled demo devices."""

import os

import numpy as np
import pytest
from simulated_lab import as_toml, plain_devices

from alignlib import AlignError, open_bench

pymmcore = pytest.importorskip("pymmcore")
adapters = pytest.importorskip("mm_test_adapters")

CONFIG = """Device,Hub,DemoCamera,DHub
Device,Cam,DemoCamera,DCam
Device,XY,DemoCamera,DXYStage
Device,Z,DemoCamera,DStage
Property,Core,Initialize,1
Property,Cam,OnCameraCCDXSize,20
Property,Cam,OnCameraCCDYSize,16
Property,Cam,Mode,Noise
"""
MOVE = np.array([0.3, -0.2, 0.1, 0, 0, 0, 0, 0])


@pytest.fixture
def path(lab, tmp_path):
    (tmp_path / "demo.cfg").write_text(CONFIG)
    keys = [{"device": "XY", "coordinate": "x"}, {"device": "XY", "coordinate": "y"}, {"device": "Z"}]
    changes = {i: each | {"driver": "micromanager", "scale_per_mm": 1000} for i, each in enumerate(keys)}
    camera = {"driver": "micromanager", "device": "Cam", "exposure_ms": 3}
    path = lab.write_bench(tmp_path, plain_devices(lab)[1], camera, changes)
    folder = {"config": "demo.cfg", "adapters": adapters.device_adapter_path()}
    path.write_text(f"{path.read_text()}[micromanager]\n{as_toml(folder)}")
    return path


def test_a_configuration_file_gives_moves_and_new_frames(lab, path):
    with open_bench(path, lab.system, plain_devices(lab)[0]) as bench:
        assert bench.move(MOVE) == pytest.approx(MOVE, abs=1e-4)
        first, second = bench.capture(), bench.capture()
    assert first.shape == (16, 20) and not np.array_equal(first, second)


def test_the_adapters_folder_joins_the_path_once(lab, path, monkeypatch):
    monkeypatch.setenv("PATH", "elsewhere")
    for _ in range(2):
        open_bench(path, lab.system, plain_devices(lab)[0]).close()
    assert os.environ["PATH"].split(os.pathsep) == [
        os.path.realpath(adapters.device_adapter_path()),
        "elsewhere",
    ]


@pytest.mark.parametrize(("pixels", "kind"), [("32bitRGB", "u1"), ("64bitRGB", "u2"), ("32bit", "u4")])
def test_packed_color_is_unpacked(lab, path, pixels, kind):
    config = CONFIG.replace("Mode,Noise", f"PixelType,{pixels}")
    path.with_name("demo.cfg").write_text(config)
    with open_bench(path, lab.system, plain_devices(lab)[0]) as bench:
        frame = bench.capture()
    assert frame.shape == (16, 20) and frame.dtype == kind and np.ptp(frame) > 0


def test_an_exposure_is_kept_within_the_adapters_limits(lab, path):
    with open_bench(path, lab.system, plain_devices(lab)[0]) as bench:
        for asked, taken in [(0.02, 0.02), (500, 10)]:
            bench.cameras[""].set_exposure(asked)
            assert bench.cameras[""].exposure_s == taken


def test_the_users_own_core_is_driven_in_microns_and_left_loaded(lab, path):
    core = pymmcore.CMMCore()
    core.setDeviceAdapterSearchPaths([adapters.device_adapter_path()])
    core.loadSystemConfiguration(str(path.with_name("demo.cfg")))
    core.setTimeoutMs(1)  # the core's own wait is too short for a slow stage, so it must go unused
    with open_bench(path, lab.system, plain_devices(lab)[0] | {"core": core}) as bench:
        bench.move(MOVE)
        with pytest.raises(AlignError, match="NaN"):
            bench.move(MOVE * np.nan)
        core.startContinuousSequenceAcquisition(0)
        with pytest.raises(AlignError, match="live mode"):
            bench.capture()
        core.stopSequenceAcquisition()
    assert [*core.getXYPosition("XY"), core.getPosition("Z")] == pytest.approx([300, 200, -100], abs=0.1)
    assert core.getExposure() == 3
