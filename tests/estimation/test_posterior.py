"""Error bars against unknowns drawn from their priors, and folding against the whole history."""

from dataclasses import replace

import numpy as np
import pytest
from synthetic import Encoders, RaysOnly, Stages, history_of, random_moves, visit

from alignlib import AlignError
from alignlib.estimation import folding
from alignlib.estimation.estimator import update
from alignlib.estimation.problem import Problem
from alignlib.estimation.smoother import fitted
from alignlib.estimation.stopping import is_worth_a_stop, misses_saved
from alignlib.estimation.tracker import Tracker
from alignlib.estimation.unknowns import BenchModel
from alignlib.sensing.locate import Patch


def drawn_run(model, rng, count):
    """A history whose every unknown and noise is drawn from its typical prior, and its true states."""
    moves, sensor = random_moves(model.system, count, rng), model.sensor
    blank = history_of(moves, np.tile(model.aligned, (count, 1)), sensor.typical_noise())
    unknowns = Problem.of(model, blank).unknowns
    theta = unknowns.prior(model.typical) * rng.normal(size=len(unknowns.sigma))
    states = blank.travel + unknowns.to_states @ theta
    values = sensor.predict(unknowns.points(states, theta))
    readings = values + unknowns.on_readings(values) @ theta + blank.noise * rng.normal(size=values.shape)
    for noise in sensor.noises(values, blank.exposures, ()):
        draw = noise.factor @ rng.normal(size=noise.factor.shape[1])
        readings += noise.scale.typical * draw.reshape(values.shape)
    return history_of(moves, readings, sensor.typical_noise()), states, theta


def nees(error, covariance):
    return error @ np.linalg.solve(covariance, error) / len(error)


def test_with_the_true_scales_the_normalized_error_and_chi2_average_one(system):
    model, rng, errors, chi2 = BenchModel(RaysOnly(system)), np.random.default_rng(5), [], []
    for _ in range(80):
        history, states, theta = drawn_run(model, rng, 10)
        fit = fitted(Problem.of(model, history), theta, model.typical, 8)
        errors.append(nees(fit.state(-1)[0] - states[-1], fit.state(-1)[1]))
        chi2.append(fit.chi2 / len(fit.residuals))
    # Three standard errors of these means are 0.17 and 0.04.
    assert np.mean(errors) == pytest.approx(1, abs=0.17)
    assert np.mean(chi2) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(("kind", "runs", "count"), [(RaysOnly, 24, 8), (Encoders, 24, 4)])
def test_the_error_bars_of_a_run_hold_with_learnt_scales(system, kind, runs, count):
    model, rng, scores = BenchModel(kind(system)), np.random.default_rng(6), []
    for _ in range(runs):
        history, states, _ = drawn_run(model, rng, count)
        tracker, squares = Tracker(model, model.typical, seeks_faults=False), []
        for move, values, state in zip(history.moves, history.readings, states, strict=True):
            belief = tracker.add(move, (Patch(values[None], (0, 0)),))
            squares.append(((belief.estimate - state) / belief.sigma) ** 2)
        scores.append(np.mean(squares[-3:]))
    # The scales are chosen on the cautious side, so the mean lies a little under 1.
    assert 0.65 < np.mean(scores) < 1.25


@pytest.mark.parametrize("kind", [Encoders, RaysOnly])
def test_a_folded_fit_has_the_whole_historys_state_and_error_bars(system, kind):
    model = BenchModel(kind(system))
    history, _, theta = drawn_run(model, np.random.default_rng(7), 18)
    whole = fit = fitted(Problem.of(model, history), theta, model.typical, 8)
    for stops in (6, 13):
        problem = Problem.of(model, history, fold=folding.folded(fit, stops))
        fit = fitted(
            problem, problem.unknowns.carried_over(fit.problem.unknowns, fit.theta), model.typical, 8
        )
    (mean, covariance), (expected, whole_covariance) = fit.state(-1), whole.state(-1)
    # Only the fringes that old and new frames share are lost, and encoders have none.
    is_exact = kind is Encoders
    assert nees(mean - expected, whole_covariance) < (1e-4 if is_exact else 0.2)
    assert np.diag(covariance) == pytest.approx(np.diag(whole_covariance), rel=0.01 if is_exact else 0.25)
    assert fit.state(2)[0] == pytest.approx(whole.state(2)[0])


def test_a_long_run_keeps_a_bounded_problem_and_still_names_a_late_fault_and_an_early_outlier(system):
    model, rng = BenchModel(Encoders(system)), np.random.default_rng(8)
    moves = random_moves(system, 70, rng)
    made = moves * np.where((np.arange(70) >= 62)[:, None] & (np.arange(8) == 3), -1, 1)
    states = visit(Stages(np.zeros(8), slip=system.move_noise), made)
    readings = states + model.sensor.typical_noise() * rng.normal(size=states.shape)
    readings[10] += 0.15 * system.half_ranges
    history, posterior, sizes = history_of(moves, readings, model.sensor.typical_noise()), None, []
    for count in range(1, 71):
        posterior = update(model, history[:count], model.typical, posterior)
        sizes.append(posterior.fit.jacobian.size)
    assert max(sizes[40:62]) < max(sizes[:25])
    assert (posterior.fault.axes, posterior.fault.onset) == ((3,), 62 + (moves[62:, 3] != 0).argmax())
    assert np.flatnonzero(posterior.outliers).tolist() == [10]
    assert (abs(posterior.state()[0] - states[-1]) < 0.01 * system.half_ranges).all()


