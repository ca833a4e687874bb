import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import alignlib

PACKAGE = Path(alignlib.__file__).parent
# Each may import only those before it, and not its peers. Every other module is a shared helper.
ORDER = "runtime optics sensing,terms formats,method sensors paper,estimation control simulation,plots"
ORDER += " lab study cli __init__"
LEVELS = {name: level for level, peers in enumerate(ORDER.split(), 1) for name in peers.split(",")}
LEVELS["__main__"] = LEVELS["__init__"]
MODULES = {".".join(p.relative_to(PACKAGE).with_suffix("").parts): p for p in PACKAGE.rglob("*.py")}


def imports(path):
    """The modules of alignlib that a file imports anywhere, in a function too."""
    for node in ast.walk(ast.parse(path.read_bytes())):
        names = [alias.name for alias in node.names] if isinstance(node, ast.Import | ast.ImportFrom) else []
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            names = [f"{node.module}.{name}" for name in names]
        for package, *parts in (name.split(".") for name in names):
            if package == "alignlib":
                prefixes = (".".join(parts[:count]) for count in (3, 2, 1))
                yield next((prefix for prefix in prefixes if prefix in MODULES), "__init__")


def test_imports_run_one_way():
    graph = {module: set(imports(path)) for module, path in MODULES.items()}
    assert "optics.system" in graph["study.workspace"]
    for module, imported in graph.items():
        for other in imported:
            upper, lower = module.split(".")[0], other.split(".")[0]
            is_shared = upper not in LEVELS and lower not in LEVELS
            assert upper == lower or is_shared or LEVELS.get(upper, 0) > LEVELS.get(lower, 0), (module, other)
    TopologicalSorter(graph).prepare()  # raises on a cycle


def test_only_the_sensors_and_the_physics_ask_what_the_source_is():
    for module, path in MODULES.items():
        if module.startswith(("estimation.", "control.", "terms.", "sensing.")):
            assert "sees_star" not in path.read_text("utf-8"), module
        if module.startswith(("estimation.", "control.")):
            assert not {"sensing.moments", "sensors.laser", "sensors.star"} & set(imports(path)), module


def test_importing_alignlib_loads_no_extra_and_nothing_of_the_notebooks():
    code = "import sys, alignlib; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    heavy = {"matplotlib", "papermill", "distributed", "serial", "alpaca", "pymmcore", "optiland"}
    heavy |= {"alignlib.lab", "alignlib.cli", "alignlib.study"}
    assert not heavy & set(loaded.split())
