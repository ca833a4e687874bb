import importlib
import itertools
import os
import shutil
import signal
import subprocess
import sys
import time
from functools import partial

import bench_trials
import cloudpickle
import numpy as np
import pytest
from threadpoolctl import threadpool_info

from alignlib import AlignError
from alignlib.runtime.chunk_store import load_or_compute
from alignlib.runtime.parallel import map_chunks

DOUBLE = "def factor(): return 2\ndef work(chunk): return factor() * chunk"


@pytest.fixture(autouse=True)
def one_worker(monkeypatch, tmp_path):
    monkeypatch.setenv("ALIGNLIB_WORKERS", "1")
    monkeypatch.setenv("ALIGNLIB_CACHE", str(tmp_path / "cache"))
    monkeypatch.delenv("ALIGNLIB_SCHEDULER", raising=False)


def products(victim=None):
    """Work whose first worker to reach chunk 3 kills itself, and leaves the file `victim` as proof."""

    def work(seed):
        if victim and seed == 3 and not victim.exists():
            victim.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        matrix = np.random.default_rng(seed).normal(size=(200, 200))
        threads = {library["num_threads"] for library in threadpool_info()}
        inner = set(map_chunks(lambda _: os.getpid(), range(3)))
        assert threads == {1} and inner == {os.getpid()}
        return (matrix @ matrix).tobytes(), os.getpid()

    return work


@pytest.fixture
def import_package(monkeypatch, tmp_path):
    """Imports a module with this code from a package like `bench_trials`, which no worker can find."""
    folder = tmp_path / "beside" / "unreachable"
    folder.mkdir(parents=True)
    shutil.copy(bench_trials.__file__, folder)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def import_package(code):
        (folder / "work.py").write_text(code)
        with monkeypatch.context() as patch:
            patch.syspath_prepend(folder.parent)
            return importlib.reload(importlib.import_module("unreachable.work"))

    yield import_package
    cloudpickle.unregister_pickle_by_value(sys.modules.pop("unreachable"))
    del sys.modules["unreachable.work"]


def assert_same_elsewhere(results, expected):
    assert [value for value, _ in results] == [value for value, _ in expected]
    assert os.getpid() not in {process for _, process in results}


def test_two_workers_equal_one_though_a_worker_is_killed(monkeypatch, tmp_path, import_package):
    expected = list(map_chunks(products(), range(8)))
    monkeypatch.setenv("ALIGNLIB_WORKERS", "2")
    assert_same_elsewhere(list(map_chunks(products(tmp_path / "killed"), range(8))), expected)
    assert (tmp_path / "killed").exists()
    assert list(map_chunks(import_package(DOUBLE).work, [1, 2])) == [2, 4]
    with pytest.raises(ZeroDivisionError):
        list(map_chunks(lambda chunk: 1 / chunk, [1, 0, 2]))
    with pytest.raises(AlignError, match="ALIGNLIB_WORKERS"):
        list(map_chunks(os._exit, [1, 1]))


def test_dask_equals_one_worker_though_a_worker_is_killed(monkeypatch, tmp_path, import_package):
    distributed = pytest.importorskip("distributed")
    expected = list(map_chunks(products(), range(8)))
    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=str(tmp_path),
    ) as cluster:
        monkeypatch.setenv("ALIGNLIB_SCHEDULER", cluster.scheduler_address)
        results = list(map_chunks(products(tmp_path / "killed"), range(8)))
        assert list(map_chunks(import_package(DOUBLE).work, [1, 2])) == [2, 4]
        while len(cluster.scheduler.workers) < 2 and time.time() - cluster.scheduler.time_started < 120:
            time.sleep(0.05)  # a cluster closes badly while it is replacing a worker
    assert_same_elsewhere(results, expected)
    assert (tmp_path / "killed").exists()


def test_an_endless_input_is_read_only_a_little_ahead():
    chunks = itertools.count()
    assert list(itertools.islice(map_chunks(lambda chunk: -chunk, chunks), 3)) == [0, -1, -2]
    assert next(chunks) <= 6


