from dataclasses import replace

import h5py
import numpy as np
import pytest
import xarray as xr

import alignlib
from alignlib import AlignError
from alignlib.errors import NoSpotError
from alignlib.optics.diffraction import render_windows, window_origin
from alignlib.optics.sampling import choose_sampling
from alignlib.paper.control import camera_covariance
from alignlib.paper.dataset import framing_of, random_states, render_subframes, scan_states
from alignlib.paper.harmonics import describe_modes, orient_modes
from alignlib.paper.model import Model
from alignlib.paper.modes import count_modes, eigenvalues, kl_modes, measurements, reconstruction_errors
from alignlib.paper.polynomial import evaluate_polynomial, fit_polynomial, term_names
from alignlib.sensing.gaussian import gaussian_image
from alignlib.sensing.locate import Patch, cut_patch
from alignlib.sensing.subframe import Framing, center_frames
from alignlib.study import published_table


@pytest.fixture(autouse=True)
def one_worker(monkeypatch):
    monkeypatch.setenv("ALIGNLIB_WORKERS", "1")


@pytest.fixture(scope="module")
def coarse(system):
    """The paper's optics on large pixels, so that frames are small."""
    return replace(system, camera=replace(system.camera, pixel_um=30.0, shape=(400, 500)))


def whole_frame(system, state):
    """A frame on the sensor's own pixels, with a gain and a pedestal."""
    sampling = choose_sampling(system)
    windows, centers = render_windows(system, state[None], sampling, on_pixels=True)
    left, top = window_origin(system, sampling.window, centers)[0].round().astype(int)
    frame = np.full(system.camera.shape, 700, np.float32)
    frame[top : top + sampling.window, left : left + sampling.window] += 30000 * windows[0] / windows.max()
    return frame


def test_the_model_agrees_with_table_4(system, model):
    table = published_table("table4")
    assert list(table.index) == term_names(8)
    states = random_states(system, 20000, np.random.default_rng(0))
    theirs = evaluate_polynomial(table.to_numpy(), states)
    gap = np.sqrt(np.mean((model.predict(states) - theirs) ** 2, axis=0)) / theirs.std(axis=0)
    np.testing.assert_array_less(gap, [0.02, 0.02, 0.02, 0.08, 0.08, 0.01, 0.01])


def test_the_error_on_fresh_frames_agrees_with_table_1_and_r_model(system, model):
    states = random_states(system, 20000, np.random.default_rng(1))
    errors = model.predict(states[:400]) - measurements(model.modes, *render_subframes(system, states[:400]))
    # A range grows with the sample, so take it over as many states as the paper's test set has.
    nrmse = np.sqrt(np.mean(errors**2, axis=0)) / np.ptp(model.predict(states), axis=0)
    np.testing.assert_allclose(1000 * nrmse, published_table("table1")["test"], rtol=0.25)
    np.testing.assert_allclose(errors.std(axis=0), np.sqrt(np.diag(model.model_covariance)), rtol=0.2)


def test_the_papers_system_has_the_papers_modes(model):
    assert describe_modes(model.modes) == ["round", "sin 2θ", "round", "cos 2θ", "cos 1θ", "sin 1θ"]
    assert model.modes.shape == (6, 250, 250) and len(model.measurement_names) == 7


def test_a_camera_frame_measures_as_its_training_frame_does(system, model):
    states = random_states(system, 3, np.random.default_rng(2))
    for state, expected in zip(
        states, measurements(model.modes, *render_subframes(system, states)), strict=True
    ):
        frame = whole_frame(system, state)
        frame.flat[::5003] = 65535
        np.testing.assert_allclose(model.measure(frame)[:5], expected[:5], atol=2e-3)
        np.testing.assert_allclose(model.measure(frame)[5:], expected[5:], atol=1e-5)


