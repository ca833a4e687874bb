"""How a real bench departs from its prescription, as one vector of numbers.

Beam terms are given at the beam's radius (the 1/e² radius of a Gaussian). Phases are in radians.
"""

from collections.abc import Mapping, Sequence
from functools import cache, partial

import numpy as np

from alignlib.arrays import Array
from alignlib.optics.system import System

_STRETCH = "radius", "ellipticity_0", "ellipticity_45"  # fractions: the radii are 1 ± e
_PHASE = "astigmatism_0", "astigmatism_45", "coma_x", "coma_y", "trefoil_0", "trefoil_30", "spherical"
PIVOT = "pivot_x", "pivot_y", "pivot_z"
CAMERA_POSE = "roll", "offset_x", "offset_y", "offset_z"
_CHART = "place_x", "place_y", "place_z", "tilt_x", "tilt_y", "roll", "pitch_x", "pitch_y", "dot"
_SENSOR_TILT = "camera.tilt_x", "camera.tilt_y"  # only a field of sources shows it
_UNITS = (
    dict.fromkeys(["radius", "ellipticity", "power", "pitch", "dot"], "fraction")
    | dict.fromkeys(["despace", "pivot", "offset", "place"], "mm")
    | dict.fromkeys(["roll", "tilt"], "degree")
)

# 1σ on a rough bench. These are assumptions about an ordinary lab, not measurements of one.
ROUGH_GAIN = 0.01
ROUGH = {"despace": 1.0, "radius": 0.03, "ellipticity": 0.02, "astigmatism": 0.05, "roll": 0.5}
SENSOR_FLAWS = {"offset_x": 0.5, "offset_y": 0.5, "tilt": 0.1}  # at a telescope, in mm and degrees


@cache
def flaw_names(system: System) -> tuple[str, ...]:
    """The order of a flaw vector. Despace runs along the beam, and a pivot counts from the declared one."""
    elements = [element.name for element in system.elements]
    first, *others = (f"camera {each.name}" if system.other_cameras else "camera" for each in system.cameras)
    return (
        *_names(elements, ["despace"]),
        *_names(["beam"], _STRETCH + _PHASE),
        *_names([first], CAMERA_POSE),
        "beam.defocus",
        *_names(elements, ["power", *PIVOT]),
        *_names(others, CAMERA_POSE),
        *field_flaws(system),
    )


def _names(owners: Sequence[str], kinds: Sequence[str]) -> list[str]:
    return [f"{owner}.{kind}" for owner in owners for kind in kinds]


def field_flaws(system: System) -> tuple[str, ...]:
    """The last of `flaw_names`: those that only a chart, or a frame of many stars, can have."""
    if system.source.dots:
        return *_SENSOR_TILT, *_names(["chart"], _CHART)
    return _SENSOR_TILT if system.sees_star else ()


@cache
def view_flaws(system: System) -> Array:
    """For each of `system.views`, where its flaws stand in the system's vector: (cameras, a view's flaws)."""
    names = flaw_names(system)
    return np.array(
        [
            [
                names.index(name if name in names else name.replace("camera", f"camera {view.camera.name}"))
                for name in flaw_names(view)
            ]
            for view in system.views
        ]
    )


def flaw_kind(name: str) -> str:
    """The flaw without its owner and direction: "coma" for "beam.coma_x"."""
    return name.rpartition(".")[2].partition("_")[0]


def flaw_unit(name: str) -> str:
    """The unit of one of `flaw_names`."""
    return _UNITS.get(flaw_kind(name), "rad")


def flaw_vector(system: System, sizes: Mapping[str, float]) -> Array:
    """A vector from sizes by name, by name less its owner, or by kind.

    Other flaws are zero, as are those that the system cannot have.
    """
    keys = ((name, name.rpartition(".")[2], flaw_kind(name)) for name in flaw_names(system))
    return _possible(system) * [next((sizes[key] for key in each if key in sizes), 0.0) for each in keys]


@cache
def _possible(system: System) -> Array:
    """A `shift_z` axis is there to take up errors of spacing and power, so they are part of its state.

    Zero is then where the axis has done that job, for the first camera as it stands.
    """
    names, absent = flaw_names(system), []
    if system.can_focus:
        absent = [name for name in names if flaw_kind(name) in ("despace", "power")]
        absent += [names[_columns(system, "camera", "offset_z")[0]], "chart.place_z"]
    for element in system.elements:
        moves = dict(element.moves)
        is_felt = {
            "power": not all(surface.is_flat for surface in element.surfaces),
            "pivot_x": "tilt_y" in moves,
            "pivot_y": "tilt_x" in moves,
            "pivot_z": "tilt_x" in moves or "tilt_y" in moves,
        }
        absent += [f"{element.name}.{kind}" for kind in is_felt if not is_felt[kind]]
    return np.isin(names, absent, invert=True)


def flaw_rows(system: System, flaws: Array | None, count: int) -> Array:
    """One flaw vector for each of `count` states, shape (count, flaws); zeros for None."""
    return np.full((count, len(flaw_names(system))), 0.0 if flaws is None else flaws, float)


def flaws_of(system: System, flaws: Array | None, owner: str, *kinds: str) -> Array:
    """These flaws (kinds, n) of an element, the "beam", the "chart" or the first "camera".

    `flaws` is one vector or n. None is one flawless bench.
    """
    if flaws is None:
        return np.zeros((len(kinds), 1))
    return np.atleast_2d(flaws).T[_columns(system, owner, *kinds)]


@cache
def _columns(system: System, owner: str, *kinds: str) -> Array:
    names = flaw_names(system.views[0])
    return view_flaws(system)[0, [names.index(name) for name in _names([owner], kinds)]]


def plane_slope(system: System, flaws: Array | None, owner: str) -> Array:
    """How the "camera" or the "chart" rises along z, for each mm along x and y, (n, 1, 2)."""
    return np.tan(np.radians(flaws_of(system, flaws, owner, "tilt_y", "tilt_x"))).T[:, None] * [-1, 1]


def beam_stretch(system: System, flaws: Array | None) -> Array:
    """Matrices (n, 2, 2) that take points of the nominal beam to the same points of the flawed one."""
    radius, straight, oblique = flaws_of(system, flaws, "beam", *_STRETCH)
    return (np.array([[1 + straight, oblique], [oblique, 1 - straight]]) * (1 + radius)).T


def beam_phase(system: System, flaws: Array | None, x: Array, y: Array) -> Array:
    """The beam's phase error (n, points) at x, y (n, points), which are in beam radii."""
    point, r2 = x + 1j * y, x * x + y * y
    square = point * point
    cube = square * point
    terms = np.array([square.real, square.imag, r2 * x, r2 * y, cube.real, cube.imag, r2 * r2, r2])
    return np.einsum("kn,knp->np", flaws_of(system, flaws, "beam", *_PHASE, "defocus"), terms)


def phase_slopes(system: System, flaws: Array | None, points: Array) -> Array:
    """The slopes (n, 2, points) of that phase at `points` (n or 1, points, 2), in radians a beam radius."""
    x, y, step = *np.moveaxis(points, 2, 0), 1e-4
    phase = partial(beam_phase, system, flaws)
    rises = phase(x + step, y) - phase(x - step, y), phase(x, y + step) - phase(x, y - step)
    return np.stack(rises, axis=1) / (2 * step)
