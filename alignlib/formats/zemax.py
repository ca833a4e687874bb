"""Read sequential Zemax (.zmx) files, refusing by name what a `Surface` cannot represent."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from numbers import Real
from pathlib import Path

import numpy as np

from alignlib.arrays import Array
from alignlib.errors import AlignError
from alignlib.formats.aspheres import aspheric_terms
from alignlib.formats.folds import Surfaces, unfolded
from alignlib.formats.glass import NO_GLASS, Catalogues, glass_index, model_index
from alignlib.formats.zemax_text import MAX_SURFACES, Block, primary_wavelength_nm, read_blocks
from alignlib.optics.errors import OpticsError
from alignlib.optics.system import Surface
from alignlib.runtime.files import PathLike, as_path

Glasses = Mapping[str, str | float]  # an index, or another name, for any of a file's glass names

# The remedies that name an element's keys.
GIVE_GLASS = "give its index or another name in `glasses`, or its .agf file in `catalogues`"
GIVE_INDEX = "give its index in `glasses`"
LEAVE_OUT = "an element can leave it out with `surfaces`"

_TYPES = ("STANDARD", "EVENASPH", "XASPHERE", "QED_TYPE", "TOROIDAL", "COORDBRK")
OTHER_CONFIGURATIONS = "other configurations (MNUM) than the one that it was saved in"
_OTHER_APERTURES = {
    "SQOB": "a rectangular obstruction",
    "ELOB": "an elliptical obstruction",
    "SPID": "a spider",
    "UDAD": "a user-defined aperture",
}


@dataclass(frozen=True)
class Lens:
    """The optics of a lens file at one wavelength, without its object, image and dummy surfaces."""

    name: str
    wavelength_nm: float
    by_number: Surfaces  # by their numbers in the file, and in mm from the first vertex
    pieces: list[list[int]]  # the numbers of each group of lenses and of each mirror, from air to air
    omitted: tuple[str, ...]  # what the file also holds that leaves the focal length as it is
    paths_mm: list[float]  # along the light from the file's surface 1 to each surface, up to the image
    has_cancelling_breaks: bool  # which are no folds, and are among the `omitted`

    @property
    def surfaces(self) -> tuple[Surface, ...]:
        return tuple(self.by_number.values())

    @property
    def focal_length_mm(self) -> float:
        """The paraxial effective focal length: positive for a converging lens or mirror.

        A cylinder's is along its profile, and an off-axis parabola's is its parent's. Folds are ignored.
        """
        power = -float(self.ray_matrix(max(self.by_number) + 1, of_parents=True)[1, 0])
        return 1 / power if power else math.inf

    def ray_matrix(self, end: int, of_parents: bool = False) -> Array:
        """Takes a paraxial ray's height in mm and its reduced slope, n u, from surface 1 to surface `end`."""
        matrix, index, heading = np.eye(2), 1.0, 1
        for number, distance in enumerate(np.diff(self.paths_mm[:end]), 1):
            surface = self.by_number.get(number)
            if surface:
                curvature = heading * (surface.curvature + 2 * sum(surface.aspheric[:1]))
                if surface.parabola and not of_parents:  # a section's focal length is the longer
                    curvature *= math.cos(math.radians(surface.fold_deg / 2)) ** 2
                power = curvature * (-2 * index if surface.mirror else surface.index_after - index)
                matrix[1] -= power * matrix[0]
                index, heading = surface.index_after, -heading if surface.reverses else heading
            matrix[0] += distance / index * matrix[1]
        return matrix


