"""Read sequential Zemax (.zmx) files, refusing by name what a `Surface` cannot represent."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import NoReturn

import numpy as np
from scipy.spatial.transform import Rotation

from alignlib.errors import AlignError
from alignlib.files import PathLike, read_text
from alignlib.formats.folds import OffAxis, unfolded
from alignlib.formats.glass import ModelGlass, glass_index
from alignlib.optics.placement import BENCH, Pose
from alignlib.optics.system import Surface

MAX_BYTES = 2_000_000
MAX_SURFACES = 100

_UNITS_MM = {"MM": 1.0, "CM": 10.0, "IN": 25.4, "INCH": 25.4, "M": 1000.0, "METER": 1000.0}
_TYPES = ("STANDARD", "EVENASPH", "TOROIDAL", "COORDBRK")
_AFTER_LAST_SURFACE = ("BLNK", "TOL", "MNUM", "MOFF", "DMFS")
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


@dataclass(frozen=True)
class _Block:
    """The lines of the file's header, or of one surface: the words after each keyword."""

    place: str
    lines: dict[str, list[str]] = field(default_factory=dict)

    def refuse(self, problem: str) -> NoReturn:
        raise AlignError(f"{self.place}: {problem}")

    def word(self, keyword: str, default: str = "") -> str:
        return (self.lines.get(keyword) or [default])[0].upper()

    def number(self, keyword: str, position: int = 0, default: float = 0.0) -> float:
        words = self.lines.get(keyword)
        if words is None or 0 < len(words) <= position:
            return default
        try:
            value = float(words[position].replace(",", "."))
        except (ValueError, IndexError):
            value = math.nan
        if not abs(value) < 1e12:
            self.refuse(f"{keyword} needs a finite number, not {' '.join(words)[:40]!r}")
        return value


def read_lens(
    path: PathLike, wavelength_nm: float | None = None, glasses: Mapping[str, str | float] | None = None
) -> Lens:
    """The lens in a Zemax file, at `wavelength_nm` or else at the file's primary wavelength.

    `glasses` gives an index, or another name, for any of the file's glass names.
    """
    header, blocks = _read_blocks(path)
    if (unit := header.word("UNIT", "MM")) not in _UNITS_MM:
        header.refuse(f"unknown UNIT {unit}; the known ones are {', '.join(_UNITS_MM)}")
    wavelength_nm = _primary_wavelength_nm(header) if wavelength_nm is None else wavelength_nm
    if not (isinstance(wavelength_nm, Real) and 100 <= float(wavelength_nm) <= 20_000):
        header.refuse(f"the wavelength, {wavelength_nm} nm, must be a number from 100 to 20000 nm")
    for block in blocks[1:-1]:
        if (kind := block.word("TYPE", "STANDARD")) not in _TYPES:
            block.refuse(f"surface type {kind} is not supported; only {', '.join(_TYPES)} are")
        if any(block.number("SCBD", position) for position in range(3, 8)):
            block.refuse("a tilted or decentered surface (SCBD) is not supported; use coordinate breaks")
    if blocks[0].word("GLAS"):
        blocks[0].refuse(f"the object lies in {blocks[0].word('GLAS')}; light must start in air")

    chosen = {name.upper(): glass for name, glass in (glasses or {}).items()}
    for key, given in chosen.items():
        if not (isinstance(given, str) or (isinstance(given, Real) and 1 <= float(given) <= 5)):
            header.refuse(f"glasses gives {given!r} for {key}; give a name, or an index from 1 to 5")
    catalogues = tuple(header.lines.get("GCAT", ()))
    found: dict[int, Surface] = {}
    z, index = 0.0, 1.0
    for number, block in enumerate(blocks[1:-1], start=1):
        if block.word("TYPE") != "COORDBRK":
            glass = _glass_block(blocks, number)
            mirror = glass.word("GLAS") == "MIRROR"
            after = index if mirror else _index(glass, wavelength_nm, catalogues, chosen)
            # A surface with air on both sides matters only as an aperture inside the lens.
            if mirror or index != 1 or after != 1 or (found and block.lines.keys() & {"CLAP", "OBSC"}):
                found[number] = _surface(block, z, after, mirror, _UNITS_MM[unit])
            index = after
        if found:
            z += math.inf if "INF" in block.word("DISZ") else block.number("DISZ") * _UNITS_MM[unit]
    while len(found) > 1 and _ends_with_aperture(list(found.values())):
        found.popitem()
    if not found:
        header.refuse("there is no lens or mirror between the object and the image")
    if math.isinf(found[max(found)].z_mm):
        header.refuse(f"a thickness (DISZ) before surface {max(found)} is infinite")
    omitted = _place(found, blocks, _UNITS_MM[unit])
    omitted += _other_apertures(found, blocks)
    name = " ".join(header.lines.get("NAME", ()))
    return Lens(name, wavelength_nm, tuple(found.values()), tuple(found), omitted)


