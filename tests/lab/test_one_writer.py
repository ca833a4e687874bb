"""A log has one writer, and an output that cannot be written is refused before the work."""

import errno
import os
import subprocess
import sys

import pytest

import alignlib
from alignlib.cli.main import main
from alignlib.errors import AlignError
from alignlib.lab.hold_log import HoldLog
from alignlib.runtime.files import replacing, sole_writer

HOLDER = """
import sys, pathlib
from alignlib.runtime.files import sole_writer
with sole_writer(pathlib.Path(sys.argv[1])):
    print("held", flush=True)
    input()
"""


def test_a_second_run_is_refused_until_the_first_is_killed(system, tmp_path):
    bench = alignlib.VirtualBench(system)
    alignlib.align_logged(bench, system, tmp_path, max_frames=2)
    recorded, before = alignlib.load_run(tmp_path), bench.state
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLDER, str(tmp_path)], **pipes) as other:
        assert other.stdout.readline().strip() == b"held"
        for use in (lambda: recorded.resume(bench, system, 3), lambda: recorded.return_to_start(bench)):
            with pytest.raises(AlignError, match="in use by another run"):
                use()
        other.kill()
    assert (bench.state == before).all() and recorded.resume(bench, system, 3).sizes["frame"] == 3


def test_a_virus_scanner_is_waited_for(tmp_path, monkeypatch):
    refusals, replace = [PermissionError(), PermissionError()], os.replace

    def reluctant(*paths):
        if refusals:
            raise refusals.pop()
        replace(*paths)

    monkeypatch.setattr(os, "replace", reluctant)
    with replacing(tmp_path / "a") as draft:
        draft.write_text("whole")
    assert (tmp_path / "a").read_text() == "whole"


def test_a_log_waits_for_a_scanner_but_not_for_ever(tmp_path, monkeypatch):
    log, refusals, plain_open = HoldLog(tmp_path), [1, 1], open

    def reluctant(path, mode):
        if mode != "rb" and refusals and refusals.pop():
            raise PermissionError(errno.EACCES, "Permission denied")
        return plain_open(path, mode)

    log.create()
    monkeypatch.setattr("alignlib.lab.event_log.open", reluctant, raising=False)
    log.append("frame")
    refusals.append(1)
    assert log.reopen() == [{"event": "frame"}]
    refusals += [1] * 1000
    with pytest.raises(AlignError, match="hold.jsonl: Permission denied"):
        log.append("frame")


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOTSUP, errno.ENOSYS])
def test_a_share_without_locks_still_has_one_writer(tmp_path, monkeypatch, code):
    def flock(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", flock)
    for _ in range(2):
        with sole_writer(tmp_path), pytest.raises(AlignError, match="in use by another run"):
            sole_writer(tmp_path)


def test_nor_does_a_killed_run_keep_such_a_share(tmp_path):
    pytest.importorskip("fcntl")
    no_locks = "import errno, fcntl\ndef flock(*_): raise OSError(errno.ENOLCK, '')\nfcntl.flock = flock\n"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    for _ in range(2):
        with subprocess.Popen([sys.executable, "-c", no_locks + HOLDER, str(tmp_path)], **pipes) as run:
            assert run.stdout.readline().strip() == b"held"
            run.kill()


def test_training_does_not_start_if_its_model_cannot_be_written(tmp_path, monkeypatch, capsys):
    (tmp_path / "file").touch()
    monkeypatch.setattr("alignlib.cli.train.train", lambda *_, **__: pytest.fail("it trained"))
    assert main(["train", "two_lens", "--out", str(tmp_path / "file" / "model.nc")])
    assert "cannot write" in capsys.readouterr().err
