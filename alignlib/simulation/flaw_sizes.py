"""How large a virtual bench's flaws are. Every size is an assumption, not a measurement."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import NamedTuple

from alignlib.errors import AlignError
from alignlib.optics.seeing import FIGURE_RAD, UNAVERAGED

Flaws = str | Mapping[str, float]  # the name of a preset, or sizes by name


class FlawSizes(NamedTuple):
    """The sizes from which one bench's flaws are drawn; 1σ unless stated."""

    roughness: float = 0.0  # times the rough despace, beam, camera roll and stage gain errors
    coma_rad: float = 0.0  # of the beam at its radius, along x and along y
    trefoil_rad: float = 0.0
    spherical_rad: float = 0.0
    fringes: float = 0.0  # exact amplitude of a ripple fixed on the sensor, 10 to 40 pixels in period
    dust: float = 0.0  # specks per mm² of sensor; each takes up to a third of the light over about 10 pixels
    hot_pixels: float = 0.0  # fraction of all pixels
    backlash_mm: float = 0.0  # exact dead band of each actuator
    cross_talk: float = 0.0  # fraction of one actuator's travel that reaches each other actuator
    drift_mm: float = 0.0  # of each actuator in a frame, always the same way
    pivot_mm: float = 0.0  # exact offset, along x and y, of each mount's pivot: a corner pivot
    reference_px: float = 0.0  # error of the reference pixel
    phase_rad: float = 0.0  # exact RMS of the beam's fixed phase errors past astigmatism, at all scales
    ripple: float = 0.0  # exact RMS of its amplitude's
    wide_fringes: float = 0.0  # as `fringes`, but shared among three ripples of 15 to 90 pixels
    jitter_px: float = 0.0  # of the spot's place, from frame to frame
    air_rad: float = 0.0  # of defocus and of each astigmatism, from frame to frame
    power: float = 0.0  # fraction of each element's
    camera_mm: float = 0.0  # error of the camera's place along z
    scale: float = 0.0  # a further error of each stage's gain
    lost_bits: float = 0.0  # of the camera's 16
    figure_rad: float = 0.0  # for a star: typical RMS of each mirror astigmatism, and less of higher orders
    turbulence: float = 0.0  # for a star: typical share of the air's phase that an exposure leaves in
    slip_cap: float = 0.0  # if set, a move's 1σ error is at most this many times the move
    step_asymmetry: float = 0.0  # the greatest share by which a stepper's forward and back steps differ
    dead_zone: float = 0.0  # the most, in half ranges, that a stepper loses on turning back
    power_noise: float = 0.0  # of a meter's reading, as a share. A tenth of that, of the peak, is dark noise


_ROUGH = FlawSizes(roughness=1.0, power_noise=0.005, figure_rad=FIGURE_RAD, turbulence=UNAVERAGED)
PRESETS = {
    "none": FlawSizes(),
    "careful": FlawSizes(
        roughness=0.1, power_noise=0.0005, figure_rad=FIGURE_RAD / 10, turbulence=UNAVERAGED / 10
    ),
    "rough": _ROUGH,
    "harsh": _ROUGH._replace(
        coma_rad=0.01,
        trefoil_rad=0.01,
        spherical_rad=0.01,
        fringes=0.01,
        hot_pixels=1e-4,
        cross_talk=0.002,
    ),
    "lab": _ROUGH._replace(
        phase_rad=0.1,
        ripple=0.02,
        wide_fringes=0.02,
        jitter_px=0.3,
        air_rad=0.01,
        power=0.005,
        camera_mm=1.0,
        scale=0.02,
        backlash_mm=0.008,
        lost_bits=4,
        hot_pixels=1e-4,
        pivot_mm=19.0,
    ),
}


def flaw_sizes(flaws: Flaws) -> FlawSizes:
    """A preset by name, or the sizes in a mapping with all others zero."""
    if isinstance(flaws, str) and flaws in PRESETS:
        return PRESETS[flaws]
    if not isinstance(flaws, Mapping):
        raise AlignError(f"flaws is {flaws!r}; give one of {', '.join(PRESETS)}, or a dict of sizes")
    for name, size in flaws.items():
        if name not in FlawSizes._fields:
            raise AlignError(f"flaws has no size {name!r}; the sizes are {', '.join(FlawSizes._fields)}")
        if not isinstance(size, Real) or not 0 <= float(size) < math.inf:
            raise AlignError(f"flaws[{name!r}] is {size!r}; give a finite number, zero or more")
    if flaws.get("hot_pixels", 0) > 1 or flaws.get("dust", 0) > 1000:
        raise AlignError("flaws: hot_pixels is a fraction of at most 1, and dust is at most 1000 per mm²")
    if flaws.get("lost_bits", 0) not in range(9):
        raise AlignError(f"flaws['lost_bits'] is {flaws['lost_bits']!r}; give a whole number from 0 to 8")
    return FlawSizes(**flaws)


def preset(name: str, **changes: float) -> dict[str, float]:
    """A preset's sizes as a dict, with some of them changed."""
    return flaw_sizes(name)._asdict() | changes
