import ast
import re
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import alignlib

PACKAGE = Path(alignlib.__file__).parent
# A module may import only from its own group and from earlier rows. It belongs to the last pattern that fits.
LAYERS = [
    ["errors"],
    ["arrays", "verdict"],
    ["runtime.*"],
    ["optics.*"],
    ["axis_faults", "migrations", "report.messages"],
    ["sensing.*", "terms.*"],
    ["formats.*", "method"],
    ["result"],
    ["sensors.*"],
    ["paper.*", "estimation.*"],
    ["control.*|sensors.meter.(?!sensor$).*"],  # a meter brings its own policies
    ["simulation.*", "plots.*"],
    ["report.(?!messages$).*|sensors.*.advice"],
    ["lab.*"],
    ["study.*"],
    ["cli.*"],
    ["__init__"],
    ["__main__"],
]
FLAGS = r"is_meter|has_meter|sees_star|source\.dots|source\.stars|is_sharp|has_sharp_focus"
KNOW_THE_KINDS = r"(sensors\.\w+|formats|optics|simulation)\..*|lab\.bench_(file|schema)"
MODULES = {".".join(p.relative_to(PACKAGE).with_suffix("").parts): p for p in PACKAGE.rglob("*.py")}


def imports(path):
    """The modules of alignlib that a file imports, in a function too, but not just for annotations."""
    statements = ast.parse(path.read_bytes()).body
    run = [
        each
        for each in statements
        if not (isinstance(each, ast.If) and ast.unparse(each.test) == "TYPE_CHECKING")
    ]
    for node in ast.walk(ast.Module(run, [])):
        names = [alias.name for alias in node.names] if isinstance(node, ast.Import | ast.ImportFrom) else []
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            names = [f"{node.module}.{name}" for name in names]
        for package, *parts in (name.split(".") for name in names):
            if package == "alignlib":
                prefixes = (".".join(parts[:count]) for count in (3, 2, 1))
                yield next((prefix for prefix in prefixes if prefix in MODULES), "__init__")


def layer_of(module):
    """Its row, and its group there."""
    fitting = [
        (row, each) for row, groups in enumerate(LAYERS) for each in groups if re.fullmatch(each, module)
    ]
    return fitting[-1]


def test_imports_run_one_way():
    graph = {module: set(imports(path)) - {"__init__"} for module, path in MODULES.items()}
    assert "optics.system" in graph["study.workspace"]
    for module, imported in graph.items():
        for other in imported:
            own, theirs = layer_of(module), layer_of(other)
            assert own == theirs or own[0] > theirs[0], (module, other)
    TopologicalSorter(graph).prepare()  # raises on a cycle


def test_a_kinds_flags_appear_only_in_its_folder_the_schemas_the_physics_and_the_simulator():
    """Users' messages may name the keys, so only code counts."""
    found = {}
    for module, path in MODULES.items():
        if re.fullmatch(KNOW_THE_KINDS, module) or not re.search(FLAGS, path.read_text("utf-8")):
            continue
        names = (
            node
            for node in ast.walk(ast.parse(path.read_bytes()))
            if isinstance(node, ast.Name | ast.Attribute)
        )
        flags = {name for name in map(ast.unparse, names) if re.search(rf"\b({FLAGS})$", name)}
        if flags:
            found[module] = flags
    assert not found


def test_the_estimator_imports_no_kind_of_sensor():
    for module, path in MODULES.items():
        if module.startswith(("estimation.", "control.")) and module != "control.controller":
            kinds = [each for each in imports(path) if re.match(r"sensors\.\w+\.|sensing\.moments", each)]
            assert not kinds, module


def test_importing_alignlib_loads_no_extra_and_nothing_of_the_notebooks():
    code = "import sys, alignlib; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    heavy = {"matplotlib", "papermill", "distributed", "serial", "alpaca", "pymmcore", "optiland"}
    heavy |= {"alignlib.lab", "alignlib.cli", "alignlib.study"}
    assert not heavy & set(loaded.split())
