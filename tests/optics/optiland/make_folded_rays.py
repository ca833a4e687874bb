"""Trace the bench of folded.toml with optiland, and store the rays in folded_rays.json.

It does not import alignlib. Each frame is written out from docs/system-file.md, and a parabola is placed as
its whole parent.
"""

import json
import tomllib
from importlib.metadata import version
from pathlib import Path

import numpy as np
from optiland.coordinate_system import CoordinateSystem
from optiland.geometries import Plane, StandardGeometry, ToroidalGeometry
from optiland.materials import IdealMaterial
from optiland.optic import Optic
from optiland.rays import RealRays


def at(parent, x=0.0, y=0.0, z=0.0, **degrees):
    return CoordinateSystem(x, y, z, reference_cs=parent, **{k: np.radians(v) for k, v in degrees.items()})


def surfaces(state):
    """Each one's geometry and the material after it, and last the camera's frame."""

    def moved(name, frame, pivot=(0, 0, 0)):
        frame = at(
            frame, *(state.get(f"{name}.shift_{way}", 0) + p for way, p in zip("xyz", pivot, strict=True))
        )
        for way in "xyz":
            frame = at(frame, **{f"r{way}": state.get(f"{name}.tilt_{way}", 0)})
        return at(frame, *np.negative(pivot))

    beam = at(None, z=50)
    yield Plane(moved("flat", at(beam, ry=-45))), "mirror"
    beam = at(at(beam, ry=90), z=40)
    lens = moved("cylinder", beam, (0, 0, 2))
    yield ToroidalGeometry(at(lens, rz=90), np.inf, 400, -2, tol=1e-13), IdealMaterial(1.5)
    yield Plane(at(lens, z=4)), IdealMaterial(1.0)
    beam = at(beam, z=64)
    yield StandardGeometry(moved("sphere", at(beam, rx=-15), (10, -5, 3)), -2000), "mirror"
    beam = at(at(beam, rx=150), z=70)
    lens = moved("toroid", beam, (0, 0, 1))
    yield ToroidalGeometry(lens, -500, -300, tol=1e-13), IdealMaterial(1.6)
    yield Plane(at(lens, z=2)), IdealMaterial(1.0)
    beam = at(beam, z=82)
    # Its focus is at (-100 sin 60°, 0, -50), and its parent's focal length is 75.
    yield StandardGeometry(at(moved("focuser", beam), x=-50 * 3**0.5, z=25), -150, -1), "mirror"
    beam = at(at(at(beam, ry=-120), z=175), rx=-100)
    # Seen from the collimated beam, the focus lies 80° toward +y.
    y, z, parent = 75 * np.sin(np.radians(80)), 75 * np.cos(np.radians(80)), 75 * np.cos(np.radians(40)) ** 2
    yield StandardGeometry(at(moved("collimator", beam), y=y, z=z - parent), 2 * parent, -1), "mirror"
    yield Plane(at(beam, z=120)), IdealMaterial(1.0)


def trace(state, pupil):
    optic, built, count = Optic(), list(surfaces(state)), len(pupil)
    optic.surfaces.add(index=0, thickness=np.inf)
    for index, (_, material) in enumerate(built, 1):
        optic.surfaces.add(index=index, thickness=0, material=material)
    rays = RealRays(*pupil.T.copy(), *np.zeros((3, count)), *np.ones((2, count)), np.full(count, 0.6))
    for surface, (geometry, _) in zip(optic.surfaces.surfaces[1:], built, strict=True):
        surface.geometry = geometry
        surface.trace(rays)
    geometry.localize(rays)
    return np.array([rays.x, rays.y, rays.L, rays.M, rays.N, rays.opd - rays.opd[0]]).round(13).tolist()


if __name__ == "__main__":
    elements = tomllib.loads(Path(__file__).with_name("folded.toml").read_text())["element"]
    ranges = {f"{each['name']}.{kind}": half for each in elements for kind, half in each["moves"].items()}
    draws = [np.zeros(len(ranges)), *np.random.default_rng(0).uniform(-1, 1, (4, len(ranges)))]
    states = [dict(zip(ranges, draw * list(ranges.values()), strict=True)) for draw in draws]
    pupil = 2 * np.array([[0, 0], [1, 0], [0, -1], [-0.7, 0.7], [0.3, 0.4], [-0.5, -0.2]])
    rays = [trace(state, pupil) for state in states]
    stored = {"states": states, "pupil": pupil.tolist(), "x, y, L, M, N, path": rays}
    text = json.dumps({"optiland": version("optiland"), "folded": stored})
    Path(__file__).with_name("folded_rays.json").write_text(text + "\n")
