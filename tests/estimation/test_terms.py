"""Each term is recovered from readings that were made without it."""

from dataclasses import replace

import numpy as np
import pytest
from synthetic import Encoders, RaysOnly, Stages, history_of, random_moves, settled, visit

import alignlib
from alignlib.estimation.problem import Problem
from alignlib.estimation.smoother import fitted
from alignlib.estimation.unknowns import BenchModel
from alignlib.optics.flaws import flaw_names
from alignlib.sensors import sensor_of
from alignlib.terms import Term
from alignlib.terms.scales import LOPSIDED, RESPONSE, SLIP, START

SIGNS = np.array([1, -1, -1, 1, 1, 1, -1, -1])


def found(system, stages, count=16):
    """The posterior from encoders, and no noise. The slips are taken to be a tenth of the system's."""
    moves, model = random_moves(system, count, np.random.default_rng(1)), BenchModel(Encoders(system))
    history = history_of(moves, visit(stages, moves), model.sensor.typical_noise() / 10)
    posterior = settled(model, history)
    fit = fitted(posterior.fit.problem, posterior.fit.theta, {**posterior.fit.scales, SLIP: 0.02}, 3)
    return replace(posterior, fit=fit)


def test_the_start_and_the_gains(system):
    start, gains = 0.3 * SIGNS * system.half_ranges, 1 + 0.04 * SIGNS
    posterior = found(system, Stages(start, gains))
    assert posterior.gains()[0] == pytest.approx(gains, abs=0.002)
    assert posterior.state(0)[0] == pytest.approx(start, rel=0.01)


def test_the_backlash_and_the_slack_at_the_start(system):
    backlash = 0.03 * system.half_ranges * [1, 2, 1, 2, 1, 0.5, 1, 0.5]
    posterior = found(system, Stages(np.zeros(8), backlash=backlash, slack=0.3 * SIGNS * backlash))
    assert posterior.term("backlash")[0] == pytest.approx(backlash, rel=0.1)
    assert posterior.term("slack")[0] == pytest.approx(0.3 * SIGNS * backlash, rel=0.2)


def test_the_cross_talk(system):
    leaks = np.zeros((8, 8))
    leaks[0, 2], leaks[3, 1] = 0.02, -0.015
    per_half_range = found(system, Stages(np.zeros(8), leaks=leaks), 20).term("cross-talk")[0].reshape(8, 8)
    assert (per_half_range / system.half_ranges)[:4, :4] == pytest.approx(leaks[:4, :4], abs=0.002)


def test_the_drag_of_a_mount_that_is_not_rigid(system):
    levers, leaks = np.array([0.5, 3, -2, 0, 0, 1, 4, -1]), np.zeros((8, 8))
    leaks[:2, 4:6], leaks[2:4, 6:] = np.radians(levers).reshape(2, 2, 2)
    assert found(system, Stages(np.zeros(8), leaks=leaks)).term("drag")[0] == pytest.approx(levers, abs=0.1)


def test_the_drift(system):
    drift = 0.003 * SIGNS * system.half_ranges
    assert found(system, Stages(np.zeros(8), drift=drift)).term("drift")[0] == pytest.approx(drift, rel=0.15)


def test_the_slips(system):
    moves, model = random_moves(system, 10, np.random.default_rng(1)), BenchModel(Encoders(system))
    states = visit(Stages(np.zeros(8), slip=system.move_noise), moves)
    problem = Problem.of(model, history_of(moves, states, model.sensor.typical_noise() / 10))
    only_slips = dict.fromkeys(model.typical, 0.0) | {START: 0.5, SLIP: 1.0}
    fit = fitted(problem, 0 * problem.unknowns.sigma, only_slips, 3)
    slips = fit.theta[problem.unknowns.blocks["slips"]].reshape(-1, 8)[1:]
    assert (abs(slips - (np.diff(states, axis=0) - moves[1:])) < 0.05 * system.move_noise).all()


@pytest.mark.parametrize("side", [1, -1], ids=["onward", "turning back"])
def test_the_move_home_lands_there_through_all_of_them(system, side):
    ranges, leaks = system.half_ranges, 0.01 * np.eye(8, k=1) * (np.arange(8) < 4)
    stages = Stages(side * 1.5 * ranges, 1 + 0.05 * SIGNS, 0.03 * ranges, 0.0, leaks, 0.002 * ranges)
    stages.move(found(system, stages, 20).move_home())
    assert (abs(stages.state) < 0.002 * ranges).all()


