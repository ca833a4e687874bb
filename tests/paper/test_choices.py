"""The paper's five choices: the subframe, the modes, the degree of h, and the filters' Q and R."""

from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest

import alignlib
from alignlib.cli.main import main
from alignlib.paper import evaluate_polynomial, fit_polynomial, refilter, simulate_runs, term_names
from alignlib.paper.polynomial import polynomial_jacobian

SYSTEM_FILE = Path(__file__).parents[1] / "stored" / "system.toml"
CHOICES = {"subframe": 40, "modes": 8, "degree": 3, "q_scale": 4.0, "r_scale": 9.0}
both_filters = pytest.mark.parametrize("method", ["iekf", "ukf"])


@pytest.fixture(scope="module")
def chosen(tmp_path_factory):
    """The path of a model that the command trained with every choice changed."""
    path = tmp_path_factory.mktemp("choices") / "model.nc"
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in CHOICES.items()]
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("ALIGNLIB_WORKERS", "1")
        assert main(["train", str(SYSTEM_FILE), "--out", str(path), "--samples", "300", *flags]) == 0
    return path


def test_every_choice_is_kept_in_the_model_file(chosen):
    model = alignlib.load_model(chosen)
    assert model.modes.shape == (8, 40, 40) and model.coefficients.shape == (35, 9)
    assert (model.degree, model.q_scale, model.r_scale) == (3, 4, 9)


def test_a_scale_that_was_altered_in_the_file_is_noticed(chosen, tmp_path):
    alignlib.load_model(chosen).save(tmp_path / "model.nc")
    with h5py.File(tmp_path / "model.nc", "r+") as file:
        file.attrs["r_scale"] = 0.9
    with pytest.raises(alignlib.AlignError, match="damaged"):
        alignlib.load_model(tmp_path / "model.nc")


@both_filters
def test_the_filters_align_whole_frames_with_that_model(chosen, method):
    model = alignlib.load_model(chosen)
    bench = alignlib.VirtualBench(model.system, "none", start=[0.08, -0.06, 1.2, -1.0])
    assert alignlib.align(bench, model, method, max_frames=24).attrs["status"] == "aligned"
    np.testing.assert_array_less(abs(bench.state), model.system.half_ranges / 10)


@both_filters
def test_the_scales_act_as_a_larger_q_and_r_would(chosen, method):
    model, steps = alignlib.load_model(chosen), []
    system, noise = model.system, model.model_covariance
    bench = alignlib.VirtualBench(system, "none")
    run = alignlib.align(
        bench, model, method, max_frames=6, on_step=steps.append, measurement_covariance=noise
    )

    def replayed(model, noise, **options):
        again = alignlib.align(
            None, model, method, 0, 6, None, steps, measurement_covariance=noise, **options
        )
        return again["sigma"].values

    plain = replace(model, q_scale=1, r_scale=1)
    rougher = replace(
        system, shift_noise_mm=2 * system.shift_noise_mm, tilt_noise_deg=2 * system.tilt_noise_deg
    )
    by_hand = replace(plain, system=rougher, model_covariance=9 * noise)
    assert replayed(by_hand, 9 * noise) == pytest.approx(run["sigma"].values, rel=1e-6)
    assert replayed(plain, noise, q_scale=4, r_scale=9) == pytest.approx(run["sigma"].values, rel=1e-6)
    assert (replayed(plain, noise)[-1] < 0.7 * run["sigma"].values[-1]).all()


@both_filters
def test_filtering_a_runs_probes_again_gives_the_runs_own_estimate(chosen, method):
    model = alignlib.load_model(chosen)
    bench, noise = alignlib.VirtualBench(model.system, "none"), model.model_covariance
    probes = alignlib.align(bench, model, method, max_frames=8, measurement_covariance=noise).isel(
        frame=slice(4)
    )
    again = refilter(model, method, probes["moved"].values, probes["measurement"].values, 2 * noise)
    np.testing.assert_allclose([again.mean, again.sigma], [probes["estimate"][-1], probes["sigma"][-1]])


@pytest.mark.parametrize("scale", ["q_scale", "r_scale"])
def test_a_scale_changes_the_filter_and_leaves_the_plant_alone(model, scale):
    noise = model.model_covariance
    usual, cautious = (
        simulate_runs(each, range(2), noise, noise, probes=10, steps=10).sel(loop="open")
        for each in (model, replace(model, **{scale: 25.0}))
    )
    np.testing.assert_array_equal(usual["state"], cautious["state"])
    assert ((cautious["sigma"] / usual["sigma"]).sel(step=10).mean("axis") > 1.5).all()


def test_a_capped_slip_spares_small_moves_and_not_large_ones(model):
    system, noise = model.system, model.model_covariance
    bench = alignlib.VirtualBench(system, {"slip_cap": 0.5})
    move, path = np.array([0.001, 0.1, 0, 0, 0, 0, 0, 0]), [bench.state]
    for _ in range(2000):
        bench.move(move)
        path.append(bench.state)
    assert np.diff(path, axis=0).std(axis=0)[:3] == pytest.approx([0.0005, 0.005, 0], rel=0.05)

    # In feedback the command is minus the last estimate, so the rest of each step is the slip.
    runs = simulate_runs(model, range(4), noise, noise, 10, 30, slip_cap=0.5).sel(loop="feedback")
    moves = -runs["estimate"].values[:, :, 9:-1]
    slips = np.diff(runs["state"].values[:, :, 9:], axis=2) - moves
    assert np.std(slips / np.minimum(system.move_noise, 0.5 * abs(moves))) == pytest.approx(1, rel=0.1)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_a_polynomial_is_recovered_with_its_terms_named_and_its_slopes_right(degree):
    rng = np.random.default_rng(degree)
    names, states = term_names(3, degree), rng.normal(size=(200, 3))
    truth = rng.normal(size=(len(names), 2))

    def value_of(name):
        factors = [] if name == "constant" else [factor[1:].partition("^") for factor in name.split("*")]
        powers = [states[:, int(axis) - 1] ** int(power or 1) for axis, _, power in factors]
        return np.prod([np.ones(len(states)), *powers], axis=0)

    assert len(set(names)) == {1: 4, 2: 10, 3: 20}[degree]
    fitted = fit_polynomial(states, np.column_stack([value_of(name) for name in names]) @ truth, degree)
    np.testing.assert_allclose(fitted, truth, atol=1e-10)
    forward, back = (evaluate_polynomial(truth, states[0] + step * np.eye(3)) for step in (1e-5, -1e-5))
    np.testing.assert_allclose(
        polynomial_jacobian(truth, states[:1])[0], (forward - back).T / 2e-5, atol=1e-7
    )


@pytest.mark.parametrize(
    ("name", "value"),
    [("subframe", 3), ("subframe", 10**6), ("subframe", 100.5), ("modes", 1), ("modes", 99), ("modes", "six")]
    + [("degree", 0), ("degree", 4), ("degree", True), ("q_scale", 0), ("q_scale", np.nan), ("r_scale", -1)],
)
def test_a_choice_out_of_range_is_named(system, name, value):
    with pytest.raises(alignlib.AlignError, match=f"^{name} is .*; give a .*number from"):
        alignlib.train(system, **{name: value})
