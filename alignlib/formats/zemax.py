"""Read sequential Zemax (.zmx) files, refusing by name what a `Surface` cannot represent."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from alignlib.errors import AlignError
from alignlib.formats.aspheres import q_series
from alignlib.formats.folds import OffAxis, paths_along, unfolded
from alignlib.formats.glass import NO_GLASS, ModelGlass, glass_index
from alignlib.formats.zemax_text import MAX_SURFACES, Block, primary_wavelength_nm, read_blocks
from alignlib.optics.placement import BENCH, Pose
from alignlib.optics.system import Surface
from alignlib.runtime.files import PathLike, as_path

UNITS_MM = {"MM": 1.0, "CM": 10.0, "IN": 25.4, "INCH": 25.4, "M": 1000.0, "METER": 1000.0}
_TYPES = ("STANDARD", "EVENASPH", "XASPHERE", "QED_TYPE", "TOROIDAL", "COORDBRK")
_MAX_TERMS = 30
_COMPUTED = (0, 3)  # the solves of a semi-diameter that follow the rays: Automatic and Maximum
OTHER_CONFIGURATIONS = "other configurations (MNUM) than the one that it was saved in"
_OTHER_APERTURES = {
    "SQOB": "a rectangular obstruction",
    "ELOB": "an elliptical obstruction",
    "SPID": "a spider",
    "UDAD": "a user-defined aperture",
    "OBDC": "a decentered aperture",
}


@dataclass(frozen=True)
class Lens:
    """The optics of a lens file at one wavelength, without its object, image and dummy surfaces."""

    name: str
    wavelength_nm: float
    surfaces: tuple[Surface, ...]  # in mm from the first vertex
    numbers: tuple[int, ...]  # of those surfaces in the file
    omitted: tuple[str, ...] = ()  # what the file also holds that leaves the focal length as it is
    # Along the light from the file's surface 1 to each of its surfaces, from that one to the image:
    paths_mm: tuple[float, ...] = field(default=(), repr=False, compare=False)

    @property
    def focal_length_mm(self) -> float:
        """The paraxial effective focal length: positive for a converging lens or mirror.

        A cylinder's is along its profile, and an off-axis parabola's is its parent's. Folds are ignored.
        """
        height, slope, index, z = 1.0, 0.0, 1.0, 0.0  # the slope is n u, and n changes sign at a mirror
        for surface in self.surfaces:
            height += (surface.z_mm - z) * slope / index
            after = -index if surface.mirror else math.copysign(surface.index_after, index)
            slope -= height * (after - index) * (surface.curvature + 2 * sum(surface.aspheric[:1]))
            index, z = index if surface.fold_deg else after, surface.z_mm
        return -1 / slope if slope else math.inf


def read_lens(
    path: PathLike,
    wavelength_nm: float | None = None,
    glasses: Mapping[str, str | float] | None = None,
    catalogues: Sequence[PathLike] = (),
) -> Lens:
    """The lens in a Zemax file, at `wavelength_nm` or else at the file's primary wavelength.

    `glasses` gives an index, or another name, for any of the file's glass names. `catalogues` are .agf files
    to look in first; those that the file names and that lie beside it are found anyway.
    """
    return read_span(path, wavelength_nm, glasses, catalogues, (1, MAX_SURFACES))


def read_span(
    path: PathLike,
    wavelength_nm: float | None,
    glasses: Mapping[str, str | float] | None,
    catalogues: Sequence[PathLike],
    span: tuple[float, float],
) -> Lens:
    """As `read_lens`, but the surfaces before `span[0]` and after `span[1]` are only stand-ins."""
    header, blocks = read_blocks(path)
    if (unit := header.word("UNIT", "MM")) not in UNITS_MM:
        header.refuse(f"unknown UNIT {unit}; the known ones are {', '.join(UNITS_MM)}")
    wavelength_nm = primary_wavelength_nm(header) if wavelength_nm is None else wavelength_nm
    if not (isinstance(wavelength_nm, Real) and 100 <= float(wavelength_nm) <= 20_000):
        header.refuse(f"the wavelength, {wavelength_nm} nm, must be a number from 100 to 20000 nm")
    chosen = _overrides(header, blocks, glasses or {})
    sources = glass_sources(header, Path(path).parent, catalogues)
    if span[0] <= 1 and (medium := blocks[0].word("GLAS", "AIR")) not in NO_GLASS and chosen.get(medium) != 1:
        blocks[0].refuse(f"the object lies in {medium}; light must start in air")
    originals = blocks  # an ignored surface can still lend its glass to a pickup
    blocks = [
        blocks[0],
        *(Block(each.place) if each.is_ignored else each for each in blocks[1:-1]),
        blocks[-1],
    ]
    has_mirror = any(block.word("GLAS") == "MIRROR" for block in blocks)
    blocks = [
        _stand_in(block, has_mirror) if 0 < number < span[0] or span[1] < number < len(blocks) - 1 else block
        for number, block in enumerate(blocks)
    ]
    for block in blocks[1:-1]:
        if (kind := block.word("TYPE", "STANDARD")) not in _TYPES:
            block.refuse(
                f"surface type {kind} is not supported; only {', '.join(_TYPES)} are. "
                "An element can leave it out with `surfaces`"
            )
        if any(block.number("SCBD", position) for position in range(3, 8)):
            block.refuse("a tilted or decentered surface (SCBD) is not supported; use coordinate breaks")

    found: dict[int, Surface] = {}
    z, index = 0.0, 1.0
    for number, block in enumerate(blocks[1:-1], start=1):
        if block.word("TYPE") != "COORDBRK" and not originals[number].is_ignored:
            glass = _glass_block(originals, number)
            if mirror := glass.word("GLAS") == "MIRROR":
                after = index
            elif block is originals[number] or glass.word("GLAS", "AIR") in NO_GLASS:
                after = _index(glass, wavelength_nm, sources, chosen)
            else:  # a stand-in's glass may be unknown
                after = 1.0 if chosen.get(glass.word("GLAS")) == 1 else 1.5
            # A surface with air on both sides matters only as an aperture inside the lens.
            if mirror or index != 1 or after != 1 or (found and has_round_aperture(block)):
                found[number] = read_surface(block, z, after, mirror, UNITS_MM[unit])
            index = after
        if found:
            z += math.inf if "INF" in block.word("DISZ") else block.number("DISZ") * UNITS_MM[unit]
    while len(found) > 1 and _ends_with_aperture(list(found.values())):
        found.popitem()
    if not found:
        header.refuse("there is no lens or mirror between the object and the image")
    if math.isinf(found[max(found)].z_mm):
        header.refuse(f"a thickness (DISZ) before surface {max(found)} is infinite")
    _size_by_neighbours(found)
    omitted, paths = _place(found, blocks, UNITS_MM[unit])
    omitted += _other_apertures(found, blocks)
    omitted += (OTHER_CONFIGURATIONS,) * (blocks[-1].number("MNUM") > 1)
    name = " ".join(header.lines.get("NAME", ()))
    return Lens(name, wavelength_nm, tuple(found.values()), tuple(found), omitted, tuple(paths))


def _overrides(
    header: Block, blocks: list[Block], glasses: Mapping[str, str | float]
) -> dict[str, str | float]:
    names = dict.fromkeys(name for block in blocks if (name := block.word("GLAS", "MIRROR")) != "MIRROR")
    chosen: dict[str, str | float] = {}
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


def glass_sources(header: Block, folder: Path, given: Sequence[PathLike]) -> list[str | Path]:
    """The user's files, then the file's own list, each name after any .agf of that name in `folder`."""
    sources: list[str | Path] = [
        as_path(each) for each in ([given] if isinstance(given, str | Path) else given)
    ]
    beside = {file.stem.upper(): file for file in folder.glob("*.[aA][gG][fF]")}
    for name in header.lines.get("GCAT", ()):
        sources += filter(None, [beside.get(name.upper().removesuffix(".AGF")), name])
    return sources


def _stand_in(block: Block, has_mirror: bool) -> Block:
    """Of a surface that is left out, only what steers the beam."""
    is_break, is_mirror = block.word("TYPE") == "COORDBRK", block.word("GLAS") == "MIRROR"
    if is_break and has_mirror:
        return block
    kept = ("DISZ", "GLAS", *(("CURV", "CONI", "OBDC") if is_mirror else ()))
    lines = {keyword: block.lines[keyword] for keyword in kept if keyword in block.lines}
    return Block(block.place, lines | ({"TYPE": ["COORDBRK"]} if is_break else {}))


def _size_by_neighbours(found: dict[int, Surface]) -> None:
    """A face of no stated size is as wide as the widest stated face of its piece of glass."""
    piece: list[int] = []
    for number, surface in found.items():
        piece.append(number)
        if surface.index_after == 1 or number == max(found):
            stated = [found[each].diameter_mm for each in piece if found[each].diameter_mm < math.inf]
            for each in piece:
                if stated and found[each].diameter_mm == math.inf:
                    found[each] = replace(found[each], diameter_mm=max(stated))
            piece = []


def _place(
    found: dict[int, Surface], blocks: list[Block], unit_mm: float
) -> tuple[tuple[str, ...], list[float]]:
    """Make folds of the coordinate breaks, in `found`, and measure `Lens.paths_mm`.

    Breaks that are no folds but cancel are left out, and named in the result. Any others are refused.
    """
    pose, poses, breaks = BENCH, {}, {}
    paths, heading = [0.0], 1  # as they are if the breaks are left out
    for number, block in enumerate(blocks[1:-1], start=1):
        if block.word("TYPE") == "COORDBRK":
            breaks[number] = x, y, *angles = [block.number(f"PARM {parameter}") for parameter in range(1, 6)]
            is_reversed = bool(block.number("PARM 6"))
            turn = Rotation.from_euler("xyz" if is_reversed else "XYZ", angles, degrees=True).as_matrix()
            shift = unit_mm * np.array([[x], [y], [0]])
            pose = pose.then(Pose(turn[None], (turn @ shift if is_reversed else shift)[None]))
        poses[number] = pose
        depth = 0.0 if "INF" in block.word("DISZ") else unit_mm * block.number("DISZ")
        pose = pose.then(Pose(BENCH.rotation, np.array([[[0], [0], [depth]]])))
        heading *= -1 if number in found and found[number].mirror else 1
        paths.append(paths[-1] + heading * depth)
    poses[len(blocks) - 1] = pose
    breaks = {number: values for number, values in breaks.items() if any(values)}
    first, start = min(found), np.zeros(3)
    if found[first].is_paraboloid and min(breaks, default=first + 1) > first:  # a section, by its aperture
        start[:2] = [unit_mm * blocks[first].number("OBDC", position) for position in (0, 1)]
    try:
        if breaks or start.any():
            met = unfolded(list(found.values()), [poses[number] for number in found], start)
            steps = dict(zip(found, met, strict=True))
            found.update({number: step[0] for number, step in steps.items()})
            paths = paths_along({number: step[1:] for number, step in steps.items()}, poses)
    except OffAxis as error:
        if np.abs(np.reshape([*breaks.values()], (-1, 5)).sum(axis=0)).max() > 1e-9:
            blocks[list(found)[error.args[0]]].refuse(
                "an off-axis coordinate break (COORDBRK) tilts or decenters this surface; only a fold "
                "mirror or an off-axis parabola may stand off the beam's axis"
            )
        return tuple(f"a coordinate break (COORDBRK) at surface {number}" for number in breaks), paths
    return (), paths


def _other_apertures(found: dict[int, Surface], blocks: list[Block]) -> tuple[str, ...]:
    """Name each that is no centered circle. That of an off-axis parabola is centered on its section."""
    named = []
    for number, block in enumerate(blocks[1:-1], start=1):
        is_off_center = block.number("OBDC") or block.number("OBDC", 1)
        is_section = number in found and found[number].parabola
        named += [
            f"{meaning} ({keyword}) at surface {number}"
            for keyword, meaning in _OTHER_APERTURES.items()
            if keyword in block.lines and (keyword != "OBDC" or (is_off_center and not is_section))
        ]
        if block.number("OBSC"):
            named.append(f"a ring-shaped obstruction (OBSC) at surface {number}")
    return tuple(named)


def _glass_block(blocks: list[Block], number: int) -> Block:
    """The surface that defines this one's glass, following pickups."""
    while blocks[number].number("GLAS", 1) == 2:
        source = round(blocks[number].number("GLAS", 2))
        if not 0 <= source < number:
            blocks[number].refuse(f"GLAS picks up from surface {source}, which does not come before it")
        number = source
    return blocks[number]


