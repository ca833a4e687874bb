"""`python -m alignlib` is the `alignlib` command."""

from alignlib.study.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
