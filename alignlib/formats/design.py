"""A whole Zemax design as a row of parts: its groups from air to air, its mirrors and its apertures."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

from alignlib.formats.zemax import (
    UNITS_MM,
    Lens,
    has_round_aperture,
    is_out_of_round,
    read_lens,
    read_surface,
)
from alignlib.formats.zemax_text import Block, read_blocks

_ROUNDING_MM = 1e-6  # a gap that is negative by less is zero
_LEAST_APODIZATION = 0.5  # a weaker Gaussian, cut by the pupil, is more like a uniform beam than a whole one


@dataclass(frozen=True)
class Part:
    """What becomes one element: a group of lenses, a mirror, or an aperture in air."""

    kind: str  # "lens", "mirror", "stop" or "aperture"
    first: int  # the file's numbers of its outer surfaces
    last: int
    name: str = ""
    diameter_mm: float = math.inf  # of an aperture in air; the lens file holds the others'
    obstruction_mm: float = 0.0

    @property
    def is_aperture(self) -> bool:
        return self.kind in ("stop", "aperture")


@dataclass(frozen=True)
class Design:
    """A lens file with its object, its image and the apertures that `read_lens` leaves out."""

    header: Block
    blocks: tuple[Block, ...]  # one for each surface, from the object to the image
    lens: Lens
    parts: tuple[Part, ...] = ()  # in the order that light meets them
    notes: tuple[str, ...] = ()  # what a system file made of these parts leaves out

    @property
    def unit_mm(self) -> float:
        return UNITS_MM[self.header.word("UNIT", "MM")]

    @property
    def image(self) -> int:
        return len(self.blocks) - 1

    @property
    def stop(self) -> int:
        """The number of the stop's surface. Zemax starts with it on surface 1."""
        return next((number for number, block in enumerate(self.blocks) if "STOP" in block.lines), 1)

    @property
    def gaussian_share(self) -> float | None:
        """The beam's diameter at 1/e² as a share of the pupil's; None if it is taken to be uniform.

        Zemax's amplitude is exp(-G ρ²) at a share ρ of the pupil's radius. GFAC gives G, then 1 for Gaussian.
        """
        factor, is_gaussian = self.header.number("GFAC"), self.header.number("GFAC", 1) == 1
        return 1 / math.sqrt(factor) if is_gaussian and factor >= _LEAST_APODIZATION else None

    def path_mm(self, start: int, end: int) -> float:
        """The distance along the light between two surfaces. Surface 0, the object, may be at infinity."""
        paths = (-self.unit_mm * self.blocks[0].size("DISZ"), *self.lens.paths_mm)
        return paths[end] - paths[start]


def read_design(path: Path, glasses: Mapping[str, str | float], catalogues: Sequence[Path]) -> Design:
    """The design at its primary wavelength. `glasses` and `catalogues` are as for `read_lens`."""
    header, blocks = read_blocks(path)
    design = Design(header, tuple(blocks), read_lens(path, None, glasses, catalogues))
    groups = list(_groups(design))
    _require_real_gaps(design, groups)
    notes = [f"The design has {omitted}, which this system leaves out." for omitted in design.lens.omitted]
    if any("COORDBRK" in omitted for omitted in design.lens.omitted):
        notes.append("The parts between those breaks stand centered on the axis here.")
    notes += [
        f"The aperture at surface {number} is not round, and is taken as the widest circle that fits in it."
        for number, block in enumerate(blocks[1:-1], start=1)
        if is_out_of_round(block) and not block.is_ignored
    ]
    notes += _apodization_notes(design)
    parts = list(groups)
    for aperture in _apertures(design, groups):
        trial = sorted([*parts, aperture], key=lambda part: part.first)
        ends = [(0, trial[0].first), *((one.last, other.first) for one, other in pairwise(trial))]
        is_before_image = aperture is not trial[-1] or design.path_mm(aperture.last, design.image) > 0
        if is_before_image and all(design.path_mm(*pair) > -_ROUNDING_MM for pair in ends):
            parts = trial
        else:
            notes.append(
                f"The {aperture.kind} at surface {aperture.first} is left out, because it does not lie "
                "between its neighbors."
            )
    return replace(design, parts=tuple(_named(parts)), notes=tuple(notes))


def _apodization_notes(design: Design) -> list[str]:
    kind = design.header.number("GFAC", 1)
    if design.gaussian_share:
        return [
            "The beam is Gaussian. Zemax cuts it at the pupil's edge, but here only the apertures cut it."
        ]
    if kind == 2 or (kind == 1 and design.header.number("GFAC")):
        return ["The design's apodization is weak, and the beam is taken to be uniform."]
    return []


def _groups(design: Design) -> Iterator[Part]:
    """The pieces of glass and the mirrors, each from air to air."""
    first, kind = 0, "lens"
    for number, surface in zip(design.lens.numbers, design.lens.surfaces, strict=True):
        if not first and surface.index_after == 1 and not surface.mirror:
            continue  # an aperture in air
        first, kind = first or number, "mirror" if surface.mirror else kind
        if surface.index_after == 1:
            yield Part(kind, first, number)
            first, kind = 0, "lens"
    if first:
        design.blocks[design.lens.numbers[-1]].refuse(
            "the image lies inside glass, but a camera stands in air; add a surface to the design where "
            "that glass ends"
        )


def _require_real_gaps(design: Design, groups: list[Part]) -> None:
    for block in design.blocks[1:-1]:
        if "INF" in block.word("DISZ") and not block.is_ignored:
            block.refuse("its thickness (DISZ) is infinite; give the distance to the next part or the camera")
    if design.path_mm(0, groups[0].first) <= 0:
        design.blocks[0].refuse(
            "the object is virtual or touches the first lens, but a source must stand before the optics; "
            "add the optics that form that object to the design"
        )
    for before, group in pairwise(groups):
        if (gap_mm := design.path_mm(before.last, group.first)) < -_ROUNDING_MM:
            design.blocks[group.first].refuse(
                f"it lies {-gap_mm:.4g} mm before surface {before.last} along the light, and a bench has no "
                "negative gaps; check the signs of the thicknesses (DISZ) between them"
            )


def _apertures(design: Design, groups: list[Part]) -> Iterator[Part]:
    """The stop, if it stands in air, and every other surface in air that stops light."""
    for number, block in enumerate(design.blocks[1:-1], start=1):
        is_in_group = any(group.first <= number <= group.last for group in groups)
        is_decentered = block.number("OBDC") or block.number("OBDC", 1)
        if is_in_group or block.is_ignored or block.word("TYPE") == "COORDBRK" or is_decentered:
            continue
        is_stop = "STOP" in block.lines
        if is_stop or has_round_aperture(block) or block.lines.keys() & {"SQAP", "ELAP"}:
            surface = read_surface(block, 0.0, 1.0, False, design.unit_mm)
            hole_mm = 0.0 if block.number("OBSC") else surface.obstruction_mm  # a ring is among the notes
            if is_stop or hole_mm or surface.diameter_mm < math.inf:
                yield Part(
                    "stop" if is_stop else "aperture", number, number, "", surface.diameter_mm, hole_mm
                )


def _named(parts: list[Part]) -> Iterator[Part]:
    """Lenses are L1, L2 and so on, mirrors M1, and apertures other than the stop A1."""
    counts: Counter[str] = Counter()
    for part in parts:
        counts[part.kind] += 1
        name = "stop" if part.kind == "stop" else f"{part.kind[0].upper()}{counts[part.kind]}"
        yield replace(part, name=name)
