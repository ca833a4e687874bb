import json
import re
import shutil
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from bench_trials.faults import BrokenBench
from simulated_lab import Lab, plain_devices

import alignlib
from alignlib.cli.main import main
from alignlib.lab.run_log import RunLog
from alignlib.method import Status, Verdict
from alignlib.optics.flaws import flaw_vector
from alignlib.report.figures import shown_frames
from alignlib.report.messages import sentence, verdict_attributes
from alignlib.report.outcome import Outcome
from alignlib.report.page import write_report
from alignlib.report.text import render
from alignlib.result import verdict_of
from alignlib.sensing.patch import patch_of
from alignlib.sensors import sensor_of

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
    assert page.links and all(link.startswith("data:image/png;base64,") for link in page.links)
    assert "script" not in page.tags and f"{HOSTILE}: {run.attrs['status']}" in page.text
    assert (
        sentence(verdict_of(run).findings[0]) in page.text
        and "A.tilt_y" in page.text
        and "simulated" not in page.text
    )


@pytest.mark.parametrize("name", ["run", "run_2", "run_3"])
def test_a_stored_run_that_was_stopped_has_a_report(name, tmp_path):
    log = shutil.copytree(STORED / name, tmp_path / name) / "log.jsonl"
    lines = log.read_text().splitlines()
    position = json.loads(lines[0])["position"]
    log.write_text(
        "\n".join([*lines[:-4], json.dumps({"event": "stopped", "message": HOSTILE, "position": position})])
    )
    page = Page(alignlib.load_run(log).report().read_text("utf-8"))
    assert HOSTILE in page.text and "script" not in page.tags and page.links
    assert ("A simulated run" in page.text) == (name != "run")


def test_the_fitted_frame_matches_at_the_true_state_and_not_at_another(system):
    bench = alignlib.VirtualBench(system, "none", start=0.7 * system.half_ranges)
    patch, misses = patch_of(system, bench.capture()), []
    for state in bench.state, 0 * bench.state:
        measured, fitted = sensor_of(system).picture(patch, state, flaw_vector(system, {}))
        misses.append(np.std(measured.counts - fitted) / fitted.max())
    assert misses[0] < 0.004 < misses[1] / 2


@pytest.fixture(scope="module")
def short(system):
    """A simulated run that had only one frame."""
    steps = []
    run = alignlib.align(alignlib.VirtualBench(system), system, max_frames=1, on_step=steps.append)
    return Outcome.of(system, run, steps)


def as_text(outcome):
    return render("summary.txt", outcome=outcome)


@pytest.fixture
def no_pictures(monkeypatch):
    """Drawing takes seconds a page, and a test of the words needs none of it."""
    nothing = dict.fromkeys(["fits", "field", "spots", "estimates", "layout"], "")
    monkeypatch.setattr("alignlib.report.figures.pictures", lambda outcome: nothing)


def page_of(outcome, folder):
    write_report(folder / "page.html", outcome)
    return (folder / "page.html").read_text("utf-8")


def test_an_unaligned_run_gets_its_move_and_its_marks_before_its_error_bars(short, tmp_path):
    state, move = np.array([0, 0, 0.3, 0.07, 0, -3, 0.7, 0]), np.arange(1.0, 9)
    found = short.found.assign(end_estimate=("axis", state), remaining_move=("axis", move))
    outcome = replace(short, found=found)
    assert outcome.out_of_tolerance == ["B.shift_x", "A.tilt_y"]
    assert re.findall(r"(\S+) \(\w+\) +\+(\d).*<- out of", as_text(outcome)) == [
        ("B.shift_x", "3"),
        ("A.tilt_y", "6"),
    ]
    html = page_of(outcome, tmp_path)
    assert re.search("reached max_frames.*What to move.*move by.*How sure.*estimate after", html, re.DOTALL)
    assert html.count('<tr class="marked">') == 2 and html.count("<table>") == html.count("<caption>")
    assert "<code>alignlib reference</code>" in html and "`" not in html
    # A method that gives no move of its own is taken at its estimate.
    np.testing.assert_array_equal(replace(outcome, found=found.drop_vars("remaining_move")).move, -state)


def test_confidence_is_stated_once(short):
    aligned = replace(short, verdict=Verdict(Status.ALIGNED, "It is so, with 95% confidence."))
    assert as_text(short).count("%") == as_text(aligned).count("%") == 1
    assert "move by" not in as_text(aligned) and "out of tolerance" not in as_text(aligned)


@pytest.mark.usefixtures("no_pictures")
def test_a_messages_code_stays_text(short, tmp_path):
    parts = ["It is 0.5 mm, e.g. here.", f"lens.x needs `a. {HOSTILE}`.", "No stop, and a stray `"]
    html = page_of(replace(short, verdict=Verdict("my own").plus(*parts)), tmp_path)
    assert "<li>lens.x needs <code>a. &lt;script&gt;" in html and "script" not in Page(html).tags


def test_an_undetermined_run_lists_what_is_open_and_gives_no_empty_move(short):
    verdict = Status.UNDETERMINED.because("untold", untold=[{"A.shift_x": 1.0}] * 7)
    text = as_text(
        replace(short, verdict=verdict, found=short.found.assign(remaining_move=("axis", [0] * 8)))
    )
    assert text.count("\n  +1 mm A.shift_x") == 6 and "No correction" in text and "move by" not in text