def _index(
    block: Block, wavelength_nm: float, catalogues: list[str | Path], chosen: dict[str, str | float]
) -> float:
    name = block.word("GLAS", "AIR")
    if name in NO_GLASS and name not in chosen:
        return 1.0
    if name not in chosen and (name == "___BLANK" or block.number("GLAS", 1) == 1):
        model = ModelGlass(*(block.number("GLAS", position) for position in (3, 4, 5)))
        if not (1 <= model.index_d <= 5 and model.abbe >= 0):
            block.refuse(f"model glass {name} has index {model.index_d:g} and Abbe number {model.abbe:g}")
        return model.index(wavelength_nm)
    if name not in chosen and block.number("GLAS", 1) == 4:
        block.refuse(f"glass {name} has an offset solve, which is not supported; give its index in `glasses`")
    # The index on the line of a named glass is often a placeholder or stale, so it is never used.
    glass = chosen.get(name, name)
    try:
        return glass_index(glass, wavelength_nm, catalogues) if isinstance(glass, str) else float(glass)
    except AlignError as error:
        block.refuse(
            f"{error}; give its index or another name in `glasses`, or its .agf file in `catalogues`"
        )


def has_round_aperture(block: Block) -> bool:
    """A floating aperture (FLAP) stops no light if its size only follows the rays."""
    is_iris = "FLAP" in block.lines and block.number("DIAM", 1, 1) not in _COMPUTED
    return is_iris or "CLAP" in block.lines or "OBSC" in block.lines


