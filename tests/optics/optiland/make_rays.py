"""Trace three systems with optiland and store the rays in rays.json.

Run it with any Python that has optiland. It does not import alignlib: each prescription is written again
here in the usual signed form, so the comparison covers the system file's conventions too.
"""

import json
from importlib.metadata import version
from pathlib import Path

import numpy as np
from optiland.coordinate_system import CoordinateSystem
from optiland.geometries import EvenAsphere, Plane, StandardGeometry
from optiland.materials import IdealMaterial
from optiland.optic import Optic
from optiland.rays import RealRays

BK7 = 1.5150142170161827  # at 635 nm
LENS_MOVES = {"shift_x": 0.3, "shift_y": 0.3, "tilt_x": 3, "tilt_y": 3, "shift_z": 1}
PAPER_MOVES = {"shift_x": 0.4, "shift_y": 0.4, "tilt_x": 4, "tilt_y": 4}


def surface(z, radius=np.inf, material=1.0, conic=0.0, terms=()):
    return {"z": z, "radius": radius, "material": material, "conic": conic, "terms": list(terms)}


# Each element is its name, pivot, half ranges and surfaces, all in the bench's frame.
SYSTEMS = {
    "two_lens": {
        "radius": 5.0,
        "camera": 668.37,
        "elements": [
            ("A", (0, 0, 51.395), PAPER_MOVES, [surface(50, 205.55, BK7), surface(52.79, -205.55)]),
            ("B", (0, 0, 454.58), PAPER_MOVES, [surface(452.79, 102.4, BK7), surface(456.37, -102.4)]),
        ],
    },
    "refractive": {
        "radius": 4.0,
        "point": (-120 * np.tan(np.radians(0.3)), 120 * np.tan(np.radians(0.2)), -120),
        "camera": 119.5,
        "elements": [
            ("stop", (0, 0, 5), {}, [surface(5)]),
            (
                "asphere",
                (12, -12, 18.5),
                LENS_MOVES,
                [surface(20, np.inf, 1.6), surface(25, -40, 1.0, -0.8, (-1e-4, -3e-6, 0, 2e-11))],
            ),
            (
                "group",
                (0, 0, 62.25),
                LENS_MOVES,
                [
                    surface(55, 60, 1.52),
                    surface(60, -45, 1.67),
                    surface(62.5, -130),
                    surface(66.5, 50, 1.75, 1.5),
                    surface(69.5, 90, 1.0, -3),
                ],
            ),
        ],
    },
    "reflective": {
        "radius": 20.0,
        "camera": 66,
        "elements": [
            ("primary", (0, 0, 300), {"shift_x": 0.3, "tilt_y": 0.1}, [surface(300, -800, "mirror", -1)]),
            (
                "lens",
                (0, 0, 148),
                {"shift_y": 0.3, "tilt_x": 2, "shift_z": 1},
                [surface(150, -500, 1.5, 0, (0, -1e-7)), surface(146, 700)],
            ),
            (
                "mangin",
                (0, 0, 106),
                {},
                [surface(106, 300, 1.55), surface(100, -900, "mirror"), surface(106, 300)],
            ),
            (
                "secondary",
                (0, 0, 166),
                LENS_MOVES | {"tilt_x": 0.3, "tilt_y": 0.3},
                [surface(166, 400, "mirror", -2.5, (0, 0, 1e-9))],
            ),
        ],
    },
}


def build(system, state):
    optic = Optic()
    optic.surfaces.add(index=0, thickness=np.inf)
    for name, pivot, _, surfaces in system["elements"]:
        x, y, z = (state.get(f"{name}.shift_{axis}", 0) + at for axis, at in zip("xyz", pivot, strict=True))
        tilt_x, tilt_y = (np.radians(state.get(f"{name}.tilt_{axis}", 0)) for axis in "xy")
        mount = CoordinateSystem(ry=tilt_y, reference_cs=CoordinateSystem(x, y, z, rx=tilt_x))
        for s in surfaces:
            frame = CoordinateSystem(-pivot[0], -pivot[1], s["z"] - pivot[2], reference_cs=mount)
            material = "mirror" if s["material"] == "mirror" else IdealMaterial(s["material"])
            optic.surfaces.add(index=optic.surfaces.num_surfaces, thickness=0, material=material)
            if s["terms"]:
                geometry = EvenAsphere(frame, s["radius"], s["conic"], tol=1e-13, coefficients=s["terms"])
            else:
                geometry = (
                    Plane(frame)
                    if np.isinf(s["radius"])
                    else StandardGeometry(frame, s["radius"], s["conic"])
                )
            yield optic, geometry
    optic.surfaces.add(index=optic.surfaces.num_surfaces)
    yield optic, Plane(CoordinateSystem(z=system["camera"]))


def trace(system, state, pupil):
    built = list(build(system, state))
    start = np.column_stack([pupil, np.zeros(len(pupil))])
    toward = start - system["point"] if "point" in system else np.tile([0.0, 0.0, 1.0], (len(pupil), 1))
    length = np.linalg.norm(toward, axis=1)
    rays = RealRays(*start.T.copy(), *(toward.T / length), np.ones(len(pupil)), np.full(len(pupil), 0.6))
    for optiland_surface, (_, geometry) in zip(built[0][0].surfaces.surfaces[1:], built, strict=True):
        optiland_surface.geometry = geometry
        optiland_surface.trace(rays)
    path = rays.opd + length
    return np.array([rays.x, rays.y, rays.L, rays.M, rays.N, path - path[0]]).round(13).tolist()


if __name__ == "__main__":
    random, stored = np.random.default_rng(0), {"optiland": version("optiland")}
    for name, system in SYSTEMS.items():
        ranges = {f"{e[0]}.{kind}": half for e in system["elements"] for kind, half in e[2].items()}
        draws = [np.zeros(len(ranges)), np.ones(len(ranges)), *random.uniform(-1, 1, (3, len(ranges)))]
        states = [
            {axis: half * u for (axis, half), u in zip(ranges.items(), draw, strict=True)} for draw in draws
        ]
        pupil = system["radius"] * np.array([[0, 0], [1, 0], [0, -1], [-0.7, 0.7], [0.3, 0.4], [-0.5, -0.2]])
        rays = [trace(system, state, pupil) for state in states]
        stored[name] = {"states": states, "pupil": pupil.tolist(), "x, y, L, M, N, path": rays}
    Path(__file__).with_name("rays.json").write_text(json.dumps(stored) + "\n")
