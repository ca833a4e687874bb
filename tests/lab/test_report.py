import json
import re
import shutil
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from simulated_lab import Lab, plain_devices

import alignlib
from alignlib.optics.flaws import flaw_vector
from alignlib.sensors import patch_of, sensor_of

STORED = Path(__file__).parents[1] / "stored"
HOSTILE = "<script>alert('$x_')</script><img src=x>"


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_a_real_run_writes_a_whole_page_in_which_names_stay_text(tmp_path):
    system = replace(alignlib.load_system(STORED / "system.toml"), name=HOSTILE)
    devices = plain_devices(Lab(system, alignlib.VirtualBench(system)))[0]
    with alignlib.open_bench(STORED / "bench.toml", system, devices) as bench:
        run = alignlib.align_logged(bench, system, tmp_path, max_frames=4)
    page = Page((tmp_path / "report.html").read_text("utf-8"))
    assert len(page.links) == 4 and all(link.startswith("data:image/png;base64,") for link in page.links)
    assert "script" not in page.tags and f"{HOSTILE}: {run.attrs['status']}" in page.text
    assert run.attrs["message"] in page.text and "A.tilt_y" in page.text and "simulated" not in page.text


@pytest.mark.parametrize("name", ["run", "run_2", "run_3"])
def test_a_stored_run_that_was_stopped_has_a_report(name, tmp_path):
    log = shutil.copytree(STORED / name, tmp_path / name) / "log.jsonl"
    lines = log.read_text().splitlines()
    position = json.loads(lines[0])["position"]
    log.write_text(
        "\n".join([*lines[:-4], json.dumps({"event": "stopped", "message": HOSTILE, "position": position})])
    )
    page = Page(alignlib.load_run(log).report().read_text("utf-8"))
    assert HOSTILE in page.text and "script" not in page.tags and len(page.links) == 4
    assert ("A simulated run" in page.text) == (name != "run")


def test_the_fitted_frame_matches_at_the_true_state_and_not_at_another(system):
    bench = alignlib.VirtualBench(system, "none", start=0.7 * system.half_ranges)
    patch, misses = patch_of(system, bench.capture()), []
    for state in bench.state, 0 * bench.state:
        measured, fitted = sensor_of(system).picture(system, patch, state, flaw_vector(system, {}))
        misses.append(np.std(measured.counts - fitted) / fitted.max())
    assert misses[0] < 0.004 < misses[1] / 2


def test_in_jupyter_one_view_follows_the_run(tmp_path, monkeypatch):
    shown = []

    class Handle:
        def __init__(self, view, display_id):
            shown.append(("new", view.data))

        def update(self, view):
            shown.append(("update", view.data))

    monkeypatch.setattr("IPython.display.display", Handle)
    monkeypatch.setattr("alignlib.lab.logged_run.is_live_notebook", lambda: True)
    system = alignlib.load_system(STORED / "system.toml")
    alignlib.align_logged(alignlib.VirtualBench(system), system, tmp_path, max_frames=2)
    assert [kind for kind, _ in shown] == ["new", "update", "update"]
    assert [re.search("<h1>system: (.*)</h1>", text)[1] for _, text in shown] == [
        *["running"] * 2,
        "out of frames",
    ]