def is_out_of_round(block: Block) -> bool:
    """Whether its aperture is a rectangle or an ellipse, of which `read_surface` keeps only a circle."""
    return "SQAP" in block.lines or block.number("ELAP") != block.number("ELAP", 1)


def read_surface(block: Block, z_mm: float, index_after: float, mirror: bool, unit_mm: float) -> Surface:
    """One surface's shape and apertures, from a file whose unit of length is `unit_mm`."""
    # A size that Zemax computed is only the footprint of the design's beam.
    is_stated = block.number("DIAM", 1, 1) not in _COMPUTED or "FLAP" in block.lines
    radius = block.size("CLAP", 1) or (is_stated and (block.size("DIAM") or block.size("FLAP", 1)))
    radius = radius or (block.number("MEMA", 1, 1) not in _COMPUTED and block.size("MEMA"))
    for keyword in block.lines.keys() & {"SQAP", "ELAP"}:  # the widest circle that fits
        radius = min(block.number(keyword), block.number(keyword, 1))
    surface = Surface(
        z_mm=z_mm,
        curvature=block.number("CURV") / unit_mm,
        index_after=index_after,
        conic=block.number("CONI"),
        aspheric=_aspheric(block, unit_mm),
        mirror=mirror,
        diameter_mm=2 * unit_mm * radius if 0 < radius < 1e9 else math.inf,
        obstruction_mm=2 * unit_mm * max(block.number("CLAP"), block.number("OBSC", 1)),
    )
    if block.word("TYPE") != "TOROIDAL":
        return surface
    cross = 1 / (unit_mm * block.number("PARM 1")) if block.number("PARM 1") else 0.0
    if surface.is_flat:
        return replace(surface, cylinder="x", curvature=cross, conic=0.0)
    return replace(surface, cylinder="y", cross_curvature=cross)


