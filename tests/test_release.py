"""What the releases offered still works. `make wheel-check` also runs the first one's notebooks whole."""

import ast
import inspect
import re
import subprocess
import sys
import tomllib
from importlib import import_module
from pathlib import Path

import pytest
from alignlib.study.cli import main  # the path in the script that an installation of 0.1.0 made

import alignlib
from alignlib._moved import MOVED
from alignlib.study.notebook import find_notebooks, read_notebook
from alignlib.study.workspace import shipped

STORED = Path(__file__).parent / "stored"
INTERFACE = tomllib.loads((STORED / "interface.toml").read_text())
RELEASED = [path for folder in sorted(STORED.glob("notebooks*")) for path in find_notebooks(folder)]
each_notebook = pytest.mark.parametrize("path", RELEASED, ids=lambda path: f"{path.parent.name}/{path.stem}")


@pytest.mark.parametrize(("name", "arguments"), INTERFACE["arguments"].items())
def test_a_top_level_name_takes_its_arguments_in_their_order(name, arguments):
    assert name in alignlib.__all__ and name in dir(alignlib)
    assert list(inspect.signature(getattr(alignlib, name)).parameters)[: len(arguments)] == arguments


@pytest.mark.parametrize(("command", "flags"), INTERFACE["flags"].items())
def test_a_command_has_its_flags(command, flags, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    assert set(flags) <= set(re.findall(r"(?<![\w-])--?[a-z-]+", capsys.readouterr().out))


@pytest.mark.parametrize("former", MOVED)
def test_a_former_module_imports_and_has_only_real_names(former):
    module = import_module(f"alignlib.{former}")
    assert not hasattr(module, "no_such_name")
    defined = {  # the first home that defines a name wins
        name: value
        for home in reversed(MOVED[former].split())
        for name, value in vars(import_module(f"alignlib.{home}")).items()
        if getattr(value, "__module__", None) == f"alignlib.{home}" and not name.startswith("_")
    }
    assert all(getattr(module, name) is value for name, value in defined.items())


def test_the_commands_make_a_study_and_align_from_a_stored_model(tmp_path):
    def run(*arguments):
        command = [sys.executable, "-m", "alignlib", *map(str, arguments)]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stdout

    assert "system.toml" in run("init", "mine")
    assert "Replayed with active" in run("align", "--model", STORED / "model.nc", "--replay", STORED / "run")


@each_notebook
def test_a_notebooks_imports_resolve_and_its_calls_fit_their_signatures(path):
    cells = [cell.source for cell in read_notebook(path).content.cells if cell.cell_type == "code"]
    nodes = list(ast.walk(ast.parse("\n".join(cells))))
    imported = {
        alias.name: getattr(import_module(node.module), alias.name)
        for node in nodes
        if isinstance(node, ast.ImportFrom) and node.module.startswith("alignlib")
        for alias in node.names
    }
    calls = [n for n in nodes if isinstance(n, ast.Call) and getattr(n.func, "id", None) in imported]
    assert calls
    for call in calls:
        keywords = dict.fromkeys(keyword.arg for keyword in call.keywords if keyword.arg)
        inspect.signature(imported[call.func.id]).bind_partial(*call.args, **keywords)


@each_notebook
def test_todays_notebook_takes_the_parameters_and_values_that_it_took(path):
    old, new = read_notebook(path), read_notebook(shipped("notebooks") / path.name)
    for name, default in old.defaults.items():
        rules = (old.rules.get(rule, {}).get(name, []) for rule in ("ranges", "choices"))
        for value in (default, *sum(rules, [])):
            new.parse(name, str(value))
