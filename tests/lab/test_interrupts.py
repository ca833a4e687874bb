"""An interrupt ends a run, even if the code that it strikes drops it."""

import ctypes
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace
from unittest import mock

import pytest
from simulated_lab import PLAIN_CAMERA, Lab, lose_an_interrupt, plain_devices

import alignlib
from alignlib.cli.bench import interruptible
from alignlib.lab.first_run import check_bench


@pytest.mark.parametrize("kind", [signal.SIGINT, signal.SIGTERM])
def test_no_move_follows_a_dropped_interrupt(system, kind):
    bench, handler = alignlib.VirtualBench(system), signal.getsignal(signal.SIGINT)
    start = bench.state.copy()
    with interruptible(), pytest.raises(KeyboardInterrupt):
        alignlib.align(bench, system, max_frames=3, on_step=lambda _: lose_an_interrupt(kind))
    assert (bench.state == start).all() and signal.getsignal(signal.SIGINT) is handler
    assert alignlib.align(bench, system, max_frames=2).sizes["frame"] == 2


def test_a_move_of_the_first_run_check_is_stopped(system, tmp_path, monkeypatch):
    lab = Lab(system, alignlib.VirtualBench(system))
    devices, stages = plain_devices(lab)
    lab.motors[0].speed = 0.001
    path = lab.write_bench(tmp_path, stages, PLAIN_CAMERA, move_timeout_s=1)
    monkeypatch.setattr("alignlib.lab.axis.Axis.check_progress", lambda *_: lose_an_interrupt())
    with alignlib.open_bench(path, system, devices) as bench, pytest.raises(KeyboardInterrupt):
        check_bench(bench, system)
    assert len(lab.motors[0].targets) == 1 and not lab.motors[0].moving


def test_a_run_needs_no_main_thread(system):
    with ThreadPoolExecutor() as pool:
        run = pool.submit(alignlib.align, alignlib.VirtualBench(system), system, max_frames=1).result()
    assert run.sizes["frame"] == 1


def test_a_windows_console_closes_only_after_the_stages_stop(monkeypatch):
    register, order = mock.Mock(), []
    kernel32 = SimpleNamespace(SetConsoleCtrlHandler=register)
    monkeypatch.setattr(ctypes, "windll", SimpleNamespace(kernel32=kernel32), raising=False)
    monkeypatch.setattr(ctypes, "WINFUNCTYPE", ctypes.CFUNCTYPE, raising=False)
    with interruptible():
        handler = register.call_args.args[0]
        assert not handler(0)  # Ctrl-C is left to Python
        windows = threading.Thread(target=lambda: order.append(handler(2) and "closed"))
        with pytest.raises(KeyboardInterrupt):
            windows.start()
            for _ in range(1000):
                time.sleep(0.01)
        order.append("stopped")
    windows.join()
    assert order == ["stopped", "closed"] and register.call_args.args == (handler, False)