def _aspheric(block: Block, unit_mm: float) -> tuple[float, ...]:
    """The factors of r², r⁴, ..., in mm."""
    kind, radius_mm = block.word("TYPE"), unit_mm
    terms: list[float] | None = []
    if kind in ("EVENASPH", "TOROIDAL"):
        terms = [unit_mm * block.number(f"PARM {place}") for place in range(1 + (kind == "TOROIDAL"), 9)]
    elif kind in ("XASPHERE", "QED_TYPE"):
        first = 1 + (kind == "QED_TYPE")  # the count of terms, then the radius that they are scaled to
        count, radius_mm = round(block.number(f"XDAT {first}")), unit_mm * block.number(f"XDAT {first + 1}")
        terms = [unit_mm * block.number(f"XDAT {first + 2 + place}") for place in range(min(count, 1000))]
        while terms and not terms[-1]:
            terms.pop()
        if (
            f"XDAT {first}" not in block.lines
            or len(terms) > _MAX_TERMS
            or (terms and not 1e-3 < radius_mm < 1e5)
        ):
            block.refuse(f"{kind} needs a count of up to {_MAX_TERMS} terms and a positive radius in XDAT")
        if kind == "QED_TYPE" and terms:
            shape = block.number("CURV") / unit_mm, block.number("CONI")
            stated_mm = unit_mm * max(block.number("DIAM"), block.number("MEMA"))
            fits = (
                q_series(not block.number("XDAT 1"), terms, radius_mm, *shape, reach)
                for reach in (radius_mm, min(stated_mm or radius_mm, radius_mm))
            )
            terms = next(filter(None, fits), None)
    if terms is None:
        block.refuse("this QED_TYPE surface is too steep at its edge to be written as a power series")
    while terms and not terms[-1]:
        terms.pop()
    return tuple(term / radius_mm ** (2 * order) for order, term in enumerate(terms, 1))


def _ends_with_aperture(surfaces: list[Surface]) -> bool:
    before, last = surfaces[-2:]
    return before.index_after == last.index_after == 1 and not last.mirror