def read_lens(
    path: PathLike,
    wavelength_nm: float | None = None,
    glasses: Glasses | None = None,
    catalogues: Sequence[PathLike] = (),
    *,
    span: tuple[float, float] = (1, MAX_SURFACES),
) -> Lens:
    """The lens in a Zemax file, at `wavelength_nm` or else at the file's primary wavelength.

    `glasses` gives an index, or another name, for any of the file's glass names. `catalogues` are .agf files
    to look in first; those that the file names and that lie beside it are found anyway.
    The surfaces before `span[0]` and after `span[1]`, which an element leaves out, are only stand-ins.
    """
    header, blocks = read_blocks(path)
    if wavelength_nm is None:
        wavelength_nm = primary_wavelength_nm(header)
    if not (isinstance(wavelength_nm, Real) and 100 <= float(wavelength_nm) <= 20_000):
        header.refuse(f"the wavelength, {wavelength_nm} nm, must be a number from 100 to 20000 nm")
    chosen, sources = _chosen_glasses(header, blocks, glasses or {}), glass_sources(header, catalogues)
    if span[0] <= 1 and chosen.get(blocks[0].glass) != 1:
        blocks[0].refuse(f"the object lies in {blocks[0].glass}; light must start in air")

    has_mirror = any(block.glass == "MIRROR" for block in blocks)
    found: Surfaces = {}
    z, index = 0.0, 1.0
    for number, block in enumerate(blocks[1:-1], 1):
        is_stand_in, is_mirror = not span[0] <= number <= span[1], block.glass == "MIRROR"
        if is_stand_in:
            _reduce_to_steering(block, has_mirror)
        _require_supported(block)
        if block.kind != "COORDBRK":
            if is_mirror:
                after = index
            elif is_stand_in:  # its glass may be unknown
                after = 1.0 if chosen.get(block.glass) == 1 else 1.5
            else:
                after = _index(block, wavelength_nm, sources, chosen)
            # A surface with air on both sides matters only as an aperture inside the lens.
            is_aperture = block.has_round_aperture or block.is_out_of_round
            if is_mirror or index != 1 or after != 1 or (found and is_aperture):
                found[number] = read_surface(block, z, after)
            index = after
        if found:  # the first vertex is at z = 0
            z += block.thickness_mm
    pieces = _pieces(found)
    if not pieces:
        header.refuse("there is no lens or mirror between the object and the image")
    last = pieces[-1][-1]
    if any(block.is_endless for block in blocks[min(found) : last]):
        header.refuse(f"a thickness (DISZ) before surface {last} is infinite")
    _size_by_neighbors(found, pieces)

    found = {number: found[number] for number in found if number <= last}
    found, paths, breaks = unfolded(found, blocks)
    omitted = [f"a coordinate break (COORDBRK) at surface {number}" for number in breaks]
    for number, block in enumerate(blocks[1:-1], 1):
        omitted += [f"{name} at surface {number}" for name in _other_apertures(block, found.get(number))]
    if blocks[-1].number("MNUM") > 1:
        omitted.append(OTHER_CONFIGURATIONS)
    name = " ".join(header.get("NAME", ()))
    return Lens(name, wavelength_nm, found, pieces, tuple(omitted), paths, bool(breaks))


def _chosen_glasses(header: Block, blocks: list[Block], glasses: Glasses) -> Glasses:
    """The user's choices by upper-case names. All that stands for air has the index 1."""
    names = dict.fromkeys(block.glass for block in blocks if block.word("GLAS", "MIRROR") != "MIRROR")
    chosen: dict[str, str | float] = dict.fromkeys(NO_GLASS, 1)
    for key, given in glasses.items():
        if not (isinstance(given, str) or (isinstance(given, Real) and 1 <= float(given) <= 5)):
            header.refuse(f"glasses gives {given!r} for {key}; give a name, or an index from 1 to 5")
        if key.upper() not in names:
            known = ", ".join(names) or "none"
            warnings.warn(
                f"glasses names {key}, which is not used: the file's glasses are {known}", stacklevel=1
            )
        chosen[key.upper()] = 1 if str(given).upper() in NO_GLASS else given
    return chosen


def glass_sources(header: Block, given: Sequence[PathLike]) -> Catalogues:
    """The user's files, then the file's own list, each name after any .agf of that name beside the file."""
    sources: list[str | Path] = list(map(as_path, [given] if isinstance(given, str | Path) else given))
    beside = {file.stem.upper(): file for file in Path(header.place).parent.glob("*.[aA][gG][fF]")}
    for name in header.get("GCAT", ()):
        sources += filter(None, [beside.get(name.upper().removesuffix(".AGF")), name])
    return sources


def _pieces(surfaces: Surfaces) -> list[list[int]]:
    pieces: list[list[int]] = []
    index = 1.0
    for number, surface in surfaces.items():
        if index != 1:
            pieces[-1].append(number)
        elif surface.mirror or surface.index_after != 1:
            pieces.append([number])
        index = surface.index_after
    return pieces


