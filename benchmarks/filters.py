"""Our filters beside filterpy's, on the same 50 probes of the paper's model: time a step, and agreement."""

import time
from functools import partial
from pathlib import Path

import numpy as np
from _usage import machine
from filterpy.kalman import ExtendedKalmanFilter, MerweScaledSigmaPoints, UnscentedKalmanFilter
from threadpoolctl import threadpool_limits

import alignlib
from alignlib.paper.control import random_probe
from alignlib.paper.filters import filter_update
from alignlib.paper.kalman import Estimate, predict

STEPS, REPEATS = 50, 10
AGREEMENT = {"iekf": 0.02, "ukf": 1e-8}  # standard deviations; each IEKF stops within 0.01 of its optimum

model = alignlib.load_model(Path(__file__).parents[1] / "data" / "model.nc")
system, noise = model.system, model.model_covariance
n, m = len(system.axes), len(noise)


def h(state):
    return model.predict(state)[0]


def ours(name, estimate, steps):
    for move, measured in steps:
        estimate = filter_update(name, model, predict(estimate, move, system.move_noise), measured, noise)
        yield estimate.mean, estimate.sigma


def filterpy_iekf(first, steps):
    """filterpy has no IEKF, so its EKF update is repeated about each new estimate, to the same tolerance."""
    ekf = ExtendedKalmanFilter(n, m)
    ekf.x, ekf.P, ekf.B = first.mean, first.covariance, np.eye(n)
    ekf.Q, ekf.R = np.diag(system.move_noise**2), noise
    for move, measured in steps:
        ekf.predict(move)
        prior, point = (ekf.x, ekf.P), ekf.x
        for _ in range(20):
            ekf.x, ekf.P = prior
            slope = model.jacobian(point)
            ekf.update(measured - h(point) + slope @ point, lambda _, H=slope: H, slope.dot)
            change, point = ekf.x - point, ekf.x
            if change @ np.linalg.solve(ekf.P, change) < 1e-4:
                break
        yield ekf.x, np.sqrt(np.diag(ekf.P))


def filterpy_ukf(first, steps):
    """The linear prediction is made directly, which spares filterpy one unscented transform."""
    points = MerweScaledSigmaPoints(n, alpha=1, beta=2, kappa=0)
    ukf = UnscentedKalmanFilter(n, m, 1, h, None, points)
    ukf.x, ukf.P, ukf.R = first.mean, first.covariance, noise
    for move, measured in steps:
        ukf.x, ukf.P = ukf.x + move, ukf.P + np.diag(system.move_noise**2)
        ukf.sigmas_f = points.sigma_points(ukf.x, ukf.P)
        ukf.update(measured)
        yield ukf.x, np.sqrt(np.diag(ukf.P))


def main():
    rng = np.random.default_rng(0)
    states = np.array([random_probe(system, rng) for _ in range(STEPS + 1)])
    moves = np.diff(states, axis=0) + system.move_noise * rng.normal(size=(STEPS, n))
    measured = model.predict(states[1:]) + rng.normal(size=(STEPS, m)) @ np.linalg.cholesky(noise).T
    steps = list(zip(moves, measured, strict=True))
    first = Estimate(states[0], np.diag(4 * system.move_noise))  # near enough for undamped steps to converge

    print(f"{n} axes, {m} measurements, {STEPS} steps, best of {REPEATS}; {machine()}")
    for name, theirs in (("iekf", filterpy_iekf), ("ukf", filterpy_ukf)):
        seconds, tracks = np.empty((REPEATS, 2)), [None, None]
        for repeat in range(REPEATS):
            for side, run in enumerate((partial(ours, name), theirs)):
                start = time.process_time()
                tracks[side] = np.array(list(run(first, steps)))
                seconds[repeat, side] = time.process_time() - start
        gap = (abs(tracks[0] - tracks[1]) / tracks[0][:, 1:]).max()
        mine, other = 1000 * seconds.min(axis=0) / STEPS
        print(f"{name:4}  ours {mine:.2f} ms a step, filterpy {other:.2f} ms; largest gap {gap:.0e} σ")
        if not gap < AGREEMENT[name]:
            raise SystemExit(f"the two {name}s differ by more than {AGREEMENT[name]} σ")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
