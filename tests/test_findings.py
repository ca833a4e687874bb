"""Findings are data, and `report/wording` has the sentence for each."""

import ast
import json
import re
import tomllib
from pathlib import Path
from string import Formatter

import alignlib
from alignlib.report.messages import message, verdict_attributes, wording
from alignlib.verdict import Finding, Status, Verdict

PACKAGE = Path(alignlib.__file__).parent


def made_findings():
    """The kind and the figures' names of each finding that the package makes from a literal kind."""
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Call) and re.search(r"(Finding|\.because)$", ast.unparse(node.func)):
                kind, names = node.args[0] if node.args else None, {keyword.arg for keyword in node.keywords}
                for each in (kind.body, kind.orelse) if isinstance(kind, ast.IfExp) else (kind,):
                    if isinstance(each, ast.Constant) and None not in names:
                        yield each.value, names


def test_each_finding_has_a_sentence_and_the_figures_that_it_names():
    made = list(made_findings())
    assert len(made) > 50
    for kind, figures in made:
        named = {re.match(r"\w+", name)[0] for _, name, _, _ in Formatter().parse(wording()[kind]) if name}
        assert named <= figures, kind


def test_no_kind_is_worded_twice():
    files = (PACKAGE / "report" / "wording").glob("*.toml")
    assert sum(len(tomllib.loads(path.read_text("utf-8"))) for path in files) == len(wording())


def test_a_verdict_comes_back_whole_from_its_attributes():
    verdict = Status.STUCK_AXIS.because("stuck axis", axes=["my lens, left.shift_x"], gain=0.01)
    verdict = verdict.plus(Finding("onset", frame=4), "", None, "A {user's} words.")
    attributes = verdict_attributes(verdict)
    back = Verdict.from_dict(json.loads(attributes["verdict"]))
    assert back == verdict and back.is_fault and len(back.findings) == 3
    assert attributes["message"] == message(back) and message(back).endswith("frame 4 on. A {user's} words.")
