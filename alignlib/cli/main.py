"""The `alignlib` command."""

import io
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from alignlib.cli.options import check_rules, command_parser
from alignlib.errors import AlignError, enough_memory
from alignlib.runtime.chunk_store import keeping


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. Only that command's module is imported."""
    args = command_parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):  # an old console has no µ or σ
        sys.stdout.reconfigure(errors="replace", line_buffering=True)
    try:
        command = import_module(f"alignlib.cli.{args.command}")
        with keeping(), warnings.catch_warnings(), enough_memory("this command"):
            warnings.showwarning = lambda message, *_, **__: _complain(f"warning: {message}")
            check_rules(args)
            return command.run(args) or 0
    except AlignError as error:
        _complain(error)
        return 1
    except KeyboardInterrupt as interrupt:
        _complain(". ".join(["interrupted", *getattr(interrupt, "__notes__", ())]))
        return 130


def _complain(message: object) -> None:
    print(f"alignlib: {message}", file=sys.stderr)
