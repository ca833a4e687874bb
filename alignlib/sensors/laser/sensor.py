"""A laser's spot, a little out of focus or collimated."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np

from alignlib.arrays import Array
from alignlib.errors import AlignError
from alignlib.optics.flaws import ROUGH, flaw_vector
from alignlib.optics.sampling import has_hard_edge
from alignlib.optics.system import System
from alignlib.runtime.chunk_store import kept
from alignlib.sensing.fitted import predict_moments, typical_noise
from alignlib.sensing.locate import Patch
from alignlib.sensing.moments import (
    NAMES,
    POSITION,
    SIZE,
    Reading,
    above_background,
    moments_of_light,
    width_matrix,
)
from alignlib.sensing.pixels import cleaned, pixel_noise
from alignlib.sensing.reader import LaserReader
from alignlib.sensing.spot import fit_spot
from alignlib.sensors.fringes import BROAD, FringeNoise, Fringes, Shading
from alignlib.sensors.laser import blemishes
from alignlib.sensors.laser.likeness import objection_to_frame, objection_to_run
from alignlib.sensors.laser.smear import Smear
from alignlib.sensors.laser.stray_light import Ghost, find_ghost, glow_under
from alignlib.sensors.laser.thumbnail import thumbnail
from alignlib.sensors.spot import SpotSensor
from alignlib.terms.optics import OpticalFlaws
from alignlib.terms.scales import COMA, PATTERN
from alignlib.terms.term import Noise, Term
from alignlib.verdict import Finding, Remark

_ERROR_SAMPLES = 12  # frames rendered to size the rays' error. Its RMS is then known to a fifth
_ERROR_MARGIN = 1.5  # which covers 2.5σ of that
_FLAW_SHARES = (1.0, 0.3, 0.1)  # of a rough bench's flaws, down to a careful one's


class LaserSpot(LaserReader, SpotSensor):
    @staticmethod
    def suits(system: System) -> bool:
        return system.camera.takes_images

    def measure(self, view: System, patch: Patch) -> Reading:
        reading, image = _read(view, patch)
        return replace(reading, objection=objection_to_frame(view, reading, image))

    def artifact(self, patch: Patch) -> Ghost | None:
        reading, image = _read(self.system, patch)
        return find_ghost(image, width_matrix(reading.values))

    def contrast(self, patch: Patch) -> float:
        return fit_spot(patch.counts).amplitude / max(pixel_noise(cleaned(patch.counts).lit_counts), 1e-12)

    def predict(self, points: Array) -> Array:
        return self.rays(points)

    def with_slopes(self, points: Array, variables: Array) -> tuple[Array, Array]:
        return self.rays.with_slopes(points, variables)

    def objection_to(self, values: Array, points: Array) -> Remark:
        return objection_to_run(self.system, values, points)

    def typical_noise(self) -> Array:
        return typical_noise(self.system)

    def model_error(self, points: Array) -> Array:
        """The moments of whole diffracted frames, less the rays'. That takes a hundred times as long."""
        return predict_moments(self.system, *self.rays.states_and_flaws(points)) - self.predict(points)

    @cached_property
    def typical_model_error(self) -> Array:
        """Over the axes' range and a rough bench's flaws."""
        system, rng = self.system, np.random.default_rng(0)
        sizes = flaw_vector(system, ROUGH)
        flaws = sizes * rng.choice([-1, 1], (_ERROR_SAMPLES, len(sizes)))
        states = rng.uniform(-1, 1, (_ERROR_SAMPLES, len(system.axes))) * system.half_ranges

        def errors() -> Array:
            # A rough bench's spacings can ruin a fast system. One that can be aligned is then built better.
            for share in _FLAW_SHARES:
                with suppress(AlignError):
                    return self.model_error(np.hstack([states, share * flaws]))
            return self.model_error(np.hstack([states, 0 * flaws]))

        return _ERROR_MARGIN * np.sqrt((kept(errors, "ray error", system.to_json()) ** 2).mean(axis=0))

    def terms(self) -> list[Term]:
        system, rays = self.system, self.rays
        constant, radians = np.ones(len(NAMES)), blemishes.RADIANS
        if self.whole != system:  # all cameras see the same blemishes, the beam's low orders among them
            beam = [
                blemishes.SharedBlemishes(self.whole, system),
                blemishes.beam_pattern(rays, blemishes.UNSHARED * constant),
            ]
        else:
            # Near a focus, the beam's astigmatism, coma and trefoil stand for those moments' constants.
            explained = radians * abs(self.air[SIZE]).max() / rays.size / 1.5
            constant[NAMES.index("stretch_0") : NAMES.index("h40")] = max(1 - explained**2, 0) ** 0.5
            beam = [
                OpticalFlaws(system, COMA, {"coma": 1.0}),
                OpticalFlaws(system, PATTERN, {"trefoil": radians, "spherical": radians}),
                blemishes.beam_pattern(rays, constant),
            ]
            if not has_hard_edge(system):  # an edge fixes the beam's center
                beam += [blemishes.LopsidedBeam(), blemishes.response_errors(rays)]
        return [*super().terms(), *beam, blemishes.sliding_pattern(rays), Shading(rays.size)]

    def noises(self, values: Array, exposures: Array, earlier: Sequence[Noise]) -> list[Noise]:
        spectrum = next((noise.spectrum for noise in earlier if isinstance(noise, FringeNoise)), BROAD)
        fringes = FringeNoise(Fringes(values, self.rays.size), spectrum)
        line = next((noise.line for noise in earlier if isinstance(noise, Smear)), 0)
        smear = Smear(self.rays.size * exposures**-0.5, line)
        return [*super().noises(values, exposures, earlier), smear, fringes]


@lru_cache(maxsize=1)  # a first patch is read for its artifact, and then measured
def _read(view: System, patch: Patch) -> tuple[Reading, Array]:
    """The moments of a patch's light, and its thumbnail."""
    light, to_patch = above_background(patch.light), np.zeros(len(NAMES))
    to_patch[POSITION] = view.camera.axis_xy - patch.origin
    reading = moments_of_light(view, light, patch.origin)
    before = reading.values
    # An edge throws a halo of its own, which the model has too.
    found = not has_hard_edge(view) and glow_under(light, (before + to_patch)[POSITION], width_matrix(before))
    if found:
        glow, share_left = found
        light -= glow
        reading = moments_of_light(view, light, patch.origin)
        noise = np.hypot(reading.noise, share_left * np.sqrt(np.mean((reading.values - before) ** 2)))
        reading = Reading(reading.values, noise, remark=Finding("glow"))
    return reading, thumbnail(light, reading.values + to_patch)
