"""Turn a whole Zemax design into a system file that is known to load, and the files that it needs."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from alignlib.arrays import significant
from alignlib.errors import AlignError
from alignlib.formats import agf, zemax_text
from alignlib.formats.design import Design, read_design
from alignlib.formats.design_bench import fitted
from alignlib.formats.design_pupil import beam_diameter_mm
from alignlib.formats.design_text import DESIGN_FILE, Draft, summary, system_text
from alignlib.formats.system_file import MAX_ELEMENTS, load_system, read_system
from alignlib.formats.zemax import glass_sources
from alignlib.optics.system import System
from alignlib.runtime.files import read_bytes

_LEAD_MM = 10.0  # the least room before the first part, so that a drawing shows the arriving beam


@dataclass(frozen=True)
class Converted:
    """What to put in a folder, and what to tell the user."""

    text: str  # of the system file
    copies: dict[str, bytes]  # the design and its glass catalogues, by their names beside the system file
    summary: str


def convert_design(path: Path, glasses: Mapping[str, str | float], catalogues: Sequence[Path]) -> Converted:
    """The system of a Zemax design, tried in a temporary folder. The last two are as for `read_lens`."""
    design = read_design(path, glasses, catalogues)
    if len(design.parts) > MAX_ELEMENTS:
        design.header.refuse(
            f"it has {len(design.parts)} parts, and a system holds {MAX_ELEMENTS}; write the system file by "
            "hand, and join the parts that move together with `surfaces`"
        )
    copies = _copies(design, path, catalogues)
    lead_mm = _lead_mm(design)
    beam_mm, origin = beam_diameter_mm(design, lead_mm)
    if design.gaussian_share:
        beam_mm, origin = beam_mm * design.gaussian_share, f"at 1/e^2, {origin} and its apodization"
    names = tuple(catalogue.name for catalogue in catalogues)
    draft = Draft(design, design.parts, lead_mm, beam_mm, origin, glasses, names, design.notes)

    with TemporaryDirectory() as folder, warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # the notes have said it all
        trial = Path(folder, "system.toml")
        for name, content in copies.items():
            Path(folder, name).write_bytes(content)

        def build(draft: Draft) -> System:
            trial.write_text(system_text(draft), "utf-8")
            return read_system(trial)

        try:
            draft = fitted(draft, build)
            build(draft)
            load_system(trial)
        except AlignError as error:  # name the user's file, and not the temporary ones
            problem = str(error).replace(str(trial), str(path))
            raise AlignError(problem.replace(str(Path(folder, DESIGN_FILE)), "the design")) from None
    return Converted(system_text(draft), copies, summary(draft))


def _lead_mm(design: Design) -> float:
    """From the plane z = 0 to the first part: a beam's width or so, or half of the way from an object."""
    object_mm = design.path_mm(0, design.parts[0].first)
    lead_mm = max(_LEAD_MM, beam_diameter_mm(design, 0.0)[0])
    return significant(lead_mm if math.isinf(object_mm) else min(lead_mm, object_mm / 2))


def _copies(design: Design, path: Path, catalogues: Sequence[Path]) -> dict[str, bytes]:
    copies = {DESIGN_FILE: read_bytes(path, zemax_text.MAX_BYTES)}
    for source in glass_sources(design.header, path.parent, catalogues):
        if isinstance(source, Path):
            if source.suffix.lower() != ".agf":
                raise AlignError(f"{source} is not a Zemax glass catalogue; give an .agf file")
            content = read_bytes(source, agf.MAX_BYTES)
            if copies.setdefault(source.name, content) != content:
                raise AlignError(f"two different glass catalogues are named {source.name}; rename one")
    return copies
