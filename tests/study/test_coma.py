from dataclasses import replace

import numpy as np

from alignlib.optics.sampling import choose_sampling
from alignlib.optics.wavefront import sample_wavefront
from alignlib.paper import measure_states
from alignlib.study import linear_terms
from alignlib.study.coma import _unwarped


def test_with_distortion_the_terms_are_those_of_ordinary_frames(model, monkeypatch):
    monkeypatch.setattr("alignlib.optics.diffraction.smooth_stride", lambda system: 0)  # no interpolation
    steps = np.diag(model.system.half_ranges)
    ahead, behind = (measure_states(model.system, model.modes, sign * steps) for sign in (1, -1))
    slopes = (ahead - behind) / (2 * model.system.half_ranges[:, None])
    np.testing.assert_allclose(linear_terms(model, model.system, steps)[:-1], slopes, atol=1e-4)


def test_distortion_matters_only_where_a_surface_has_power(model):
    """Flat glass maps a collimated beam linearly, however it is tilted, so it has no distortion to lose."""
    system = model.system
    lens, _ = system.elements
    flats = tuple(replace(surface, curvature=0.0) for surface in lens.surfaces)
    with_plate = replace(system, elements=(replace(lens, z_mm=20.0, name="W", surfaces=flats),))
    states = np.diag(system.half_ranges)
    grid = choose_sampling(system)
    np.testing.assert_allclose(
        _unwarped(sample_wavefront(with_plate, np.array([[0.3, -0.2, 4, 3]]), grid.beam_xy).rays, grid),
        grid.beam_xy,
        atol=1e-9,
    )

    with_it, without = (linear_terms(model, system, states, distortion) for distortion in (True, False))
    assert abs(with_it[7, 3]) < 0.005 and without[7, 3] > 0.015  # the coma from lens B's tilt
    np.testing.assert_allclose(with_it[:, 5:], without[:, 5:], atol=2e-3)  # and the center stays