def fit_of(sensor, flaws=0.0, added=0.0, only=None, factor=1):
    """A fit to exact readings, to which `added` may be a function of the clean ones."""
    system, model = sensor.system, BenchModel(sensor)
    moves = random_moves(system, 14, np.random.default_rng(2))
    values = sensor.predict(np.hstack([moves.cumsum(axis=0), np.zeros((14, model.flaw_count)) + flaws]))
    readings = values + (added(values) if callable(added) else added)
    problem = Problem.of(model, history_of(moves, readings, np.full(len(sensor.names), 1e-3)))
    scales = {scale: factor * size * (scale == only) for scale, size in model.typical.items()}
    return fitted(problem, 0 * problem.unknowns.sigma, scales, 8)


@pytest.mark.parametrize(
    ("name", "flaw", "size"),
    [
        ("two_lens", "beam.ellipticity_45", 0.03),
        ("two_lens", "camera.roll", -0.6),
        ("two_lens", "B.pivot_y", 15.0),
        ("two_lens", "beam.coma_x", 0.2),
        ("two_lens", "beam.trefoil_30", -0.1),
        ("observatory", "beam.astigmatism_0", 0.8),
    ],
)
def test_a_flaw_of_the_optics(name, flaw, size):
    sensor = sensor_of(alignlib.load_system(name))
    index = flaw_names(sensor.system).index(flaw)
    (term,) = (each for each in sensor.terms() if each.flaws is not None and index in each.flaws)
    fit = fit_of(sensor, size * (np.array(flaw_names(sensor.system)) == flaw), only=term.scale)
    assert fit.problem.unknowns.flaws(fit.theta)[index] == pytest.approx(size, rel=0.1)


def test_the_reference_pixel(system):
    fit = fit_of(RaysOnly(system), added=np.append([0.4, -0.7], np.zeros(12)))
    assert fit.theta[fit.problem.unknowns.blocks["reference"]] == pytest.approx([0.4, -0.7], abs=0.01)


@pytest.mark.parametrize(("name", "power"), [("pattern", 0), ("slide", 2)])
def test_a_pattern_in_the_beam_that_is_constant_or_goes_with_the_stretch(system, name, power):
    def error(values):
        return 0.2 * values[:, [3]] ** power * np.eye(14)[11]

    sensor = RaysOnly(system)
    scale = next(each.scale for each in sensor.terms() if each.name == name)
    fit = fit_of(sensor, added=error, only=scale, factor=1000 ** (power / 2))
    block, problem = fit.problem.unknowns.blocks[name], fit.problem
    explained = problem.to_readings[..., block] @ fit.theta[block]
    true = error(problem.history.readings)[:, 11]
    assert explained[:, 11] == pytest.approx(true, abs=0.15 * true.max())


def test_a_lopsided_beam_by_a_coma_that_grows_with_the_spot(system):
    fit = fit_of(
        RaysOnly(system), added=lambda values: np.outer(0.02 * values[:, 2], np.eye(14)[6]), only=LOPSIDED
    )
    assert fit.theta[fit.problem.unknowns.blocks["lopsided"]][:2] == pytest.approx([0, 0.02], abs=0.002)


def test_a_moment_that_answers_coma_unlike_the_models(system):
    fit = fit_of(
        RaysOnly(system), added=lambda values: np.outer(0.01 * values[:, 5], np.eye(14)[11]), only=RESPONSE
    )
    errors = fit.theta[fit.problem.unknowns.blocks["response"]].reshape(2, 14) / RaysOnly(system).rays.size
    assert errors == pytest.approx(0.01 * np.outer([1, 0], np.eye(14)[11]), abs=0.003)


def test_blemishes_that_two_cameras_share():
    sensor = sensor_of(alignlib.load_system("expander"))
    term = next(each for each in sensor.terms() if each.name == "blemishes")
    effect = term.on_readings(np.zeros((1, 28)))[0]
    error = effect @ np.random.default_rng(3).normal(0, term.scale.typical, len(term.sigma))
    fit = fit_of(sensor, added=error, only=term.scale)
    explained = effect @ fit.theta[fit.problem.unknowns.blocks["blemishes"]]
    assert np.linalg.norm(explained - error) < 0.3 * np.linalg.norm(error)


def own_term(**attributes):
    return type("Mine", (Term,), {"name": "mine", "sigma": np.ones(2)} | attributes)()


@pytest.mark.parametrize(
    ("terms", "cause"),
    [
        (own_term(), "a list"),
        ([Term], "instances"),
        ([own_term(name="gains")], "needs a `name`"),
        ([own_term(), own_term()], "needs a `name`"),
        ([own_term(sigma=0.1)], "needs `sigma`"),
        ([own_term(on_state=lambda self, stops: stops.travel)], r"Mine.on_state .* not \(1, 8, 2\)"),
    ],
)
def test_a_faulty_term_of_a_users_is_refused_before_the_bench_is_touched(system, terms, cause):
    with pytest.raises(alignlib.AlignError, match=cause):
        alignlib.align(object(), system, terms=terms)