def test_a_doughnut_measures_as_its_training_frame_does(model):
    telescope = alignlib.load_system("telescope")
    framing, states = framing_of(telescope), random_states(telescope, 4, np.random.default_rng(3)) / 2
    assert not framing.gaussian
    ringed = replace(model, system=telescope, framing=framing)
    for state, expected, center in zip(states, *render_subframes(telescope, states), strict=True):
        patch = cut_patch(whole_frame(telescope, state), ringed.patch_size)
        subframe, found = ringed.subframe(patch)
        np.testing.assert_allclose(found, center, atol=0.02 * telescope.camera.pixel_mm)
        assert np.corrcoef(subframe.ravel(), expected.ravel())[0, 1] > 0.9995


def test_a_spot_near_the_sensors_edge_is_measured(system, model):
    frame = whole_frame(system, np.zeros(8))
    moved = model.measure(np.roll(frame, -1275, axis=1)) - model.measure(frame)
    np.testing.assert_allclose(moved, [0, 0, 0, 0, 0, -1275 * system.camera.pixel_mm, 0], atol=2e-3)


@pytest.mark.parametrize("framing", [Framing(100, True), Framing(100, False), Framing(301, True)])
def test_centering_is_finer_than_a_pixel(framing):
    shifts, middle, width = np.array([[0, 0], [2.3, -1.6]]), (framing.window - 1) / 2, framing.window / 14
    spots = [np.array([5, 1, *(middle + shift), width, 0.7 * width, 0.4]) for shift in shifts]
    subframes, centers = center_frames(
        np.array([gaussian_image(p, (framing.window,) * 2) for p in spots]), framing
    )
    np.testing.assert_allclose(centers, shifts, atol=1e-3)
    np.testing.assert_allclose(subframes[1], subframes[0], atol=2e-4)
    assert subframes.shape[1] <= 256 and abs(subframes.mean()) < 1e-6


def test_streamed_modes_are_those_of_a_direct_svd(coarse):
    states = scan_states(coarse, 320)
    frames = render_subframes(coarse, states)[0]
    _, values, directions = np.linalg.svd(frames.reshape(320, -1).astype(float), full_matrices=False)
    direct = orient_modes((values[:, None] * directions)[:24].reshape(24, *frames.shape[1:]))
    modes = kl_modes(coarse, states)[:12]
    np.testing.assert_allclose(eigenvalues(modes), eigenvalues(direct[:12]), rtol=1e-4)
    np.testing.assert_array_less(
        abs(modes - direct[:12]).max(axis=(1, 2)), 2e-3 * abs(modes).max(axis=(1, 2))
    )
    left_over = np.sqrt((values**2)[::-1].cumsum()[::-1][1:13]) / frames[0].size
    np.testing.assert_allclose(
        np.linalg.norm(reconstruction_errors(modes, frames), axis=0), left_over, rtol=1e-3
    )


