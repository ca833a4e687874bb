"""A whole Zemax design as a row of parts: its groups from air to air, its mirrors and its apertures."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np

from alignlib.arrays import significant
from alignlib.formats.zemax import Glasses, read_lens, read_surface
from alignlib.formats.zemax_text import read_blocks

_ROUNDING_MM = 1e-6  # a gap that is negative by less is zero
_LEAST_APODIZATION = 0.5  # a weaker Gaussian, cut by the pupil, is more like a uniform beam than a whole one
_LEAD_MM = 10.0  # the least room before the first part, so that a drawing shows the arriving beam
_GUESS_MM = 5.0  # for a design with no system aperture: a beam that common optics pass
_GUESS_F_NUMBER = 5.0  # likewise for the cone from a near object: an NA of 0.1, as from a fiber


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
    camera_gap_mm = 0.0
    pixel_um = 4.54  # of a common camera, as in the shipped systems

    def __init__(self, path: Path, glasses: Glasses, catalogues: Sequence[Path]) -> None:
        """`glasses` and `catalogues` are as for `read_lens`."""
        self.header, self.blocks = read_blocks(path)
        self.lens = read_lens(path, None, glasses, catalogues)
        self.image = len(self.blocks) - 1
        # Zemax starts with the stop on surface 1.
        self.stop = next((number for number, block in enumerate(self.blocks) if "STOP" in block), 1)
        if self.lens.surfaces[-1].index_after != 1:
            self.blocks[max(self.lens.by_number)].refuse(
                "the image lies inside glass, but a camera stands in air; add a surface to the design "
                "where that glass ends"
            )
        mirrors = {number for number, surface in self.lens.by_number.items() if surface.mirror}
        self.parts = [  # in the order that light meets them
            Part("mirror" if mirrors.intersection(piece) else "lens", piece[0], piece[-1])
            for piece in self.lens.pieces
        ]
        self._require_real_gaps()
        self.notes = self._omissions()  # each departure of the system from the design
        # The beam's diameter at 1/e² as a share of the pupil's, or None for a uniform beam.
        self.gaussian_share = self._apodization()
        self._add_apertures()
        for kind, letter in ("lens", "L"), ("mirror", "M"), ("aperture", "A"):
            for count, part in enumerate((part for part in self.parts if part.kind == kind), 1):
                part.name = f"{letter}{count}"
        # From the plane z = 0 to the first part: a beam's width or so, or half of the way from an object.
        self.lead_mm = significant(min(max(_LEAD_MM, self._beam(0.0)[0]), self.object_mm / 2))
        self.beam_mm, self.beam_origin = self._beam(self.lead_mm)
        if self.gaussian_share:
            self.beam_mm *= self.gaussian_share
            self.beam_origin = f"at 1/e^2, {self.beam_origin} and its apodization"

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

    def _omissions(self) -> list[str]:
        notes = [f"The design has {each}, which this system leaves out." for each in self.lens.omitted]
        if self.lens.has_cancelling_breaks:
            notes.append("The parts between those breaks stand centered on the axis here.")
        return notes + [
            f"The aperture at surface {number} is not round, and is taken as the widest circle that "
            "fits in it."
            for number in range(1, self.image)
            if self.blocks[number].is_out_of_round
        ]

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

    def _add_apertures(self) -> None:
        """The stop, if it stands in air, and every other surface in air that stops light."""
        for number, block in enumerate(self.blocks[1:-1], 1):
            is_in_group = any(part.first <= number <= part.last for part in self.parts)
            if is_in_group or block.kind == "COORDBRK" or any(block.aperture_center_mm):
                continue
            if block.has_round_aperture or block.keys() & {"STOP", "SQAP", "ELAP"}:
                surface, kind = read_surface(block), "stop" if "STOP" in block else "aperture"
                hole_mm = 0.0 if block.number("OBSC") else surface.obstruction_mm  # a ring is among the notes
                if kind == "stop" or hole_mm or surface.diameter_mm < math.inf:
                    self._insert(Part(kind, number, number, surface.diameter_mm, hole_mm))

    def _insert(self, aperture: Part) -> None:
        self.parts = sorted([*self.parts, aperture], key=lambda part: part.first)
        is_past_image = aperture is self.parts[-1] and self.image_gap_mm <= 0
        if is_past_image or min(self.object_mm, *self.gaps_mm) <= -_ROUNDING_MM:
            self.leave_out(aperture, "it does not lie between its neighbors")

    def leave_out(self, aperture: Part, reason: str) -> None:
        self.parts.remove(aperture)
        self.notes.append(f"The {aperture.kind} at surface {aperture.first} is left out: {reason}.")

    def _beam(self, lead_mm: float) -> tuple[float, str]:
        """The diameter of the beam that fills the pupil, `lead_mm` before the first part, and its origin."""
        object_mm, header = self.path_mm(0, 1), self.header
        # The marginal ray's height and slope at surface 1, but for a scale that the system aperture sets.
        height, slope = ray = (1.0, 0.0) if math.isinf(object_mm) else (object_mm, 1.0)
        to_stop, to_image = map(self.lens.ray_matrix, (self.stop, self.image))
        at_stop = to_stop[0] @ ray
        with np.errstate(all="ignore"):
            at_pupil = at_stop / to_stop[0, 0] if slope else 1.0  # its height at the entrance pupil
            if "ENPD" in header:
                size = header.mm("ENPD")
                scale, origin = size / 2 / at_pupil, f"the design's entrance pupil of {size:.6g} mm"
            elif "FNUM" in header:
                size, is_working = header.number("FNUM"), header.number("FNUM", 1)
                leaving = to_image[1] @ ray if is_working else to_image[1, 0] * at_pupil
                scale, origin = 1 / (2 * size * leaving), f"the design's F-number of {size:.6g}"
            elif "OBNA" in header:
                size, is_angle = header.number("OBNA"), header.number("OBNA", 1)
                angle = np.radians(size) if is_angle else np.arcsin(size)
                scale, origin = np.tan(angle) / slope, f"the design's object-space NA of {np.sin(angle):.6g}"
            elif "FLOA" in header:
                size = 2 * self.blocks[self.stop].mm("DIAM")
                scale, origin = size / 2 / at_stop, f"the design's stop of {size:.6g} mm"
            else:
                guess_mm = min(_GUESS_MM, (self.object_mm - lead_mm) / _GUESS_F_NUMBER)
                return guess_mm, "a guess, because the design gives no aperture"
            diameter = abs(2 * scale * (height + slope * (self.path_mm(1, self.parts[0].first) - lead_mm)))
        if not 0 < diameter < math.inf:
            header.refuse(
                f"{origin} gives no beam of a finite width; give the design an entrance pupil diameter"
            )
        return float(diameter), f"from {origin}"
