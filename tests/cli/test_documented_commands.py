"""The manual and the parser have the same commands and flags, on whichever page they stand."""

import re
from pathlib import Path

from alignlib.cli.options import command_parser

ROOT = Path(__file__).parents[2]
MANUAL = "\n".join(page.read_text("utf-8") for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")])
FLAG = re.compile(r"(?<![\w-])(--[a-z][a-z-]*|-[a-z]\b)")
# A command and what follows it, in backticks or at the start of a line of a listing.
CALLS = re.findall(r"`alignlib ([a-z]+)\b([^`\n]*)", MANUAL) + [
    call
    for listing in re.findall(r"(?s)```(?:sh|bash|console)\n(.*?)```", MANUAL)
    for call in re.findall(r"(?m)^(?:\$ |\S*/)?alignlib ([a-z]+)\b([^#&|;\n]*)", listing)
]


def flags_by_command():
    (commands,) = command_parser()._subparsers._group_actions
    return {name: set(own._option_string_actions) for name, own in commands.choices.items()}


def test_every_call_in_the_manual_has_a_command_and_flags_that_exist():
    flags = flags_by_command()
    assert {name for name, _ in CALLS} == flags.keys()
    for name, rest in CALLS:
        assert set(FLAG.findall(rest)) <= flags[name], (name, rest)


def test_the_manual_names_every_flag_and_no_other():
    flags = set.union(*flags_by_command().values())
    assert flags - {"-h", "--help"} <= set(FLAG.findall(MANUAL))
    assert set(re.findall(r"`(--[a-z][a-z-]*)", MANUAL)) <= flags | {"--version"}
