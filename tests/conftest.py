from pathlib import Path

import pytest

import alignlib


@pytest.fixture(scope="session", autouse=True)
def _private_cache(tmp_path_factory):
    """Keep finished chunks out of the user's home folder."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("ALIGNLIB_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="session")
def system():
    return alignlib.load_system("two_lens")


@pytest.fixture(scope="session")
def model():
    return alignlib.load_model(Path(__file__).parents[1] / "data" / "model.nc")
