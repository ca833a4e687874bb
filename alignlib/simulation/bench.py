"""A simulated bench: flawed optics, imperfect stages and a noisy camera.

What a star, a chart or a meter needs is imported only for a system that has one.
"""

import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from alignlib.arrays import Array, as_state, seeded
from alignlib.errors import AlignError, require_type
from alignlib.optics.diffraction import render_windows, window_origin
from alignlib.optics.flaws import (
    ROUGH,
    ROUGH_GAIN,
    SENSOR_FLAWS,
    field_flaws,
    flaw_kind,
    flaw_names,
    flaw_unit,
    flaw_vector,
    view_flaws,
)
from alignlib.optics.sampling import checked_wavefront, choose_sampling, covering
from alignlib.optics.spectrum import Pattern
from alignlib.optics.system import Camera, System
from alignlib.simulation.beam import BeamPattern
from alignlib.simulation.camera import FULL_SCALE, VirtualCamera
from alignlib.simulation.flaw_sizes import Flaws, FlawSizes, flaw_sizes

ACTUATOR_MM_PER_DEGREE = 0.658  # of the paper's tilt mounts


class VirtualBench:
    """A bench with `move` and `capture`, whose flaws are drawn once from `seed`.

    `flaws` is "none", "careful", "rough", "harsh", "lab" or a dict of sizes (see `FlawSizes`). `start` is
    the first state in mm and degrees, by default uniform within half the training range. One seed gives
    the same start and the same draws at every size of flaw.

    `state`, `flaws`, `gains` and `meter.share` are the truth, for scoring a run. No estimator reads them.
    """

    def __init__(
        self, system: System, flaws: Flaws = "rough", seed: int = 0, start: ArrayLike | None = None
    ) -> None:
        require_type("system", system, System, "alignlib.load_system, or model.system")
        system.require_optics("a simulated bench")
        sizes, count = flaw_sizes(flaws), len(system.axes)
        rng, self._rng, camera_rng, lab_rng, self._air_rng = seeded(seed, "bench").spawn(5)
        self.system = system = system.centered()
        # A rehearsal needs no measured reference pixel, unless the cameras are off center.
        self.is_centered = not sizes.reference_px and all(
            each.is_meter or each.reference != "given" for each in system.cameras
        )
        usual_start = rng.uniform(-0.5, 0.5, count) * system.half_ranges
        self.state = usual_start if start is None else as_state(start, system.axes, "start")
        names, field_rng = flaw_names(system), seeded(seed, "field")
        # Groups of flaws draw on streams of their own, so that a seed keeps its bench when one group grows.
        drawn, stream = [], rng
        for name in names:
            drawn.append((field_rng if name in field_flaws(system) else stream).normal())
            if flaw_kind(name) == "roll":
                stream = lab_rng
        self.flaws = _optical_sizes(system, sizes) * drawn
        self.flaws += sizes.pivot_mm * np.array([name.endswith((".pivot_x", ".pivot_y")) for name in names])
        self.gains = 1 + np.hypot(sizes.roughness * ROUGH_GAIN, sizes.scale) * rng.normal(size=count)
        self._unrest = flaw_vector(system, {"defocus": sizes.air_rad, "astigmatism": sizes.air_rad})
        for view, own in zip(system.views, view_flaws(system), strict=True):
            shake = dict.fromkeys(["offset_x", "offset_y"], sizes.jitter_px * view.camera.pixel_mm)
            self._unrest[own] += flaw_vector(view, shake)
        is_blemished = sizes.phase_rad or sizes.ripple
        self._blemishes = (
            BeamPattern(system.source, sizes.phase_rad, sizes.ripple, lab_rng) if is_blemished else None
        )

        travel = np.where(system.is_tilt, ACTUATOR_MM_PER_DEGREE, 1.0)
        leaks = sizes.cross_talk * rng.normal(size=(count, count)) * (1 - np.eye(count))
        self._response = np.diag(self.gains) + leaks * travel / travel[:, None]
        self._drift = sizes.drift_mm / travel * rng.normal(size=count)
        uneven, dead = seeded(seed, "steppers").uniform([[-1], [0]], 1, (2, count))
        # The system file gives 1σ, and the flaws the bound of this uniform draw.
        self._asymmetry = (sizes.step_asymmetry or 3**0.5 * system.step_asymmetry) * uneven
        self._half_backlash = (sizes.backlash_mm / travel + sizes.dead_zone * dead * system.half_ranges) / 2
        self._slack = self._half_backlash * rng.uniform(-1, 1, count)
        self._slip_cap = sizes.slip_cap

        self._built = system.with_cameras(*(_as_built(camera, sizes, rng) for camera in system.cameras))
        self._cameras = [
            VirtualCamera(each, sizes, camera_rng) for each in system.cameras if not each.is_meter
        ]
        self.meter = self._sky = None
        self._field: Callable[[Array, Array], Array] | None = None
        if system.has_meter:
            from alignlib.simulation.meter import VirtualMeter

            self.meter = VirtualMeter(system, sizes, seeded(seed, "meter"))
        if system.source.dots:
            from alignlib.simulation.fields import DotField

            self._field = DotField(self._built, sizes.roughness, field_rng)
        if system.sees_star:
            from alignlib.simulation.sky import Sky

            self._sky = Sky(system, sizes, seeded(seed, "sky"))
        self._counts = [self._exposure(index) for index in range(len(self._cameras))]
        if self._sky and _sees_many_stars(system):  # one star was enough to set the exposure
            from alignlib.simulation.fields import star_field

            self._field = partial(star_field, self._built, self._sky, partial(self._spot, 0), field_rng)

    def move(self, delta: ArrayLike) -> None:
        """Move by `delta` (axes,) in mm and degrees. An axis told to move by zero stays put."""
        delta = as_state(delta, self.system.axes, "delta")
        slack = np.clip(self._slack + delta, -self._half_backlash, self._half_backlash)
        slip = self.system.slip_sigma(delta, self._slip_cap) * self._rng.normal(size=len(delta))
        driven = delta - (slack - self._slack)
        self.state = self.state + self._response @ (driven + self._asymmetry / 2 * abs(driven)) + slip
        self._slack = slack

    def capture(self) -> Any:
        """A new whole frame, uint16 [row, column]; with several cameras, a dict of them by name.

        A meter gives a number in place of a frame.
        """
        self.state = self.state + self._drift
        unrest = self._unrest * self._air_rng.normal(size=len(self.flaws))
        frames: list[Any] = []
        if self._sky:
            self._sky.next_frame()
        for index, (camera, counts) in enumerate(zip(self._cameras, self._counts, strict=True)):
            light, origin = self._light(index, self.state, self.flaws + unrest)
            frames.append(camera.expose(counts * light, origin))
        return self.system.by_camera([*frames, self.meter.read(self.state)] if self.meter else frames)

    def restart(self, seed: int) -> None:
        """Keep the flaws, and draw a new start and new noise: another run on the same bench."""
        rng, self._rng, camera_rng, self._air_rng = seeded(seed, "restart").spawn(4)
        for camera in self._cameras:
            camera.rng = camera_rng
        self.state = rng.uniform(-0.5, 0.5, len(self.state)) * self.system.half_ranges

    def _beam_pattern(self) -> Pattern | None:
        return self._blemishes

    def _light(self, camera: int, state: Array, flaws: Array) -> tuple[Array, Array]:
        """The fraction of the power on each pixel of a window, and that window's first column and row."""
        if self._field:
            return self._field(state, flaws), np.zeros(2, int)
        return self._spot(camera, self._built.views[camera], state, flaws[view_flaws(self.system)[camera]])

    def _spot(self, camera: int, optics: System, state: Array, flaws: Array) -> tuple[Array, Array]:
        """The same for one source."""
        sampling, pattern, sky = choose_sampling(self.system.views[camera]), self._beam_pattern(), self._sky
        pattern, seeing = (sky.over(pattern), sky.seeing) if sky else (pattern, 1.0)
        try:
            wave = checked_wavefront(optics, state[None], sampling, flaws)
            sampling = covering(optics, sampling, state[None], flaws, 1.5, wave)
            frames, centers = render_windows(
                optics, state[None], sampling, flaws, True, pattern, seeing, wave, interpolate=True
            )
        except AlignError:  # so far from alignment that the beam is lost
            return np.zeros((0, 0)), np.zeros(2, int)
        pointing = np.zeros(2)
        if sky and self.system.reference == "unknown" and not self._field:  # the telescope is pointed anew
            centers, pointing = 0 * centers, sky.pointing * optics.camera.shape[::-1]
        return frames[0], np.rint(window_origin(optics, sampling.window, centers[0]) + pointing).astype(int)

    def _exposure(self, camera: int) -> float:
        """Counts for the whole beam: the aligned peak at half scale, or less if focusing would saturate."""
        reach = self.system.half_ranges * self.system.is_focus
        ends = itertools.islice(itertools.product(*({-each, each} for each in reach)), 16)
        states = (0 * reach, *filter(any, ends))  # without a focus axis, the only end is the aligned state
        peaks = [self._light(camera, np.array(state), self.flaws)[0].max(initial=1e-12) for state in states]
        if self.system.source.dots:  # a move may happen to undo the flaws' defocus
            peaks.append(self._light(camera, 0 * reach, 0 * self.flaws)[0].max())
        return float(FULL_SCALE * min(0.5 / peaks[0], 0.7 / max(peaks)))


