"""The parser that `commands.toml` describes, and the rules on its options."""

import tomllib
from argparse import ArgumentParser, Namespace
from collections import defaultdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

from alignlib.errors import AlignError
from alignlib.runtime.files import require_writable

_TYPES = {"int": int, "float": float, "path": Path}


def command_parser() -> ArgumentParser:
    table = tomllib.loads(Path(__file__).with_name("commands.toml").read_text("utf-8"))
    parser = ArgumentParser("alignlib", description="Align an optical system from camera frames alone.")
    parser.add_argument("--version", action="version", version=f"alignlib {version('alignlib')}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, command in table["commands"].items():
        summary, rules = command["help"], {}
        own = commands.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
        groups: dict[str, Any] = defaultdict(own.add_mutually_exclusive_group, {"": own})
        for flag, option in command["options"].items():
            keys = table["shared"].get(flag, {}) | option
            group, rule = groups[keys.pop("group", "")], keys.pop("rule", {})
            if "type" in keys:
                keys["type"] = _TYPES[keys["type"]]
            if isinstance(keys.get("metavar"), list):
                keys["metavar"] = tuple(keys["metavar"])
            action = group.add_argument(flag, **keys)
            rules[action.dest] = rule | {"default": action.default}
        own.set_defaults(rules=rules)
    return parser


def check_rules(args: Namespace) -> None:
    """A slip on the command line must not overwrite a frame or a table, nor show only after the work."""
    given = {name: rule for name, rule in args.rules.items() if vars(args)[name] != rule["default"]}
    for name, rule in reversed(given.items()):  # the options that choose a use come last
        flag, value = f"--{name.replace('_', '-')}", vars(args)[name]
        for other in given.keys() - {name}:
            if other in rule.get("excludes", ()) or other not in rule.get("takes", given):
                raise AlignError(f"--{other.replace('_', '-')} does not go with {flag}")
        if "range" in rule and not rule["range"][0] <= value <= rule["range"][1]:
            raise AlignError(
                "{} is {:g}; give a number from {:g} to {:g}".format(flag, value, *rule["range"])
            )
        if "suffixes" in rule:
            if value.suffix.lower() not in rule["suffixes"]:
                raise AlignError(f"{flag} {value} must end in {' or '.join(rule['suffixes'])}")
            require_writable(value)
