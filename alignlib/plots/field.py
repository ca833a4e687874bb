"""Maps over the field of view: how much misalignment blurs the image, and how it distorts it."""

import numpy as np
from matplotlib.axes import Axes

from alignlib.arrays import Array
from alignlib.optics.field import distortion_map, field_grid, field_reach_deg, plate_scale, wavefront_map
from alignlib.optics.system import System
from alignlib.plots.style import VERMILION

_SIDE = 7  # field points each way


def draw_field_maps(
    blur: Axes, warp: Axes, system: System, states: Array, reach_deg: Array | None = None
) -> None:
    """The RMS of the wavefront error over `states` (n, axes), and the distortion of the most typical one."""
    leans = field_grid(field_reach_deg(system) if reach_deg is None else reach_deg, _SIDE)
    x, y = leans.T.reshape(2, _SIDE, _SIDE)
    waves = np.sqrt(np.mean(wavefront_map(system, states, leans) ** 2, axis=0))
    mesh = blur.pcolormesh(x, y, waves.reshape(x.shape), vmin=0, shading="gouraud")
    blur.figure.colorbar(mesh, label="waves RMS")
    blur.set_title(f"Wavefront error: {np.nanmax(waves):.2g} waves at worst")

    moved = distortion_map(system, states, leans)[1]
    worst = np.nan_to_num(abs(moved)).max(axis=1)
    typical = moved[np.argsort(worst)[len(worst) // 2]]
    # Each arrow is the field angle by which its point seems to have moved.
    arrows = np.linalg.pinv(plate_scale(system)) @ [typical.real, typical.imag]
    longest = np.nanmax(np.hypot(*arrows), initial=1e-15)
    scale = longest / (0.8 * abs(leans[1, 0] - leans[0, 0]))
    warp.quiver(*leans.T, *arrows, color=VERMILION, angles="xy", scale_units="xy", scale=scale)
    warp.set_title(f"Distortion: {1000 * np.nanmax(abs(typical)):.2g} µm at worst")
    warp.margins(0.13)
    for axes in (blur, warp):
        axes.set(xlabel="field along x (°)", ylabel="field along y (°)", aspect="equal")
