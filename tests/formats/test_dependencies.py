"""What old releases get wrong. These run in `make oldest-check` too, and so test the lower bounds."""

import sys
import tomllib
from pathlib import Path

import pytest
import threadpoolctl
from packaging.requirements import Requirement

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize(
    ("name", "version"),
    [("tifffile", "2023.4.12"), ("h5py", "3.9"), ("threadpoolctl", "2.2"), ("pydantic", "1.10")],
)
def test_a_release_that_is_known_to_fail_is_ruled_out(name, version):
    wanted = map(Requirement, tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"])
    assert any(each.name == name and version not in each.specifier for each in wanted)


@pytest.mark.skipif(sys.platform == "darwin", reason="NumPy may use Apple's BLAS, which has no thread pool")
def test_the_threads_of_blas_can_be_limited():
    assert any(pool["user_api"] == "blas" for pool in threadpoolctl.threadpool_info())