@pytest.mark.parametrize("factor", [1, 3])
def test_frames_that_are_left_out_show_how_much_too_small_the_variance_is(system, factor):
    model, rng, found = BenchModel(Encoders(system)), np.random.default_rng(3), []
    for _ in range(10):
        history, _, theta = drawn_run(model, rng, 12)
        errors = history.readings - history.travel  # all of them, so the whole model errs by the factor
        problem = Problem.of(model, replace(history, readings=history.travel + factor * errors))
        found.append(fitted(problem, theta, model.typical, 3).overconfidence)
    assert np.mean(found) == pytest.approx(factor**2, rel=0.3)  # it is never under 1, which biases the mean


def test_a_stop_pays_if_it_beats_averaging_or_lowers_the_chance_of_a_miss():
    assert is_worth_a_stop(0.89, 9) and not is_worth_a_stop(0.91, 9)
    assert is_worth_a_stop(0.95, 9, misses_saved=0.05)


def test_a_run_goes_on_while_it_can_still_be_called_aligned():
    def miss(factor):
        return 0.1 * factor**2  # under 5% once the variance has fallen to 0.7, which ten such probes bring

    assert is_worth_a_stop(0.96, 9, misses_saved(miss, 0.96, probes=20))
    assert not is_worth_a_stop(0.96, 9, misses_saved(miss, 0.96, probes=5))
    assert not is_worth_a_stop(0.999, 9, misses_saved(miss, 0.999, probes=1000))


def test_frames_that_leave_the_state_open_are_not_folded(system):
    model, rng = BenchModel(RaysOnly(system)), np.random.default_rng(9)
    moves = np.vstack([np.zeros((folding.FIRST_FOLD + 1, 8)), random_moves(system, 12, rng)[1:]])
    states = visit(Stages(0.3 * system.half_ranges, slip=system.move_noise), moves)
    noise = model.sensor.typical_noise()
    readings = model.sensor.predict(model.sensor.points(states)) + noise * rng.normal(size=(len(moves), 14))
    history, posterior = history_of(moves, readings, noise), None
    for count in range(folding.FIRST_FOLD - 1, len(moves) + 1):
        posterior = update(model, history[:count], model.typical, posterior)
        assert count > folding.FIRST_FOLD + 2 or not posterior.fit.problem.fold.stops
    assert (
        posterior.fit.problem.fold.stops and nees(posterior.state()[0] - states[-1], posterior.state()[1]) < 3
    )


def test_a_long_calibration_keeps_its_drift_and_is_not_folded_before_the_run_is_long(system):
    model, rng, drift = BenchModel(Encoders(system)), np.random.default_rng(10), 0.003 * system.half_ranges
    runs = []
    for count in (18, folding.FIRST_FOLD + 4):
        moves = random_moves(system, count, rng)
        states = visit(Stages(0.2 * system.half_ranges, drift=drift), moves)
        runs.append(history_of(moves, states, model.sensor.typical_noise()))
    history, posterior = runs[0] + runs[1], None
    for count in (18, 18, 18, *range(19, len(history) + 1)):
        posterior = update(model, history[:count], model.typical, posterior, seeks_faults=False)
        assert bool(posterior.fit.problem.fold.stops) == (count > 18 + folding.FIRST_FOLD)
    assert posterior.term("drift")[0] == pytest.approx(drift, rel=0.2)


def test_folding_does_not_resolve_what_a_scan_leaves_open(system, monkeypatch):
    """Lens B is never tilted, so its shift cannot be told from its pivot's place along z."""
    model, rng, places = BenchModel(RaysOnly(system)), np.random.default_rng(11), np.zeros((25, 8))
    places[np.arange(1, 25), np.arange(24) // 4] = np.tile([-0.6, -0.3, 0.3, 0.6], 6)
    moves, noise = np.diff(places * system.half_ranges, axis=0, prepend=0), model.sensor.typical_noise()
    states = visit(Stages(0.5 * system.half_ranges, slip=system.move_noise), moves)
    readings = model.sensor.predict(model.sensor.points(states)) + noise * rng.normal(size=(25, 14))
    history, sigmas = history_of(moves, readings, noise), {}
    for first_fold in (16, 99):
        monkeypatch.setattr(folding, "FIRST_FOLD", first_fold)
        posterior = None
        for count in range(1, 26):
            posterior = update(model, history[:count], model.typical, posterior)
        sigmas[bool(posterior.fit.problem.fold.stops)] = np.diag(posterior.state()[1]) ** 0.5
    assert sigmas[True] == pytest.approx(sigmas[False], rel=0.25)


def test_an_estimate_that_cannot_be_rendered_goes_without_its_correction(system):
    class Overflowing(RaysOnly):
        def model_error(self, points):
            raise AlignError("the rays cross too wildly")

    model = BenchModel(Overflowing(system))
    history, states, _ = drawn_run(model, np.random.default_rng(12), 8)
    mean, covariance = update(model, history, model.typical, seeks_faults=False).state()
    assert nees(mean - states[-1], covariance) < 5
