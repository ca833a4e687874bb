"""The surfaces that an [[element]] takes from a Zemax file."""

from __future__ import annotations

import warnings
from bisect import bisect_left, bisect_right
from dataclasses import replace
from itertools import pairwise
from typing import TYPE_CHECKING

from alignlib.formats.toml_table import TableError, inside
from alignlib.formats.zemax import OTHER_CONFIGURATIONS, Lens, read_span

if TYPE_CHECKING:
    from alignlib.formats.element_file import ElementTable, Surfaces


def surfaces_in_file(table: ElementTable, wavelength_nm: float) -> Surfaces:
    """From air to air, with the first vertex at z = 0."""
    glasses = table.glasses if table.given("glasses") else {}
    if not isinstance(glasses, dict):
        table.expect("glasses", "a table such as { N15 = 1.5 } when there is a `file`")
    with inside("file"):
        lens = read_span(table.file, wavelength_nm, glasses, table.catalogues, table.surfaces)
    for omitted in lens.omitted:
        if omitted != OTHER_CONFIGURATIONS:
            raise TableError(
                "file", f"{table.file} has {omitted}, which an element cannot represent; remove it"
            )
        warnings.warn(f"{table.file} has {omitted}; they are not read", stacklevel=1)
    # The places in `lens.surfaces` at which the light arrives from air.
    starts = [0, *(place for place, surface in enumerate(lens.surfaces, 1) if surface.index_after == 1)]
    if table.given("surfaces"):
        surfaces = _chosen(table, lens, starts)
    else:
        _refuse_windows(lens, starts)
        surfaces = list(lens.surfaces)
    if surfaces[-1].index_after != 1:
        raise TableError("file", f"{table.file} ends inside glass; an element must end in air")
    return [replace(surface, z_mm=surface.z_mm - surfaces[0].z_mm) for surface in surfaces]


def _chosen(table: ElementTable, lens: Lens, starts: list[int]) -> Surfaces:
    first, last = table.surfaces
    start, end = bisect_left(lens.numbers, first), bisect_right(lens.numbers, last)
    if start >= end or start not in starts or end not in starts:
        table.expect("surfaces", f"a range from air to air among the file's surfaces {list(lens.numbers)}")
    is_backward = sum(surface.reverses for surface in lens.surfaces[:start]) % 2
    return [surface.mirrored() if is_backward else surface for surface in lens.surfaces[start:end]]


def _refuse_windows(lens: Lens, starts: list[int]) -> None:
    """Vendors often model a laser diode's window beside the lens, and only the user knows if it is there."""
    pieces = list(pairwise(starts))
    shaped = [
        (start, end)
        for start, end in pieces
        if any(surface.mirror or not surface.is_flat for surface in lens.surfaces[start:end])
    ]
    kept = shaped or pieces[:1]
    if pieces and (kept[0], kept[-1]) != (pieces[0], pieces[-1]):
        raise TableError(
            "file",
            f"{'ends' if kept[0] == pieces[0] else 'begins'} with a flat window; "
            f"set surfaces = [{lens.numbers[kept[0][0]]}, {lens.numbers[kept[-1][1] - 1]}] to leave it out, "
            f"or surfaces = [{lens.numbers[0]}, {lens.numbers[-1]}] if it moves with the lens",
        )
