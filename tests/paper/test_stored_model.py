from pathlib import Path

import h5py
import pytest

import alignlib
from alignlib.paper.model import Model

STORED = Path(__file__).parents[1] / "stored"
MEASURED = [0.43595, 0.97356, 1.82254, -0.20341, 0.88708, 2.44845, 3.13543, 0.12892, 0.12851]
PREDICTED = [-0.3314, -0.45823, 1.82683, -0.82827, -0.42758, -1.32413, -0.51016, 0.04927, -0.07818]


def test_a_model_of_format_5_keeps_its_choices_and_its_numbers():
    model, earlier = (alignlib.load_model(STORED / f"model_{version}.nc") for version in (5, 4))
    assert (model.modes.shape, model.degree, model.q_scale, model.r_scale) == ((8, 40, 40), 3, 4, 9)
    assert (model.system.axes, model.framing) == (earlier.system.axes, earlier.framing)
    patch = alignlib.load_run(STORED / "run").steps[1].patch
    assert model.measure_patch(patch) == pytest.approx(MEASURED, rel=1e-2)
    assert model.predict([0.1, -0.1, 1, 2])[0] == pytest.approx(PREDICTED, abs=1e-5)


def test_the_present_format_has_a_stored_file():
    _, version = Model.file_format
    with h5py.File(STORED / f"model_{version}.nc") as file:
        assert file.attrs["format_version"] == version and "response" not in file