@pytest.mark.parametrize("text", ["0", "-1", "two", "1.5"])
def test_a_bad_worker_count_is_refused(monkeypatch, text):
    monkeypatch.setenv("ALIGNLIB_WORKERS", text)
    with pytest.raises(AlignError, match="ALIGNLIB_WORKERS"):
        list(map_chunks(abs, [1, 2]))


def test_a_queued_cluster_is_filled_as_it_grows_and_a_deadly_chunk_is_named(monkeypatch):
    distributed = pytest.importorskip("distributed")
    options = {"threads_per_worker": 4, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(
        n_workers=0, scheduler_kwargs={"allowed_failures": 0}, **options
    ) as cluster:
        monkeypatch.setenv("ALIGNLIB_SCHEDULER", cluster.scheduler_address)
        taken = []

        def chunks():
            cluster.scale(1)  # only once the first chunk is asked for
            yield from (taken.append(chunk) or chunk for chunk in range(20))

        results = map_chunks(abs, chunks())
        assert next(results) == 0 and len(taken) == 1 + 2 * 4
        assert list(results) == list(range(1, 20))
        with pytest.raises(AlignError, match="kept dying on one chunk"):
            list(map_chunks(os._exit, [1, 1]))


def test_a_killed_script_resumes_from_its_finished_chunks(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import os, sys, numpy as np\n"
        "from alignlib.runtime.parallel import map_chunks\n"
        "def work(chunk):\n"
        "    print('ran', chunk, flush=True)\n"
        "    if chunk == 3 and os.environ.get('DIE'): os._exit(9)\n"
        "    return np.full(2, chunk)\n"
        "print(sum(map_chunks(work, range(5), cache='frames')))\n"
    )
    run = partial(subprocess.run, [sys.executable, script], capture_output=True, text=True, timeout=120)
    assert run(env=os.environ | {"DIE": "1"}).returncode == 9
    assert run().stdout.splitlines() == ["ran 3", "ran 4", "[10 10]"]
    assert not list((tmp_path / "cache").iterdir())


def interrupted(function, chunks):
    return list(itertools.islice(map_chunks(function, chunks, cache="test"), 2))


def test_changed_inputs_or_code_reuse_nothing():
    def scaled(factor):
        return lambda chunk: np.array(factor * chunk)

    assert interrupted(scaled(2), [1, 2, 3]) == [2, 4]
    assert interrupted(scaled(3), [1, 2, 3]) == [3, 6]
    assert interrupted(scaled(2), [5, 6, 7]) == [10, 12]
    assert interrupted(lambda chunk: np.array(chunk + 1), [1, 2, 3]) == [2, 3]
    assert interrupted(lambda chunk: np.array(chunk - 1), [1, 2, 3]) == [0, 1]


def test_an_edited_module_reuses_nothing(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "edited.py").write_text("def work(chunk): return chunk")
    module = importlib.import_module("edited")
    assert interrupted(module.work, [1, 2, 3]) == [1, 2]
    (tmp_path / "edited.py").write_text("def work(chunk): return 10 * chunk")
    assert interrupted(importlib.reload(module).work, [1, 2, 3]) == [10, 20]


def test_an_edit_to_the_notebooks_package_reuses_nothing(import_package):
    assert interrupted(import_package(DOUBLE).work, [1, 2, 3]) == [2, 4]
    assert interrupted(import_package(DOUBLE.replace("2", "3")).work, [1, 2, 3]) == [3, 6]


def test_a_damaged_chunk_is_made_again(tmp_path):
    interrupted(np.ones, [2, 3, 4])
    paths = list((tmp_path / "cache").glob("*/*"))
    assert paths
    for path in paths:
        path.write_bytes(path.read_bytes()[:-30])
    assert [len(result) for result in map_chunks(np.ones, [2, 3, 4], cache="test")] == [2, 3, 4]


@pytest.mark.parametrize("result", [np.ones(2, "f4"), tuple(np.eye(12)), (np.ones(2), np.int8(3))])
def test_a_stored_result_comes_back_as_it_was(result, tmp_path):
    load_or_compute(tmp_path / "result", lambda: result)
    assert repr(load_or_compute(tmp_path / "result", pytest.fail)) == repr(result)
