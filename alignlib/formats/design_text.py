"""Write the system file of a Zemax design, and the list of its parts for the terminal."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from textwrap import fill

from alignlib.formats.design import Design, Part

DESIGN_FILE = "design.zmx"
SENSOR_SHAPE = (2200, 2750)  # rows and columns of a common camera, as in the shipped systems
PIXEL_UM = 4.54  # of that camera
_WIDTH = 100  # characters in a line of prose
_COMMENT_COLUMN = 31  # as in the shipped systems


@dataclass(frozen=True)
class Draft:
    """All that the system file says."""

    design: Design
    parts: tuple[Part, ...]
    lead_mm: float  # from the plane z = 0 to the first part
    beam_mm: float  # the diameter in that plane
    beam_origin: str
    glasses: Mapping[str, str | float]
    catalogues: tuple[str, ...]  # the names of their copies
    notes: tuple[str, ...]
    camera_gap_mm: float = 0.0
    pixel_um: float = PIXEL_UM
    moves: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # by name, in mm and degrees

    @property
    def gaps_mm(self) -> list[float]:
        """Before each part."""
        pairs = zip(self.parts, self.parts[1:], strict=False)
        return [self.lead_mm, *(max(self.design.path_mm(one.last, other.first), 0.0) for one, other in pairs)]

    @property
    def image_gap_mm(self) -> float:
        """From the last part to the design's image."""
        return self.design.path_mm(self.parts[-1].last, self.design.image)


def system_text(draft: Draft) -> str:
    """The TOML, with a commented `moves` line for each part."""
    design = draft.design
    opening = (
        f"{_title(design)} Remove the # before the `moves` line of each element that moves, and keep the "
        "axes that it has. Each value is a half range, in mm or degrees. docs/system-file.md gives every key."
    )
    lines = [
        fill(text, _WIDTH, initial_indent="# ", subsequent_indent="# ") for text in (opening, *draft.notes)
    ]
    lines = ["\n#\n".join(lines), "", "[source]"]
    lines += [
        _line("wavelength_nm", design.lens.wavelength_nm, "the design's primary wavelength"),
        _line("profile", "gaussian", "the design's apodization")
        if design.gaussian_share
        else _line("profile", "uniform", 'for a laser, write "gaussian" and give its diameter at 1/e^2'),
        _line("diameter_mm", draft.beam_mm, f"at z = 0; {draft.beam_origin}"),
    ]
    if (object_mm := design.path_mm(0, draft.parts[0].first)) < math.inf:
        lines.append(_line("distance_mm", object_mm - draft.lead_mm, "from the design's object to z = 0"))
    for part, gap_mm in zip(draft.parts, draft.gaps_mm, strict=True):
        lines += ["", *_element(draft, part, gap_mm)]
    place = "at the design's image"
    if abs(draft.camera_gap_mm - draft.image_gap_mm) > 1e-6:
        place = f"moved for a usable spot; the design's image is at {draft.image_gap_mm:z.6g}"
    lines += [
        "",
        "[camera]",
        _line("gap_mm", draft.camera_gap_mm, place),
        _line("pixel_um", draft.pixel_um, "the design names no camera: give your own pixel and shape"),
        f"shape = {list(SENSOR_SHAPE)}".ljust(_COMMENT_COLUMN) + " # rows, columns",
    ]
    return "\n".join(lines) + "\n"


def summary(draft: Draft) -> str:
    """The parts as a table, followed by the notes."""
    lines = [fill(_title(draft.design), _WIDTH), "", f"  {'name':8}{'surfaces':10}{'gap (mm)':>10}  what"]
    for part, gap_mm in zip(draft.parts, draft.gaps_mm, strict=True):
        numbers = f"{part.first}" if part.first == part.last else f"{part.first} to {part.last}"
        lines.append(f"  {part.name:8}{numbers:10}{gap_mm:10.3f}  {_description(draft.design, part)}")
    lines.append(
        f"  {'camera':18}{draft.camera_gap_mm:10.3f}  the design's image is at {draft.image_gap_mm:z.3f}"
    )
    return "\n\n".join(["\n".join(lines), *(fill(note, _WIDTH) for note in draft.notes)])


def _title(design: Design) -> str:
    lens = design.lens
    name = f' "{_printable(lens.name)}"' if lens.name else ""
    power = (
        f"a focal length of {lens.focal_length_mm:.6g} mm"
        if math.isfinite(lens.focal_length_mm)
        else "no power"
    )
    return f"The Zemax design{name} has {power} at {lens.wavelength_nm:.6g} nm."


def _element(draft: Draft, part: Part, gap_mm: float) -> Iterator[str]:
    yield "[[element]]"
    yield _line("name", part.name, _description(draft.design, part))
    yield _line("gap_mm", gap_mm, "from z = 0" if part is draft.parts[0] else "")
    if part.is_aperture:
        if part.diameter_mm < math.inf:
            yield _line("diameter_mm", part.diameter_mm)
        if part.obstruction_mm or part.diameter_mm == math.inf:
            yield _line("obstruction_mm", part.obstruction_mm)
        return
    yield _line("file", DESIGN_FILE)
    yield f"surfaces = [{part.first}, {part.last}]"
    if draft.glasses:
        pairs = (f"{_value(name)} = {_value(glass)}" for name, glass in draft.glasses.items())
        yield f"glasses = {{ {', '.join(pairs)} }}"
    if draft.catalogues:
        yield f"catalogues = [{', '.join(map(_value, draft.catalogues))}]"
    if part.name in draft.moves:
        shift, tilt = map(_value, draft.moves[part.name])
        yield f"# moves = {{ shift_x = {shift}, shift_y = {shift}, tilt_x = {tilt}, tilt_y = {tilt} }}"


def _description(design: Design, part: Part) -> str:
    if part.is_aperture:
        return "the aperture stop" if part.kind == "stop" else "an aperture"
    blocks = [block for block in design.blocks[part.first : part.last + 1] if not block.is_ignored]
    glasses = (block.word("GLAS").replace("___BLANK", "model glass") for block in blocks)
    words = f"a {part.kind}"
    if names := ", ".join(name for name in glasses if name not in ("", "MIRROR")):
        words += f" of {_printable(names)}"
    return words + ", which holds the stop" * (part.first <= design.stop <= part.last)


def _line(key: str, value: str | float, comment: str = "") -> str:
    line = f"{key} = {_value(value)}"
    return f"{line.ljust(_COMMENT_COLUMN)} # {comment}" if comment else line


def _value(value: str | float) -> str:
    """A TOML number, or a string in which all that could end it is escaped."""
    if not isinstance(value, str):
        return f"{value:z.10g}"
    escaped = (each if each.isprintable() and each not in '"\\' else f"\\U{ord(each):08X}" for each in value)
    return f'"{"".join(escaped)}"'


def _printable(text: str) -> str:
    """A line's worth of the design's text, with nothing that could end a comment or steer a terminal."""
    return "".join(each if each.isprintable() else "?" for each in text[:_WIDTH])
