"""The manual names every key of system files and bench files, and shows no key that does not exist."""

import re
from pathlib import Path

import pytest

from alignlib.formats import element_file, system_file
from alignlib.formats.toml_table import TomlTable
from alignlib.lab.bench_file import BenchFile
from alignlib.lab.drivers.micromanager import CoreTable
from alignlib.lab.drivers.registry import DRIVERS
from alignlib.optics.job import JOB_TOLERANCES

DOCS = Path(__file__).parents[2] / "docs"
SYSTEM_TABLES = [
    each
    for each in (vars(system_file) | vars(element_file)).values()
    if isinstance(each, type) and issubclass(each, TomlTable)
]
BENCH_TABLES = [BenchFile, CoreTable, *(driver for kind in DRIVERS.values() for driver in kind.values())]


def keys_of(tables):
    return {key for table in tables for key in table.descriptions()}


FILES = {
    "system": (["system-file.md"], keys_of(SYSTEM_TABLES) | {"shift_mm", "tilt_deg", *JOB_TOLERANCES}),
    "bench": (["own-bench.md", "devices.md"], keys_of(BENCH_TABLES)),
}


def read(pages):
    return "\n".join((DOCS / page).read_text("utf-8") for page in pages)


def keys_in_tables(text):
    """What stands in backticks like a key, in each column whose heading starts with "Key"."""
    for table in re.findall(r"(?m)(?:^\|.*\n)+", text):
        headings, _, *rows = (re.split(r"(?<!\\)\|", line) for line in table.splitlines())
        for column, heading in enumerate(headings):
            if heading.strip().startswith("Key"):
                for row in rows:
                    yield from re.findall(r"`([a-z][a-z\d_]*)(?: = [^`]*)?`", row[column])


@pytest.mark.parametrize("kind", FILES)
def test_the_manual_names_every_key(kind):
    pages, keys = FILES[kind]
    text = read(pages)
    examples = "\n".join(re.findall(r"(?s)```toml\n(.*?)```", text))
    spans = re.findall(r"`([^`\n]+)`", re.sub(r"(?s)```.*?```", "", text))
    named = {*re.findall(r"\w+", " ".join(spans)), *re.findall(r"\w+(?= =|\])|\w+_\w+", examples)}
    assert not keys - named


@pytest.mark.parametrize("kind", FILES)
def test_every_key_in_the_manuals_tables_exists(kind):
    pages, keys = FILES[kind]
    listed = set(keys_in_tables(read(pages)))
    assert listed, 'no table has a column headed "Key"'
    assert not listed - keys
