import pytest
from jupyter_client.manager import run_kernel

from alignlib.runtime.chunk_store import keeping, kept

WORK = """
import time, alignlib.runtime.progress as p
p.DELAY_S = 0.1
for _ in p.counted(range(5), "frame"): time.sleep(0.06)
"""


def test_a_bar_shows_to_a_person_in_jupyter_and_not_to_papermill_or_nbval():
    printed = {True: [], False: []}
    with run_kernel() as client:
        for is_live, lines in printed.items():
            client.execute_interactive(WORK, allow_stdin=is_live, output_hook=lines.append, timeout=60)
    live, batch = ("".join(each["content"].get("text", "") for each in lines) for lines in printed.values())
    assert "/5" in live and not batch


def test_a_command_keeps_what_it_has_prepared(tmp_path, monkeypatch):
    monkeypatch.setenv("ALIGNLIB_CACHE", str(tmp_path))
    assert kept(lambda: 1.0, "a") == 1 and not any(tmp_path.iterdir())
    with keeping():
        assert (kept(lambda: 2.0, "a"), kept(pytest.fail, "a"), kept(lambda: 3.0, "b")) == (2, 2, 3)
        for file in tmp_path.iterdir():
            file.write_bytes(b"damaged")
        assert kept(lambda: 4.0, "a") == 4
