"""A regressor in the place of h(x), a filter in the place of the paper's, and many runs at once."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial import KDTree

import alignlib
from alignlib import AlignError
from alignlib.paper import (
    Estimate,
    evaluate_polynomial,
    fit_polynomial,
    random_states,
    simulate_runs,
    with_regressor,
)
from alignlib.paper.control import first_guess, starts_feedback
from alignlib.paper.filters import filter_update


class Quadratic:
    def fit(self, states, measurements):
        self.coefficients = fit_polynomial(states, measurements)

    def predict(self, states):
        return evaluate_polynomial(self.coefficients, states)


class Nearest:
    def fit(self, states, measurements):
        self.tree, self.measurements = KDTree(states), measurements

    def predict(self, states):
        return self.measurements[self.tree.query(states)[1]]


def ekf(model, x, P, y, R):
    H = model.jacobian(x)
    K = np.linalg.solve(H @ P @ H.T + R, H @ P).T
    return x + K @ (y - model.predict(x)[0]), P - K @ H @ P


@pytest.fixture(autouse=True)
def one_worker(monkeypatch):
    monkeypatch.setenv("ALIGNLIB_WORKERS", "1")


@pytest.fixture(scope="module")
def samples(model):
    states = random_states(model.system, 1000, np.random.default_rng(0))
    return states, model.predict(states)


def test_both_filters_run_on_a_regressor_as_on_the_polynomial_that_it_has_learnt(model, samples):
    mine, noise = with_regressor(model, Quadratic(), *samples), model.model_covariance
    np.testing.assert_allclose(mine.jacobian(samples[0][0]), model.jacobian(samples[0][0]), atol=1e-9)
    mine = replace(mine, coefficients=0 * mine.coefficients)
    ours, theirs = (simulate_runs(each, range(3), noise, noise, 6, 8) for each in (mine, model))
    np.testing.assert_allclose(ours["estimate"], theirs["estimate"], atol=1e-6)


def test_r_is_the_error_on_states_that_the_regressor_has_not_seen(model, samples):
    mine = with_regressor(model, Nearest(), *samples)
    fresh = random_states(model.system, 2000, np.random.default_rng(1))
    error = np.sqrt(np.mean((mine.predict(fresh) - model.predict(fresh)) ** 2, axis=0))
    np.testing.assert_allclose(np.diag(mine.model_covariance) ** 0.5, error, rtol=0.2)


def test_a_model_keeps_its_regressor_through_a_later_fit_and_is_not_saved_without_it(
    model, samples, tmp_path
):
    regressor, (states, measured) = Quadratic(), samples
    mine = with_regressor(model, regressor, states, measured)
    with_regressor(model, regressor, states, 2 * measured)
    np.testing.assert_allclose(mine.predict(states), measured, atol=1e-9)
    with pytest.raises(AlignError, match="regressor"):
        replace(mine, r_scale=2).save(tmp_path / "model.nc")
    assert not any(tmp_path.iterdir())


def test_bad_regressors_and_samples_are_refused(model, samples):
    states, measured = samples
    one_column = type("OneColumn", (Quadratic,), {"predict": lambda self, states: states[:, 0]})
    for regressor, x, y, cause in (
        (Quadratic, states, measured, "not its class"),
        (one_column(), states, measured, "a column for each measurement"),
        (Quadratic(), states, measured[1:], "a row for each state"),
        (Nearest(), states[:30], measured[:30], "too few"),
    ):
        with pytest.raises(AlignError, match=cause):
            with_regressor(model, regressor, x, y)
    with pytest.raises(AlignError, match="regressor is 'forest'"):
        alignlib.train(model.system, regressor="forest")


@pytest.mark.parametrize("which", ["iekf", "ukf", ekf])
def test_many_runs_at_once_are_filtered_as_each_is_alone(model, which):
    rng, first, noise = np.random.default_rng(2), first_guess(model.system), model.model_covariance
    widths = np.geomspace(0.01, 1, 12)  # so that the IEKF's runs need different numbers of iterations
    means, roots = random_states(model.system, 12, rng) / 2, widths[:, None, None] * first.root
    measured = model.predict(means + np.matvec(roots, rng.normal(size=(12, 8))))
    together = filter_update(which, model, Estimate(means, roots), measured, noise)
    for run in range(12):
        alone = filter_update(which, model, Estimate(means[run], roots[run]), measured[run], noise)
        np.testing.assert_allclose(together.mean[run], alone.mean, atol=1e-9)
        np.testing.assert_allclose(together.covariance[run], alone.covariance, atol=1e-9)
        assert together.misfit[run] == pytest.approx(alone.misfit)


def test_your_filter_gets_the_same_runs_and_is_the_papers_where_h_is_linear(model):
    linear = np.vstack([model.coefficients[:8], model.coefficients[-1:]])
    straight, noise = replace(model, coefficients=linear, r_scale=2), model.model_covariance
    runs = simulate_runs(straight, range(3), noise, noise, 4, 8, own_filters={"mine": ekf})
    for name in ("state", "estimate", "sigma", "nis", "nees"):
        np.testing.assert_allclose(*runs[name].sel(filter=["mine", "ukf"]), rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("spoil", [lambda x, P: (x * np.nan, P), lambda x, P: (x, -P)])
def test_a_run_that_your_filter_loses_is_counted_and_moves_no_further(model, spoil):
    def fragile(model, x, P, y, R):
        return spoil(x, P) if y[-1] > 0.3 else (x, P)

    noise = model.model_covariance
    runs = simulate_runs(model, range(12), noise, noise, 3, 6, own_filters={"mine": fragile})
    closed = runs.sel(filter="mine", loop="feedback")
    is_lost = closed["estimate"].sel(step=3).isnull().all("axis").values
    assert 0 < is_lost.sum() < 12 and (closed["state"][is_lost][:, 2:].diff("step") == 0).all()
    bench = alignlib.VirtualBench(model.system, "none")
    run = alignlib.align(bench, model, "ukf", update=lambda model, x, P, y, R: spoil(x, P))
    assert (run.attrs["status"], run.sizes["frame"]) == ("diverged", 1)


def test_a_faulty_filter_gets_a_message_and_a_log_refuses_any(model, tmp_path):
    bench = alignlib.VirtualBench(model.system, "none")
    with pytest.raises(AlignError, match=r"must return the pair \(x, P\)"):
        alignlib.align(bench, model, "ukf", update=lambda model, x, P, y, R: x)
    with pytest.raises(AlignError, match="holds no code"):
        alignlib.align_logged(bench, model, tmp_path / "run", "ukf", update=ekf)


def test_the_covariance_has_settled_when_five_frames_agree_to_five_percent(system):
    def has_settled(*sizes, rule="settled"):
        return starts_feedback(rule, system, [size * system.half_ranges for size in sizes])

    assert has_settled(9, 1.04, 1, 1, 1, 1) and not has_settled(9, 1.06, 1, 1, 1, 1)
    assert not has_settled(1, 1, 1, 1) and not has_settled(1, 1, 1, 1, 1, rule="halfway")
    with pytest.raises(AlignError, match="halfway, settled"):
        has_settled(rule="early")


def test_the_papers_rule_starts_feedback_once_sigma_has_settled(model):
    system, noise = model.system, model.model_covariance
    simulated = simulate_runs(model, range(3), noise, noise, 40, 42, loops=["feedback"], feedback="settled")
    cases = [(run["is_feedback"], run["sigma"]) for _, run in simulated.sel(filter="ukf").groupby("run")]
    bench = alignlib.VirtualBench(system, "none")
    run = alignlib.align(bench, model, "ukf", max_frames=60, feedback="settled")
    for is_feedback, sigma in [*cases, (run["feedback"], run["sigma"])]:
        probes, sigmas = int((~is_feedback).sum()), list(sigma.squeeze().values)
        settled = [count for count in range(probes + 1) if starts_feedback("settled", system, sigmas[:count])]
        assert settled == [probes] and probes < 30
    assert run.attrs["status"] == "aligned"
