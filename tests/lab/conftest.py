from dataclasses import replace
from pathlib import Path

import pytest
from simulated_lab import Lab

from alignlib.lab import motion


@pytest.fixture
def lab(system):
    """Motors without optics. Each frame is small, and filled with its own number."""
    return Lab(replace(system, camera=replace(system.camera, shape=(16, 20))))


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(motion, "STALL_S", 0.2)
    monkeypatch.setattr(motion, "STOP_S", 0.3)


@pytest.fixture(autouse=True)
def no_proxy_for_loopback(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")


@pytest.fixture(autouse=True)
def no_automatic_report(request, monkeypatch):
    """A real run writes one by itself, which takes seconds. The tests of the reports keep that."""
    if request.module.__name__ != "test_report":
        monkeypatch.setattr("alignlib.lab.logged_run._keep_report", lambda *_: None)


@pytest.fixture(scope="session")
def model_path():
    return Path(__file__).parents[2] / "data" / "model.nc"