def _read_blocks(path: PathLike) -> tuple[_Block, list[_Block]]:
    header = _Block(str(path))
    blocks: list[_Block] = []
    for line in read_text(path, MAX_BYTES).split("\n"):
        keyword, *words = line.split() or [""]
        keyword = keyword.upper()
        if keyword == "SURF":
            if words[:1] != [str(len(blocks))]:
                header.refuse(f"expected SURF {len(blocks)} but found {line.strip()[:40]!r}")
            if len(blocks) >= MAX_SURFACES + 2:
                header.refuse(f"there are more than {MAX_SURFACES} surfaces")
            blocks.append(_Block(f"{path}, surface {len(blocks)}"))
        elif keyword in ("PARM", "WAVM", "WAVN") and words:
            (blocks or [header])[-1].lines[f"{keyword} {words[0]}"] = words[1:]
        else:
            (blocks or [header])[-1].lines[keyword] = words
    if header.word("MODE", "SEQ") != "SEQ":
        header.refuse(f"MODE {header.word('MODE')} is not supported; save the lens in sequential mode")
    if len(blocks) < 3:
        header.refuse("this is not a whole Zemax text file; save a .zos or .zar file as .zmx first")
    # Without this check, the last surface of a truncated file would pass for the image.
    image = blocks[-1]
    if not any(keyword in image.lines for keyword in _AFTER_LAST_SURFACE):
        in_glass = blocks[-2].word("GLAS", "MIRROR") != "MIRROR"
        if (
            in_glass
            or "GLAS" in image.lines
            or image.number("CURV")
            or image.number("DISZ")
            or not any(image.lines)
        ):
            image.refuse("the file is cut short before its image surface; download it again")
    return header, blocks


def _primary_wavelength_nm(header: _Block) -> float:
    primary = round(header.number("PWAV", default=1))
    for keyword, position in ((f"WAVM {primary}", 0), (f"WAVN {primary}", 0), ("WAVL", primary - 1)):
        if 0 <= position < len(header.lines.get(keyword, ())):
            return 1000 * header.number(keyword, position)
    header.refuse(f"the primary wavelength (WAVM {primary}) is missing; give wavelength_nm")


def _place(found: dict[int, Surface], blocks: list[_Block], unit_mm: float) -> tuple[str, ...]:
    """Make folds of the coordinate breaks, in `found`.

    Breaks that are no folds but cancel are left out, and named in the result. Any others are refused.
    """
    pose, poses, breaks = BENCH, {}, {}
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
    breaks = {number: values for number, values in breaks.items() if any(values)}
    first, start = min(found), np.zeros(3)
    if found[first].is_paraboloid and min(breaks, default=first + 1) > first:  # a section, by its aperture
        start[:2] = [unit_mm * blocks[first].number("OBDC", position) for position in (0, 1)]
    try:
        if breaks or start.any():
            surfaces = list(unfolded(list(found.values()), [poses[number] for number in found], start))
            found.update(zip(list(found), surfaces, strict=True))
    except OffAxis as error:
        if np.abs(np.reshape([*breaks.values()], (-1, 5)).sum(axis=0)).max() > 1e-9:
            blocks[list(found)[error.args[0]]].refuse(
                "an off-axis coordinate break (COORDBRK) tilts or decenters this surface; only a fold "
                "mirror or an off-axis parabola may stand off the beam's axis"
            )
        return tuple(f"a coordinate break (COORDBRK) at surface {number}" for number in breaks)
    return ()


def _other_apertures(found: dict[int, Surface], blocks: list[_Block]) -> tuple[str, ...]:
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


def _glass_block(blocks: list[_Block], number: int) -> _Block:
    """The surface that defines this one's glass, following pickups."""
    while blocks[number].number("GLAS", 1) == 2:
        source = round(blocks[number].number("GLAS", 2))
        if not 0 <= source < number:
            blocks[number].refuse(f"GLAS picks up from surface {source}, which does not come before it")
        number = source
    return blocks[number]


def _index(
    block: _Block, wavelength_nm: float, catalogues: tuple[str, ...], chosen: dict[str, str | float]
) -> float:
    name = block.word("GLAS", "AIR")
    if name == "AIR":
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
        block.refuse(f"{error}; give its index or another name in `glasses`")


def _surface(block: _Block, z_mm: float, index_after: float, mirror: bool, unit_mm: float) -> Surface:
    is_toroid = block.word("TYPE") == "TOROIDAL"
    orders = range(1, 9 - is_toroid) if is_toroid or block.word("TYPE") == "EVENASPH" else ()
    aspheric = [block.number(f"PARM {order + is_toroid}") * unit_mm ** (1 - 2 * order) for order in orders]
    while aspheric and not aspheric[-1]:
        aspheric.pop()
    # A DIAM that Zemax computed is only the beam's footprint; MEMA is then nearer the glass's size.
    given = block.number("DIAM", 1) or "FLAP" in block.lines
    radius = block.number("CLAP", 1) or max(block.number("DIAM"), 0 if given else block.number("MEMA"))
    for keyword in block.lines.keys() & {"SQAP", "ELAP"}:  # the widest circle that fits
        radius = min(block.number(keyword), block.number(keyword, 1))
    surface = Surface(
        z_mm=z_mm,
        curvature=block.number("CURV") / unit_mm,
        index_after=index_after,
        conic=block.number("CONI"),
        aspheric=tuple(aspheric),
        mirror=mirror,
        diameter_mm=2 * unit_mm * radius if 0 < radius < 1e9 else math.inf,
        obstruction_mm=2 * unit_mm * max(block.number("CLAP"), block.number("OBSC", 1)),
    )
    if not is_toroid:
        return surface
    cross = 1 / (unit_mm * block.number("PARM 1")) if block.number("PARM 1") else 0.0
    if surface.is_flat:
        return replace(surface, cylinder="x", curvature=cross, conic=0.0)
    return replace(surface, cylinder="y", cross_curvature=cross)


def _ends_with_aperture(surfaces: list[Surface]) -> bool:
    before, last = surfaces[-2:]
    return before.index_after == last.index_after == 1 and not last.mirror
