"""Rays against an independent tracer's, which the scripts in optiland/ stored."""

import json
from pathlib import Path

import numpy as np
import pytest

from alignlib import load_system
from alignlib.optics.trace import trace

FOLDER = Path(__file__).with_name("optiland")


@pytest.mark.parametrize("name", ["two_lens", "refractive", "reflective", "folded"])
def test_rays_agree_to_a_picometer(name):
    stored = json.loads((FOLDER / ("folded_rays.json" if name == "folded" else "rays.json")).read_text())[
        name
    ]
    system = load_system(name if name == "two_lens" else FOLDER / f"{name}.toml")
    states = np.array([[state[axis] for axis in system.axes] for state in stored["states"]])
    rays = trace(system, states, np.array(stored["pupil"]))
    path = rays.path_mm - rays.path_mm[:, :1]
    ours = np.concatenate([rays.position, rays.direction, path[:, None]], axis=1)
    np.testing.assert_allclose(ours, stored["x, y, L, M, N, path"], rtol=0, atol=1e-9, equal_nan=False)
