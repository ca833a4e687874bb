from pathlib import Path

import h5py
import pytest

import alignlib
from alignlib.paper.model import FORMAT_VERSION

STORED = Path(__file__).parents[1] / "stored"


def test_a_model_of_format_5_keeps_its_choices_and_its_numbers():
    model, earlier = (alignlib.load_model(STORED / f"model_{version}.nc") for version in (5, 4))
    assert (model.modes.shape, model.degree, model.q_scale, model.r_scale) == ((8, 40, 40), 3, 4, 9)
    assert (model.system, model.framing) == (earlier.system, earlier.framing)
    patch = alignlib.load_run(STORED / "run").steps[1].patch
    assert model.measure_patch(patch) == pytest.approx(MEASURED, rel=1e-2)
    assert model.predict([0.1, -0.1, 1, 2])[0] == pytest.approx(PREDICTED, abs=1e-5)


def test_the_present_format_has_a_stored_file():
    with h5py.File(STORED / f"model_{FORMAT_VERSION}.nc") as file:
        assert file.attrs["format_version"] == FORMAT_VERSION and "response" not in file
