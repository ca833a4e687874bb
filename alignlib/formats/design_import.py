"""Turn a whole Zemax design into a system file that is known to load, and the files that it needs."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from alignlib.errors import AlignError
from alignlib.formats import agf, zemax_text
from alignlib.formats.design import Design
from alignlib.formats.design_bench import fit_bench
from alignlib.formats.system_file import MAX_ELEMENTS, SystemFile
from alignlib.formats.toml_table import reading
from alignlib.formats.zemax import Glasses, glass_sources
from alignlib.optics.system import System
from alignlib.runtime.files import read_bytes

_DESIGN_FILE = "design.zmx"

# The design and its glass catalogues by their names beside the system file, that file's text, and a list of
# its parts for the terminal.
Converted = tuple[dict[str, bytes], str, str]


def convert_design(path: Path, glasses: Glasses, catalogues: Sequence[Path]) -> Converted:
    """The system of a Zemax design. The last two are as for `read_lens`."""
    design = Design(path, glasses, catalogues)
    if len(design.parts) > MAX_ELEMENTS:
        design.header.refuse(
            f"it has {len(design.parts)} parts, and a system holds {MAX_ELEMENTS}; write the system file by "
            "hand, and join the parts that move together with `surfaces`"
        )
    copies = _copies(design, path, catalogues)

    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent), trim_blocks=True, lstrip_blocks=True
    )
    environment.filters.update(toml=_toml, printable=_printable)
    texts: Any = environment.get_template("design.jinja").make_module(
        dict(design=design, glasses=glasses, infinity=np.inf)
    )

    def build() -> System:
        """From the user's own files, so that an error names those."""
        text = texts.system_file(path.name, [str(each.absolute()) for each in catalogues])
        with reading(path, text) as values:
            return SystemFile.model_validate(values).build(path)

    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):  # the notes say it all
        fit_bench(design, build)
    return copies, texts.system_file(_DESIGN_FILE, [each.name for each in catalogues]), texts.summary()


def _copies(design: Design, path: Path, catalogues: Sequence[Path]) -> dict[str, bytes]:
    copies = {_DESIGN_FILE: read_bytes(path, zemax_text.MAX_BYTES)}
    for source in glass_sources(design.header, catalogues):
        if isinstance(source, Path):
            if source.suffix.lower() != ".agf":
                raise AlignError(f"{source} is not a Zemax glass catalogue; give an .agf file")
            content = read_bytes(source, agf.MAX_BYTES)
            if copies.setdefault(source.name, content) != content:
                raise AlignError(f"two different glass catalogues are named {source.name}; rename one")
    return copies


def _toml(value: str | float) -> str:
    """A TOML number, or a string in which all that could end it is escaped."""
    if not isinstance(value, str):
        return f"{value:z.10g}"
    escaped = (each if each.isprintable() and each not in '"\\' else f"\\U{ord(each):08X}" for each in value)
    return f'"{"".join(escaped)}"'


def _printable(text: str) -> str:
    """A line's worth of the design's text, with nothing that could end a comment or steer a terminal."""
    return "".join(each if each.isprintable() else "?" for each in text[:100])