def test_a_fault_comes_with_no_estimate(system, tmp_path, capsys):
    bench = BrokenBench(alignlib.VirtualBench(system), "stuck axis")
    assert alignlib.align_logged(bench, system, tmp_path).attrs["status"] == "stuck axis A.shift_x"
    for use in "--inspect", "--replay":
        assert main(["align", use, str(tmp_path), "--report", str(tmp_path / "page.html")]) == 0
        printed, page = capsys.readouterr().out, Page((tmp_path / "page.html").read_text("utf-8"))
        assert "No correction" in printed and not re.search("±|sigma|move by|%", printed)
        assert "No correction" in page.text and "table" not in page.tags and "Each axis" not in page.text


def test_a_fault_that_only_a_replay_finds_withholds_the_estimate_too(short):
    replayed = short.found.assign_attrs(verdict_attributes(Status.MODEL_MISMATCH.because("mismatch")))
    text = as_text(replace(short, found=replayed))
    assert "with the status model mismatch" in text and "±" not in text


def test_frames_that_were_not_used_are_counted_and_shown_first(short, tmp_path):
    unused = ["", "crowded", "crowded", "crowded", "blank", "unlike the model", ""]
    steps = [replace(short.steps[0], patches=(None,)) if why == "blank" else short.steps[0] for why in unused]
    verdict = Verdict(Status.MODEL_MISMATCH, "The frames are unlike the model.")
    outcome = Outcome(short.system, steps, verdict, xr.Dataset({"unused": ("frame", unused)}))
    assert shown_frames(outcome) == [1, 2, 5, 6]
    for text in as_text(outcome), page_of(outcome, tmp_path):
        assert "7 frames read, 2 used." in text and "Frames 2, 3, 4 were not used: crowded." in text
    assert "<figcaption>Frame 6 was not used: unlike the model." in text


@pytest.mark.usefixtures("no_pictures")
def test_the_title_tells_two_runs_of_one_system_apart(short, tmp_path):
    pages = []
    for second in "12":
        log = RunLog(tmp_path / second)
        log.begin(short.system, {"method": "ukf"}, simulated=True, time=f"2030-01-01T09:00:0{second}")
        pages.append(page_of(replace(short, origin=[log.origin()]), tmp_path))
    assert len({re.search("<title>two_lens: out of frames.*</title>", page)[0] for page in pages}) == 2


@pytest.fixture
def shown(monkeypatch):
    """Each page that Jupyter is given, after whether it is a new one or an update."""
    pages = []

    class Handle:
        def __init__(self, view, display_id):
            pages.append(("new", view.data))

        def update(self, view):
            pages.append(("update", view.data))

    monkeypatch.setattr("IPython.display.display", Handle)
    return pages


def statuses(shown):
    return [(kind, re.search("<h1>.*: (.*)</h1>", text)[1]) for kind, text in shown]


def test_in_jupyter_one_view_follows_a_logged_run(system, shown, tmp_path, monkeypatch):
    monkeypatch.setattr("alignlib.lab.logged_run.is_live_notebook", lambda: True)
    alignlib.align_logged(alignlib.VirtualBench(system), system, tmp_path, max_frames=2)
    assert statuses(shown) == [("new", "running"), ("update", "running"), ("update", "out of frames")]
    assert all(re.search("<h2>(.*)</h2>", text)[1] == "The spots" for _, text in shown)


@pytest.mark.parametrize("is_logged", [False, True])
@pytest.mark.usefixtures("no_pictures")
@pytest.mark.parametrize("cause", [KeyboardInterrupt, ZeroDivisionError])
def test_a_live_view_says_that_a_run_was_stopped(system, shown, tmp_path, monkeypatch, is_logged, cause):
    def fail(*_):
        raise cause

    monkeypatch.setattr("alignlib.lab.logged_run.is_live_notebook", lambda: True)
    monkeypatch.setattr(alignlib.VirtualBench, "move", fail)
    with pytest.raises(cause):
        if is_logged:
            alignlib.align_logged(alignlib.VirtualBench(system), system, tmp_path)
        else:
            alignlib.align(alignlib.VirtualBench(system), system, on_step=alignlib.LiveView(system))
    assert statuses(shown)[-1] == ("update", "stopped")


@pytest.mark.usefixtures("no_pictures")
def test_a_live_view_explains_the_probes_and_ends_with_the_verdict(system, shown, tmp_path):
    view = alignlib.LiveView(system)
    run = alignlib.align(alignlib.VirtualBench(system), system, max_frames=1, on_step=view)
    assert statuses(shown) == [("new", "running"), ("update", "out of frames")]
    assert "large moves are probes" in shown[0][1].split("How sure")[0]
    view.finish(run)
    assert shown.pop() == shown[-1]
    watch = alignlib.Watch(on_step=view)
    alignlib.align_logged(alignlib.VirtualBench(system), system, tmp_path, max_frames=1, watch=watch)
    assert statuses(shown[2:]) == statuses(shown[:2]) and "This is frame 1." in shown[2][1]
