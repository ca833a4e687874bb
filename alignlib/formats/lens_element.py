"""The surfaces that an [[element]] takes from a Zemax file."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import TYPE_CHECKING

from alignlib.formats.toml_table import TableError, inside
from alignlib.formats.zemax import OTHER_CONFIGURATIONS, Lens, read_lens

if TYPE_CHECKING:
    from alignlib.formats.element_file import ElementTable, Surfaces


def surfaces_in_file(table: ElementTable, wavelength_nm: float) -> Surfaces:
    """From air to air, with the first vertex at z = 0."""
    glasses = table.glasses if table.given("glasses") else {}
    if not isinstance(glasses, dict):
        table.expect("glasses", "a table such as { N15 = 1.5 } when there is a `file`")
    with inside("file"):
        lens = read_lens(table.file, wavelength_nm, glasses, table.catalogues, span=table.surfaces)
    for omitted in lens.omitted:
        if omitted != OTHER_CONFIGURATIONS:
            raise TableError(
                "file", f"{table.file} has {omitted}, which an element cannot represent; remove it"
            )
        warnings.warn(f"{table.file} has {omitted}; they are not read", stacklevel=1)
    first, last = table.surfaces
    before = [surface for number, surface in lens.by_number.items() if number < first]
    surfaces = [surface for number, surface in lens.by_number.items() if first <= number <= last]
    if not surfaces or any(run[-1].index_after != 1 for run in (before, surfaces) if run):
        if table.given("surfaces"):
            table.expect("surfaces", f"a range from air to air among the file's surfaces {[*lens.by_number]}")
        raise TableError("file", f"{table.file} ends inside glass; an element must end in air")
    if not table.given("surfaces"):
        _refuse_windows(lens)
    if sum(surface.reverses for surface in before) % 2:
        surfaces = [surface.mirrored() for surface in surfaces]
    return [replace(surface, z_mm=surface.z_mm - surfaces[0].z_mm) for surface in surfaces]


def _refuse_windows(lens: Lens) -> None:
    """Vendors often model a laser diode's window beside the lens, and only the user knows if it is there."""
    shaped = {number for number, surface in lens.by_number.items() if surface.mirror or not surface.is_flat}
    kept = list(filter(shaped.intersection, lens.pieces)) or lens.pieces[:1]
    first, last, whole = kept[0][0], kept[-1][-1], [min(lens.by_number), max(lens.by_number)]
    if [first, last] != whole:
        raise TableError(
            "file",
            f"{'ends' if first == whole[0] else 'begins'} with a flat window; set surfaces = {[first, last]} "
            f"to leave it out, or surfaces = {whole} if it moves with the lens",
        )
