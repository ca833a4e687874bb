"""The lines of a sequential Zemax (.zmx) file, gathered into a header and a block for each surface."""

import math
import re
from contextlib import suppress
from typing import NoReturn

from alignlib.errors import AlignError
from alignlib.formats.agf import decimal
from alignlib.formats.glass import NO_GLASS
from alignlib.runtime.files import PathLike, as_path, read_bytes, read_text

MAX_BYTES = 2_000_000
MAX_SURFACES = 100

_UNITS_MM = {"MM": 1.0, "CM": 10.0, "IN": 25.4, "INCH": 25.4, "M": 1000.0, "METER": 1000.0}
_COMPUTED = (0, 3)  # the solves of a semi-diameter that follow the rays: Automatic and Maximum
_ENDLESS = 1e10  # in lens units: the number that Zemax itself uses for infinity
_AFTER_LAST_SURFACE = ("BLNK", "TOL", "MNUM", "MOFF", "DMFS")
_TEXT_START = rb"(?i)[\xef\xbb\xbf\xfe\xff\s]*(VERS|MODE|NAME)"  # after any byte-order mark
_OTHER_FORMATS = {
    ".zar": "a Zemax archive; download the vendor's ZMX file instead, or unpack it with unzar from zmxtools",
    ".zos": "in Zemax's binary format; download the vendor's ZMX file instead, or save it as .zmx",
    ".zmf": "a Zemax stock catalogue; download the one lens's ZMX file from its vendor",
}


class Block(dict[str, list[str]]):
    """The lines of the file's header, or of one surface: the words after each keyword."""

    unit_mm = 1.0  # the file's unit of length

    def __init__(self, place: str) -> None:
        self.place = place

    def refuse(self, problem: str) -> NoReturn:
        raise AlignError(f"{self.place}: {problem}")

    def keep_only(self, *keywords: str) -> None:
        for keyword in self.keys() - keywords:
            del self[keyword]

    def word(self, keyword: str, default: str = "") -> str:
        return (self.get(keyword) or [default])[0].upper()

    def number(self, keyword: str, position: int = 0, default: float = 0.0) -> float:
        words = self.get(keyword)
        if words is None or 0 < len(words) <= position:
            return default
        with suppress(ValueError, IndexError):
            value = decimal(words[position])
            if abs(value) < 1e12:
                return value
        self.refuse(f"{keyword} needs a finite number, not {' '.join(words)[:40]!r}")

    def mm(self, keyword: str, position: int = 0) -> float:
        """The `number` of a length, in mm."""
        return self.unit_mm * self.number(keyword, position)

    def size_mm(self, keyword: str, position: int = 0) -> float:
        """As `mm`, for a length that may be infinite: INF, INFINITY, or too large to be meant."""
        with suppress(ValueError, LookupError):
            if decimal(self[keyword][position]) >= _ENDLESS:
                return math.inf
        return self.mm(keyword, position)

    def is_stated(self, keyword: str) -> bool:
        """Whether a semi-diameter is an aperture. One that Zemax computed is only the beam's footprint."""
        return self.number(keyword, 1, default=1) not in _COMPUTED

    @property
    def kind(self) -> str:
        return self.word("TYPE", "STANDARD")

    @property
    def glass(self) -> str:
        """Of the medium that follows, or MIRROR."""
        return self.word("GLAS", "AIR")

    @property
    def is_endless(self) -> bool:
        return "INF" in self.word("DISZ")

    @property
    def thickness_mm(self) -> float:
        """To the next surface, or 0 if that `is_endless`."""
        return 0.0 if self.is_endless else self.mm("DISZ")

    @property
    def aperture_center_mm(self) -> list[float]:
        return [self.mm("OBDC"), self.mm("OBDC", 1)]

    @property
    def has_round_aperture(self) -> bool:
        return "CLAP" in self or "OBSC" in self or ("FLAP" in self and self.is_stated("DIAM"))

    @property
    def is_out_of_round(self) -> bool:
        """Whether its aperture is a rectangle or an ellipse."""
        return "SQAP" in self or self.number("ELAP") != self.number("ELAP", 1)


def read_blocks(path: PathLike) -> tuple[Block, list[Block]]:
    """The header, and a block for each surface from the object to the image.

    A glass that is picked up is copied, and an ignored surface becomes a coordinate break that does nothing.
    """
    other_format = _OTHER_FORMATS.get(as_path(path).suffix.lower())
    # It may be text under the wrong name.
    if other_format and not re.match(_TEXT_START, read_bytes(path, math.inf, first=200).replace(b"\0", b"")):
        raise AlignError(f"{path} is {other_format}")
    header = block = Block(str(path))
    blocks: list[Block] = []
    for line in read_text(path, MAX_BYTES).split("\n"):
        keyword, *words = line.split() or [""]
        keyword = keyword.upper()
        if keyword == "SURF":
            if words[:1] != [str(len(blocks))]:
                header.refuse(f"expected SURF {len(blocks)} but found {line.strip()[:40]!r}")
            if len(blocks) >= MAX_SURFACES + 2:
                header.refuse(f"there are more than {MAX_SURFACES} surfaces")
            block = Block(f"{path}, surface {len(blocks)}")
            blocks.append(block)
        elif keyword in ("PARM", "WAVM", "WAVN", "XDAT") and words:
            block[f"{keyword} {words[0]}"] = words[1:]
        else:
            block[keyword] = words
    if header.word("MODE", "SEQ") != "SEQ":
        header.refuse(f"MODE {header.word('MODE')} is not supported; save the lens in sequential mode")
    if len(blocks) < 3:
        header.refuse("this is not a whole Zemax text file; download the vendor's ZMX file")
    if _is_cut_short(*blocks[-2:]):
        block.refuse("the file is cut short before its image surface; download it again")
    unit = header.word("UNIT", "MM")
    if unit not in _UNITS_MM:
        header.refuse(f"unknown UNIT {unit}; the known ones are {', '.join(_UNITS_MM)}")

    for block in header, *blocks:
        block.unit_mm = _UNITS_MM[unit]
    for number, block in enumerate(blocks[1:-1], 1):
        if block.number("GLAS", 1) == 2:
            source = round(block.number("GLAS", 2))
            if not 0 <= source < number:
                block.refuse(f"GLAS picks up from surface {source}, which does not come before it")
            block["GLAS"] = blocks[source].get("GLAS", [])
    for block in blocks[1:-1]:
        if block.get("HIDE", [])[5:6] == ["1"]:  # "Ignore this surface"
            block.keep_only("STOP", "DIAM")
            block["TYPE"] = ["COORDBRK"]
    return header, blocks


def _is_cut_short(before: Block, last: Block) -> bool:
    """The last surface of a truncated file must not pass for the image."""
    return last.keys().isdisjoint(_AFTER_LAST_SURFACE) and bool(
        before.glass not in ("MIRROR", *NO_GLASS)
        or last.glass not in NO_GLASS
        or (last.number("CURV") and "DISZ" not in last)
        or last.number("DISZ")
        or not any(last)
    )


def primary_wavelength_nm(header: Block) -> float:
    primary = round(header.number("PWAV", default=1))
    for keyword, position in ((f"WAVM {primary}", 0), (f"WAVN {primary}", 0), ("WAVL", primary - 1)):
        if 0 <= position < len(header.get(keyword, ())):
            return 1000 * header.number(keyword, position)
    header.refuse(f"the primary wavelength (WAVM {primary}) is missing; give wavelength_nm")
