"""The estimator's parts, against diffraction, differences and data of known statistics."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

import alignlib
from alignlib.estimation.covariance import Covariance
from alignlib.estimation.empirical_bayes import _log_evidence, learn
from alignlib.estimation.history import History
from alignlib.estimation.problem import Problem
from alignlib.estimation.unknowns import BenchModel
from alignlib.optics.flaws import ROUGH, flaw_vector
from alignlib.sensing.moments import NAMES, SIGNALS, ripple_response
from alignlib.sensors import sensor_of
from alignlib.sensors.fringes import BROAD, Fringes
from alignlib.terms.scales import JITTER


@pytest.mark.parametrize("name", ["two_lens", "relay"])
def test_rays_predict_the_moments_of_diffracted_frames(name):
    system, rng = alignlib.load_system(name), np.random.default_rng(1)
    sizes = np.append(system.half_ranges, flaw_vector(system, ROUGH | {"pivot": 10, "coma": 0.05}))
    points, sensor = rng.uniform(-1, 1, (10, len(sizes))) * sizes, sensor_of(system)
    error = sensor.model_error(points)[:, SIGNALS]
    assert (np.sqrt((error**2).mean(axis=0)) < 0.1 * sensor.predict(points)[:, SIGNALS].std(axis=0)).all()


def test_the_slopes_of_a_whole_history_follow_differences(system):
    rng, history = np.random.default_rng(2), History.empty(8, len(NAMES))
    for count in range(4):
        reading = np.append([10, -20, 21], rng.normal(0, 0.3, len(NAMES) - 3))
        history = history.then(count * rng.normal(0, 0.2, 8), reading, np.full(len(NAMES), 0.01), not count)
    problem = Problem.of(BenchModel(sensor_of(system)), history)
    theta, step = rng.normal(size=(2, len(problem.unknowns.sigma))) * problem.unknowns.prior(
        problem.model.typical
    )
    ahead, behind = (problem.linearized(theta + way * 1e-3 * step)[0] for way in (1, -1))
    assert problem.linearized(theta)[1] @ step == pytest.approx((behind - ahead) / 2e-3, rel=2e-3, abs=2e-3)


@pytest.mark.parametrize("true", [0.03, 3.0])
def test_a_scale_is_learnt_from_readings_that_have_it(true):
    residual, start = np.random.default_rng(3).normal(0, true, 300), JITTER.typical
    covariance = Covariance(np.zeros((300, 300)), start**2 * np.eye(300))
    scales = learn({JITTER: start}, {JITTER: np.eye(300)}, covariance, residual)
    assert scales[JITTER] == pytest.approx(true, rel=0.2)


@pytest.mark.parametrize(("rows", "columns"), [(5, 1), (30, 12), (4, 9)])
def test_the_evidence_for_a_change_of_scale_is_that_of_a_normal_density(rows, columns):
    rng, changes = np.random.default_rng(rows), np.array([-0.99, -0.5, 0, 2, 1e4])
    factor, residuals = rng.normal(size=(rows, columns)), 3 * rng.normal(size=rows)
    covariance = np.eye(rows) + factor @ factor.T
    both = np.column_stack([residuals, factor])
    densities = [
        multivariate_normal.logpdf(residuals, cov=covariance + c * factor @ factor.T) for c in changes
    ]
    found = _log_evidence(both.T @ np.linalg.solve(covariance, both), changes)
    assert found == pytest.approx(np.array(densities) - densities[2], rel=1e-6, abs=1e-9)


def test_a_change_of_scale_that_leaves_no_variance_is_ruled_out_and_spoils_no_other():
    bordered = np.diag([0, 1.0, 0.2, 0.5])
    bordered[0, 1:] = bordered[1:, 0] = 1, 2, 3
    first, spoilt, last = _log_evidence(bordered, np.array([0.5, -1.001, 0.5]))
    assert spoilt == -np.inf and np.isfinite(first) and last == first


def test_one_ripples_learnt_spectrum_predicts_its_effect_on_the_stretch():
    rng, wave = np.random.default_rng(4), np.array([[0.06, 0.03]])
    spots = np.zeros((12, len(NAMES)))
    spots[:, :2], spots[:, 2] = rng.uniform(-300, 300, (12, 2)), 20
    errors = 0.02 * (ripple_response(spots, wave)[..., 0] * np.exp(1j * spots[:, :2] @ wave.T)).real.ravel()
    seen = np.tile(np.arange(len(NAMES)) >= 5, 12)
    fringes, noise = Fringes(spots, 20), np.diag(np.where(seen, 0.005, 100) ** 2)

    def inverse(spectrum):
        return np.linalg.inv(0.014**2 * fringes.covariance(spectrum) + noise)

    def miss(spectrum):
        predicted = 0.014**2 * fringes.covariance(spectrum) @ inverse(spectrum) @ (errors * seen)
        return np.linalg.norm((errors - predicted).reshape(12, -1)[:, 2:5])

    spectrum = BROAD
    for _ in range(10):
        spectrum = fringes.relearnt(spectrum, 0.014, inverse(spectrum), inverse(spectrum) @ (errors * seen))
    assert miss(spectrum) < 0.75 * miss(BROAD)
