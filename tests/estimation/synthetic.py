"""Benches with no frames: stages written apart from the estimator's terms, and sensors that take numbers."""

import numpy as np

from alignlib.estimation.estimator import update
from alignlib.estimation.history import History
from alignlib.sensors import Reading, Sensor
from alignlib.sensors.laser.sensor import LaserSpot


class Stages:
    """Each argument is one number for each axis, but `leaks`, which is (follower, leader)."""

    def __init__(self, start, gains=1.0, backlash=0.0, slack=0.0, leaks=0.0, drift=0.0, slip=0.0, rng=None):
        self.state, self.gains, self.drift, self.slip = np.array(start, float), gains, drift, slip
        self.half_play, self.slack = np.abs(backlash) / 2, slack
        self.leaks = leaks + np.zeros((len(start), len(start)))
        self.rng = rng or np.random.default_rng(0)

    def move(self, delta):
        slack = np.clip(self.slack + delta, -self.half_play, self.half_play)
        self.state = self.state + self.gains * delta - (slack - self.slack) + self.leaks @ delta + self.drift
        self.state += self.slip * (delta != 0) * self.rng.normal(size=len(delta))
        self.slack = slack


class Encoders(Sensor):
    """Reads the state itself, so that the problem is linear."""

    NOISE = 1e-3  # of the half range

    def __init__(self, system):
        self.quantities = system.axes
        super().__init__(system)

    @staticmethod
    def suits(system):
        return True

    def measure(self, view, patch):
        return Reading(patch.counts[0], self.typical_noise())

    def predict(self, points):
        return points[:, : len(self.names)].copy()

    def typical_noise(self):
        return self.NOISE * self.system.half_ranges


class RaysOnly(LaserSpot):
    """The laser's sensor in a world without diffraction. A patch holds the moments themselves."""

    typical_model_error = np.zeros(14)

    def measure(self, view, patch):
        return Reading(patch.counts[0], self.typical_noise())

    def artifact(self, patch):
        return None

    def model_error(self, points):
        return np.zeros((len(points), len(self.names)))


def random_moves(system, count, rng):
    """The first is zero, and each later one is to a corner or the middle of a face of the half ranges."""
    places = rng.choice([-0.8, -0.4, 0.4, 0.8], (count, len(system.axes))) * system.half_ranges
    places[0] = 0
    return np.diff(places, axis=0, prepend=places[:1])


def visit(stages, moves):
    """The true state at each stop."""
    states = [stages.state]
    for move in moves[1:]:
        stages.move(move)
        states.append(stages.state)
    return np.array(states)


def history_of(moves, readings, noise):
    count = len(moves)
    return History(moves, np.arange(count) == 0, readings, np.tile(noise, (count, 1)), np.ones(count))


def settled(model, history, scales=None):
    """The posterior once its scales have settled, with no search for faults."""
    posterior = None
    for _ in range(3):
        posterior = update(model, history, scales or model.typical, posterior, seeks_faults=False)
    return posterior
