"""Run the commands of docs/own-system.md as they are written, with a smaller training."""

import re
import shlex
import shutil
from functools import partial
from pathlib import Path

import alignlib
from alignlib.cli.main import main

DOCS = Path(__file__).parents[2] / "docs"


def test_the_page_ends_with_an_aligned_bench(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(shutil.copytree(DOCS / "example", tmp_path / "example"))
    monkeypatch.setattr(alignlib, "train", partial(alignlib.train, scan=32, samples=100))
    blocks = re.findall(r"```(\w+)\n(.*?)```", (DOCS / "own-system.md").read_text("utf-8"), re.DOTALL)
    assert [language for language, _ in blocks] == ["toml", "sh", "sh", "python"]
    for language, text in blocks:
        if language == "toml":
            assert text == Path("my_system.toml").read_text()
        elif language == "python":
            exec(text, {})
        else:
            assert main(shlex.split(text)[1:]) == 0
    printed = capsys.readouterr().out
    assert "That serves" in printed and "No combination of axes is invisible" in printed
    assert "Status: aligned" in printed
    assert Path("my_system_check.png").stat().st_size > 10_000