@pytest.mark.parametrize("angle", [0.3, 2.0, 4.5])
def test_signs_and_pairs_do_not_depend_on_the_eigensolver(model, angle):
    scrambled = model.modes * np.array([-1, 1, -1, -1, 1, -1])[:, None, None]
    turn = [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
    scrambled[4:] = np.tensordot(turn, scrambled[4:], 1)
    np.testing.assert_allclose(orient_modes(scrambled), model.modes, atol=1e-4 * model.modes[5].max())


def test_the_basis_is_never_cut_inside_a_pair(model):
    twin = model.modes[3] * np.sqrt(eigenvalues(model.modes)[5] / eigenvalues(model.modes)[3])
    assert count_modes(np.array([*model.modes, twin / 2])) == 6
    assert count_modes(np.array([*model.modes, twin])) == 7


def test_the_scan_is_complete_while_small_and_symmetric_when_not(system):
    assert len(np.unique(scan_states(system), axis=0)) == 3**8
    despace = alignlib.load_system("two_lens_despace")
    levels = scan_states(despace, 400) / despace.half_ranges
    assert levels.shape == (400, 10) and set(levels.flat) == {-1, 0, 1}
    quarter_turn = levels[:, [1, 0, 3, 2, 5, 4, 7, 6, 8, 9]] * [-1, 1, -1, 1, -1, 1, -1, 1, 1, 1]
    assert sorted(map(tuple, quarter_turn)) == sorted(map(tuple, levels))


def test_the_quadratic_is_recovered_across_blocks():
    rng = np.random.default_rng(4)
    x = rng.normal(size=(9000, 2))
    y = np.column_stack([1 + 2 * x[:, 1] - 3 * x[:, 0] * x[:, 1], x[:, 0] ** 2])
    np.testing.assert_allclose(fit_polynomial(x, y).T, [[0, 2, 0, 0, -3, 1], [0, 0, 1, 0, 0, 0]], atol=1e-10)


def test_the_jacobian_matches_differences(system, model):
    state, steps = system.half_ranges * np.linspace(-1, 0.8, 8), 1e-4 * np.eye(8)
    slopes = (model.predict(state + steps) - model.predict(state - steps)).T / 2e-4
    np.testing.assert_allclose(model.jacobian(state), slopes, atol=1e-8)


def test_training_twice_gives_the_same_file(coarse, tmp_path):
    for name in "ab":
        trained = alignlib.train(coarse, scan=32, samples=90)
        trained.save(tmp_path / name)
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()
    loaded, state = alignlib.load_model(tmp_path / "a"), coarse.half_ranges / 3
    assert loaded.system == coarse
    np.testing.assert_array_equal(loaded.predict(state), trained.predict(state))
    misfit = loaded.measure(whole_frame(coarse, state)) - loaded.predict(state)[0]
    np.testing.assert_array_less(abs(misfit), 6 * np.sqrt(np.diag(loaded.model_covariance)))


@pytest.mark.parametrize("options", [{"scan": 0}, {"samples": 10}, {"samples": 1e3}, {"seed": -1}])
def test_bad_training_options_are_refused(system, options):
    with pytest.raises(AlignError, match=next(iter(options))):
        alignlib.train(system, **options)


def test_bad_model_files_are_refused(model, tmp_path):
    path = tmp_path / "model.nc"

    def refused(message):
        with pytest.raises(AlignError, match=f"model.nc.*{message}"):
            alignlib.load_model(path)

    refused("No such file")
    path.write_text("[source]")
    refused("not an alignlib model")
    xr.Dataset({"modes": ("x", [1.0])}).to_netcdf(path, engine="h5netcdf")
    refused("not an alignlib model")
    model.save(path)
    assert path.stat().st_size < 4e6
    with h5py.File(path, "r+") as file:
        file["coefficients"][0, 5] *= -1
    refused("damaged")
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 6
    refused("version 6.*upgrade")
    path.write_bytes(path.read_bytes()[:500_000])
    refused("cut short")


def test_bad_frames_and_states_are_refused(system, model):
    with pytest.raises(AlignError, match="transposed"):
        model.measure(np.zeros(system.camera.shape[::-1], np.uint8))
    with pytest.raises(NoSpotError):
        model.measure_patch(Patch(np.zeros((model.patch_size,) * 2), (0, 0)))
    with pytest.raises(AlignError, match="8 axes"):
        model.predict([1, 2, 3])


@pytest.mark.parametrize("aside", [4, 55])
def test_a_spot_measures_the_same_off_the_middle_of_its_patch(system, model, aside):
    frame = alignlib.VirtualBench(system, "none", seed=3).capture()
    middle = model.patch(frame)
    (left, top), size = np.add(middle.origin, aside), model.patch_size
    moved = Patch(frame[top : top + size, left : left + size], (left, top))
    noise = np.sqrt(
        np.diag(model.model_covariance + camera_covariance(model, middle, np.random.default_rng(0)))
    )
    assert (abs(model.measure_patch(moved) - model.measure_patch(middle)) < 0.3 * noise).all()


def test_a_model_with_its_own_h_is_not_saved_as_the_polynomial(model, tmp_path):
    class Mine(Model):
        def predict(self, states):
            return 2 * super().predict(states)

    patched = replace(model)
    object.__setattr__(patched, "predict", np.sin)
    model.save(tmp_path / "model.nc")
    before = (tmp_path / "model.nc").read_bytes()
    for mine in (Mine(**vars(model) | {"model_covariance": model.model_covariance / 16}), patched):
        with pytest.raises(AlignError, match="holds only the polynomial"):
            mine.save(tmp_path / "model.nc")
    assert (tmp_path / "model.nc").read_bytes() == before
