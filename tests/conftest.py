import json
import signal
from pathlib import Path

import pytest
from threadpoolctl import threadpool_limits

import alignlib


@pytest.fixture(scope="session", autouse=True)
def _private_cache(tmp_path_factory):
    """Keep finished chunks out of the user's home folder."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("ALIGNLIB_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="session", autouse=True)
def _one_thread():
    """The matrices are small, and more threads only slow them."""
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session", autouse=True)
def _interruptible():
    """A shell's background job ignores Ctrl-C, which some tests send."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def system():
    return alignlib.load_system("two_lens")


@pytest.fixture(scope="session")
def model():
    return alignlib.load_model(Path(__file__).parents[1] / "data" / "model.nc")


def as_toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {as_toml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(as_toml, value))}]"
    return json.dumps(value) if isinstance(value, str | bool) else str(value)


@pytest.fixture
def build(tmp_path):
    """Loads a system file of a source, elements, and a camera's gap or a dict of gaps by name."""

    def build(source, elements, gap_mm, pixel_um=6.9, **tables):
        camera = {"gap_mm": gap_mm, "pixel_um": pixel_um, "shape": [1000, 1200]}
        if isinstance(gap_mm, dict):
            camera = [camera | {"name": name, "gap_mm": gap} for name, gap in gap_mm.items()]
        tables |= {"source": source, "element": elements, "camera": camera}
        path = tmp_path / "built.toml"
        path.write_text("".join(f"{key} = {as_toml(value)}\n" for key, value in tables.items()))
        return alignlib.load_system(path)

    return build
