"""A whole Zemax design as a row of parts: its groups from air to air, its mirrors and its apertures."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

from alignlib.formats.zemax import Glasses, glass_pieces, read_lens, read_surface
from alignlib.formats.zemax_text import read_blocks

_ROUNDING_MM = 1e-6  # a gap that is negative by less is zero
_LEAST_APODIZATION = 0.5  # a weaker Gaussian, cut by the pupil, is more like a uniform beam than a whole one


@dataclass
class Part:
    """What becomes one element: a group of lenses, a mirror, or an aperture in air."""

    kind: str  # "lens", "mirror", "stop" or "aperture"
    first: int  # the file's numbers of its outer surfaces
    last: int
    diameter_mm: float = math.inf  # of an aperture in air; the lens file holds the others'
    obstruction_mm: float = 0.0
    name: str = "stop"
    half_ranges: tuple[float, ...] = ()  # to offer for its shifts and its tilts, in mm and degrees

    @property
    def is_aperture(self) -> bool:
        return self.kind in ("stop", "aperture")


class Design:
    """A lens file at its primary wavelength, and all that its system file is to say."""

    # What the file leaves open, and the import chooses.
    lead_mm: float  # from the plane z = 0 to the first part
    beam_mm: float  # the diameter in that plane
    beam_origin: str
    camera_gap_mm = 0.0
    pixel_um = 4.54  # of a common camera, as in the shipped systems

    def __init__(self, path: Path, glasses: Glasses, catalogues: Sequence[Path]) -> None:
        """`glasses` and `catalogues` are as for `read_lens`."""
        self.header, self.blocks = read_blocks(path)
        self.lens = read_lens(path, None, glasses, catalogues)
        self.image = len(self.blocks) - 1
        # Zemax starts with the stop on surface 1.
        self.stop = next((number for number, block in enumerate(self.blocks) if "STOP" in block), 1)
        self.parts = list(self._groups())  # in the order that light meets them
        self._require_real_gaps()
        self.notes = list(self._omissions())  # each departure of the system from the design
        # The beam's diameter at 1/e² as a share of the pupil's, or None for a uniform beam.
        self.gaussian_share = self._apodization()
        for aperture in list(self._apertures()):
            self._insert(aperture)
        for kind, letter in ("lens", "L"), ("mirror", "M"), ("aperture", "A"):
            for count, part in enumerate((part for part in self.parts if part.kind == kind), 1):
                part.name = f"{letter}{count}"

    def path_mm(self, start: int, end: int) -> float:
        """The distance along the light between two surfaces. Surface 0, the object, may be at infinity."""
        paths = -self.blocks[0].size_mm("DISZ"), *self.lens.paths_mm
        return paths[end] - paths[start]

    @property
    def object_mm(self) -> float:
        """From the object to the first part."""
        return self.path_mm(0, self.parts[0].first)

    @property
    def gaps_mm(self) -> list[float]:
        """Between each two parts."""
        return [self.path_mm(one.last, other.first) for one, other in pairwise(self.parts)]

    @property
    def image_gap_mm(self) -> float:
        """From the last part to the image."""
        return self.path_mm(self.parts[-1].last, self.image)

    def _groups(self) -> Iterator[Part]:
        surfaces = dict(zip(self.lens.numbers, self.lens.surfaces, strict=True))
        for piece in glass_pieces(surfaces):
            if surfaces[piece[-1]].index_after != 1:
                self.blocks[piece[-1]].refuse(
                    "the image lies inside glass, but a camera stands in air; add a surface to the design "
                    "where that glass ends"
                )
            yield Part(
                "mirror" if any(surfaces[each].mirror for each in piece) else "lens", piece[0], piece[-1]
            )

    def _require_real_gaps(self) -> None:
        for block in self.blocks[1:-1]:
            if block.is_endless:
                block.refuse(
                    "its thickness (DISZ) is infinite; give the distance to the next part or the camera"
                )
        if self.object_mm <= 0:
            self.blocks[0].refuse(
                "the object is virtual or touches the first lens, but a source must stand before the optics; "
                "add the optics that form that object to the design"
            )
        for (before, part), gap_mm in zip(pairwise(self.parts), self.gaps_mm, strict=True):
            if gap_mm < -_ROUNDING_MM:
                self.blocks[part.first].refuse(
                    f"it lies {-gap_mm:.4g} mm before surface {before.last} along the light, and a bench has "
                    "no negative gaps; check the signs of the thicknesses (DISZ) between them"
                )

    def _omissions(self) -> Iterator[str]:
        for omitted in self.lens.omitted:
            yield f"The design has {omitted}, which this system leaves out."
        if self.lens.has_cancelling_breaks:
            yield "The parts between those breaks stand centered on the axis here."
        for number, block in enumerate(self.blocks[1:-1], 1):
            if block.is_out_of_round:
                yield (
                    f"The aperture at surface {number} is not round, and is taken as the widest circle that "
                    "fits in it."
                )

    def _apodization(self) -> float | None:
        """Zemax's amplitude is exp(-G ρ²) at ρ radii of the pupil. GFAC gives G, then 1 for Gaussian."""
        factor, kind = self.header.number("GFAC"), self.header.number("GFAC", 1)
        if kind == 1 and factor >= _LEAST_APODIZATION:
            self.notes.append(
                "The beam is Gaussian. Zemax cuts it at the pupil's edge, but here only the apertures cut it."
            )
            return 1 / math.sqrt(factor)
        if kind == 2 or (kind == 1 and factor):
            self.notes.append("The design's apodization is weak, and the beam is taken to be uniform.")
        return None

    def _apertures(self) -> Iterator[Part]:
        """The stop, if it stands in air, and every other surface in air that stops light."""
        for number, block in enumerate(self.blocks[1:-1], 1):
            is_in_group = any(part.first <= number <= part.last for part in self.parts)
            if is_in_group or block.kind == "COORDBRK" or any(block.aperture_center_mm):
                continue
            if block.has_round_aperture or block.keys() & {"STOP", "SQAP", "ELAP"}:
                surface, kind = read_surface(block), "stop" if "STOP" in block else "aperture"
                hole_mm = 0.0 if block.number("OBSC") else surface.obstruction_mm  # a ring is among the notes
                if kind == "stop" or hole_mm or surface.diameter_mm < math.inf:
                    yield Part(kind, number, number, surface.diameter_mm, hole_mm)

    def _insert(self, aperture: Part) -> None:
        self.parts = sorted([*self.parts, aperture], key=lambda part: part.first)
        is_past_image = aperture is self.parts[-1] and self.image_gap_mm <= 0
        if is_past_image or min(self.object_mm, *self.gaps_mm) <= -_ROUNDING_MM:
            self.leave_out(aperture, "it does not lie between its neighbors")

    def leave_out(self, aperture: Part, reason: str) -> None:
        self.parts.remove(aperture)
        self.notes.append(f"The {aperture.kind} at surface {aperture.first} is left out: {reason}.")