def _size_by_neighbors(surfaces: Surfaces, pieces: list[list[int]]) -> None:
    """A face of no stated size is as wide as the widest stated face of its piece of glass.

    But one that looks across air at another piece stays unsized, since it may end before they would meet.
    """
    inner = {number for first, second in pairwise(pieces) for number in (first[-1], second[0])}
    for piece in pieces:
        sizes = {number: surfaces[number].diameter_mm for number in piece}
        widest = max(filter(math.isfinite, sizes.values()), default=math.inf)
        for number in sizes.keys() - inner:
            surfaces[number] = replace(surfaces[number], diameter_mm=min(sizes[number], widest))


def _reduce_to_steering(block: Block, has_mirror: bool) -> None:
    """Of a surface that is left out, keep only what steers the beam."""
    if block.kind == "COORDBRK":
        if not has_mirror:
            block.keep_only("DISZ", "TYPE")
    elif block.glass == "MIRROR":
        block.keep_only("DISZ", "GLAS", "CURV", "CONI", "OBDC")
    else:
        block.keep_only("DISZ", "GLAS")


def _require_supported(block: Block) -> None:
    if block.kind not in _TYPES:
        problem = f"surface type {block.kind} is not supported, only {', '.join(_TYPES)} are"
        raise OpticsError(block.place, problem, LEAVE_OUT)
    if any(block.number("SCBD", position) for position in range(3, 8)):
        block.refuse("a tilted or decentered surface (SCBD) is not supported; use coordinate breaks")


def _other_apertures(block: Block, surface: Surface | None) -> list[str]:
    """Name each that is no centered circle. That of an off-axis parabola is centered on its section."""
    names = [f"{meaning} ({keyword})" for keyword, meaning in _OTHER_APERTURES.items() if keyword in block]
    if any(block.aperture_center_mm) and not (surface and surface.parabola):
        names.append("a decentered aperture (OBDC)")
    if block.number("OBSC"):
        names.append("a ring-shaped obstruction (OBSC)")
    return names


def _index(block: Block, wavelength_nm: float, catalogues: Catalogues, chosen: Glasses) -> float:
    name = block.glass
    if name not in chosen and (name == "___BLANK" or block.number("GLAS", 1) == 1):
        index_d, abbe, partial_offset = (block.number("GLAS", position) for position in (3, 4, 5))
        if not (1 <= index_d <= 5 and abbe >= 0):
            block.refuse(f"model glass {name} has index {index_d:g} and Abbe number {abbe:g}")
        return model_index(wavelength_nm, index_d, abbe, partial_offset)
    if name not in chosen and block.number("GLAS", 1) == 4:
        raise OpticsError(
            block.place, f"glass {name} has an offset solve, which is not supported", GIVE_INDEX
        )
    # The index on the line of a named glass is often a placeholder or stale, so it is never used.
    glass = chosen.get(name, name)
    try:
        return glass_index(glass, wavelength_nm, catalogues) if isinstance(glass, str) else float(glass)
    except AlignError as error:
        raise OpticsError(block.place, str(error), GIVE_GLASS) from None


def read_surface(block: Block, z_mm: float = 0.0, index_after: float = 1.0) -> Surface:
    """One surface's shape and apertures."""
    radius = block.size_mm("CLAP", 1)
    if block.is_stated("DIAM") or "FLAP" in block:
        radius = radius or block.size_mm("DIAM") or block.size_mm("FLAP", 1)
    if block.is_stated("MEMA"):
        radius = radius or block.size_mm("MEMA")
    for keyword in block.keys() & {"SQAP", "ELAP"}:  # the widest circle that fits
        radius = min(block.mm(keyword), block.mm(keyword, 1))
    surface = Surface(
        z_mm,
        block.number("CURV") / block.unit_mm,
        index_after,
        block.number("CONI"),
        aspheric_terms(block),
        mirror=block.glass == "MIRROR",
        diameter_mm=2 * radius if 0 < radius < 1e9 * block.unit_mm else math.inf,
        obstruction_mm=2 * max(block.mm("CLAP"), block.mm("OBSC", 1)),
    )
    if block.kind != "TOROIDAL":
        return surface
    cross = 1 / (block.mm("PARM 1") or math.inf)
    if surface.is_flat:
        return replace(surface, cylinder="x", curvature=cross, conic=0.0)
    return replace(surface, cylinder="y", cross_curvature=cross)
