"""Benches that are taught their pose and then knocked, and one that an LED lights."""

from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
import xarray as xr
from scipy.ndimage import uniform_filter

import alignlib
from alignlib.arrays import Array
from alignlib.optics.system import System
from alignlib.runtime import map_chunks
from alignlib.simulation.bench import VirtualBench

_DISPERSION = -6.6e-5  # of n - 1, for each nm. That is N-BK7's in the red


class LedBench(VirtualBench):
    """Its frames sum the light of several wavelengths, from several points of a square die.

    The spectrum is a Gaussian `band_nm` wide at half height. The collimator makes the die `die_deg` wide.
    Two wavelengths are traced from the middle of each quarter of the die. The other points of that quarter
    give the same spot, moved, and a box filter sums those.
    """

    def __init__(
        self, system: System, flaws: str, seed: int, band_nm: float = 25, die_deg: float = 0.1
    ) -> None:
        self._detunings = band_nm / 2.355 * np.array([-1, 1])
        self._leans = die_deg / 4 * np.array([-1, 1])
        self._emitters: list[System] = []
        self._quarter = 0  # pixels along a side of the image of a quarter of the die
        super().__init__(system, flaws, seed)

    def _light(self, camera: int, state: Array, flaws: Array) -> tuple[Array, Array]:
        if not self._emitters:
            nodes = product(self._detunings.tolist(), *2 * [self._leans.tolist()])
            self._emitters = [_emitter(self._built, detuning, (x, y)) for detuning, x, y in nodes]
        spots = [self._spot(camera, each, state, flaws) for each in self._emitters]
        middles = [origin + len(light) / 2 for light, origin in spots]
        self._quarter = self._quarter or round(float(np.linalg.norm(middles[1] - middles[0])))
        first = np.min([origin for _, origin in spots], axis=0) - self._quarter // 2
        end = np.max([origin + len(light) for light, origin in spots], axis=0) + self._quarter // 2
        total = np.zeros((end - first)[::-1], np.float32)
        for light, origin in spots:
            left, top = origin - first
            total[top : top + len(light), left : left + len(light)] += light
        return uniform_filter(total, self._quarter) / len(spots), first


def _emitter(system: System, detuning_nm: float, field_deg: tuple[float, float]) -> System:
    """The system for one wavelength and one point of the die."""
    source = replace(
        system.source, wavelength_nm=system.source.wavelength_nm + detuning_nm, field_deg=field_deg
    )
    growth = 1 + _DISPERSION * detuning_nm
    elements = tuple(
        replace(
            element,
            surfaces=tuple(
                replace(s, index_after=1 + (s.index_after - 1) * growth) for s in element.surfaces
            ),
        )
        for element in system.elements
    )
    return replace(system, source=source, elements=elements)


def taught_trials(
    system: System, seeds: range, kind: type[VirtualBench] = VirtualBench, frames: int = 200
) -> xr.Dataset:
    """As `run_trials` on lab benches. `put_back` is the true state in which teaching left each."""
    return xr.concat(list(map_chunks(partial(_trial, system, kind, frames), seeds)), "run")


def _trial(system: System, kind: type[VirtualBench], frames: int, seed: int) -> xr.Dataset:
    """Teach a lab bench at true alignment, knock it to the start that `run_trials` gives it, and align it."""
    bench = kind(system, "lab", seed)
    knocked, bench.state = bench.state, np.zeros(len(system.axes))
    model = alignlib.teach(bench, dict(zip(system.axes, system.half_ranges, strict=True)), frames, seed=seed)
    put_back, bench.state = bench.state, knocked
    run = alignlib.align(bench, model, seed=seed)
    by_axis = {"state": bench.state, "put_back": put_back}
    by_axis |= {name: run[name].values[-1] for name in ("estimate", "sigma")}
    within = (abs(bench.state) <= system.axis_tolerances).all()
    return xr.Dataset(
        {"status": run.attrs["status"], "frames": run.sizes["frame"], "within": within}
        | {name: ("axis", values) for name, values in by_axis.items()},
        coords={"axis": list(system.axes)},
    )
