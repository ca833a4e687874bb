"""Frames that are interpolated from a few samples, against those computed at every pixel."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

import alignlib
from alignlib.optics.diffraction import render_windows
from alignlib.optics.sampling import choose_sampling, corner_states

SYSTEM = alignlib.load_system("two_lens")
render_smooth = partial(render_windows, interpolate=True)


def test_interpolated_frames_agree_at_the_corners_of_the_range():
    arguments = SYSTEM, corner_states(SYSTEM)[:20], choose_sampling(SYSTEM)
    (frames, centers), (exact, exact_centers) = render_smooth(*arguments), render_windows(*arguments)
    assert 0 < abs(frames - exact).max() < 5e-4 * exact.max()
    assert centers == pytest.approx(exact_centers, abs=1e-12)


@pytest.mark.parametrize("shift_mm", [-15, 11])  # to a spot that overfills the window, and to the focus
def test_a_spot_that_the_samples_cannot_hold_is_computed_at_every_pixel(shift_mm):
    first, second = SYSTEM.elements
    system = replace(SYSTEM, elements=(replace(first, moves=(("shift_z", 0.1),)), second))
    states = np.zeros((2, len(system.axes)))
    states[1, -1] = shift_mm
    arguments = system, states, choose_sampling(system)
    frames, exact = render_smooth(*arguments)[0], render_windows(*arguments)[0]
    assert not np.array_equal(frames[0], exact[0])
    assert abs(frames[1] - exact[1]).max() < 1e-6 * exact[1].max()
