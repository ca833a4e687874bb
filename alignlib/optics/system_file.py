"""Read a system file."""

import tomllib
from itertools import accumulate
from pathlib import Path

from alignlib.files import PathLike, read_text
from alignlib.optics.glass import glass_index
from alignlib.optics.system import Camera, Element, Source, Surface, System

SHIPPED = Path(__file__).parent.parent / "systems"


def shipped_systems() -> dict[str, Path]:
    """The file of each system that comes with alignlib, by name."""
    return {path.stem: path for path in sorted(SHIPPED.glob("*.toml"))}


def load_system(name: PathLike) -> System:
    """The system with a shipped name, or in a TOML file."""
    path = shipped_systems().get(str(name), Path(name))
    table = tomllib.loads(read_text(path, 100_000))
    source, z, elements = Source(**table["source"]), 0.0, []
    for e in table["element"]:
        indices = [glass_index(glass, source.wavelength_nm) for glass in e["glasses"]] + [1.0]
        surfaces = tuple(
            Surface(depth, 1 / radius, index, diameter_mm=e["diameter_mm"])
            for depth, radius, index in zip(
                accumulate([0.0, *e["thicknesses_mm"]]), e["radii_mm"], indices, strict=True
            )
        )
        elements.append(Element(e["name"], z + e["gap_mm"], surfaces, tuple(e.get("moves", {}).items())))
        z = elements[-1].z_mm + surfaces[-1].z_mm
    camera = table["camera"]
    return System(
        path.stem,
        source,
        tuple(elements),
        Camera(z + camera["gap_mm"], camera["pixel_um"], tuple(camera["shape"])),
    )