def flaw_spreads(system: System, flaws: Flaws) -> dict[str, float]:
    """The size of each flaw that a bench with `flaws` has, by its name and unit; 1σ but as in `FlawSizes`."""
    sizes = flaw_sizes(flaws)
    named = {
        f"{name} ({flaw_unit(name)})": float(size)
        for name, size in zip(flaw_names(system), _optical_sizes(system, sizes), strict=True)
    }
    named["stage gain (fraction)"] = float(np.hypot(sizes.roughness * ROUGH_GAIN, sizes.scale))
    listed = {"roughness", "coma_rad", "trefoil_rad", "spherical_rad", "power", "camera_mm", "scale"}
    if not system.sees_star:
        listed |= {"figure_rad", "turbulence"}
    if not system.has_meter:
        listed.add("power_noise")
    named |= {name: size for name, size in sizes._asdict().items() if name not in listed}
    return {name: size for name, size in named.items() if size}


def _optical_sizes(system: System, sizes: FlawSizes) -> Array:
    beam = {"coma": sizes.coma_rad, "trefoil": sizes.trefoil_rad, "spherical": sizes.spherical_rad}
    if system.source.dots:  # a lens's spacings are far better than a table's, or it would form no image
        from alignlib.optics.chart import ordinary_flaws

        return np.hypot(
            sizes.roughness * flaw_vector(system, ordinary_flaws(system)), flaw_vector(system, beam)
        )
    usual = ROUGH | SENSOR_FLAWS if _sees_many_stars(system) else ROUGH
    rough = {kind: sizes.roughness * size for kind, size in usual.items()}
    return flaw_vector(system, rough | beam | {"power": sizes.power, "offset_z": sizes.camera_mm})


def _sees_many_stars(system: System) -> bool:
    if not system.sees_star:
        return False
    from alignlib.optics.field import sees_field

    return sees_field(system)


def _as_built(camera: Camera, sizes: FlawSizes, rng: np.random.Generator) -> Camera:
    """The camera with its true reference pixel."""
    column, row = camera.axis_xy + sizes.reference_px * rng.normal(size=2)
    return replace(camera, reference_pixel=(row, column))
