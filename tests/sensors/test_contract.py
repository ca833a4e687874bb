"""What every sensor must do. A new kind of measurement adds a row to CASES."""

from dataclasses import dataclass

import numpy as np
import pytest

import alignlib
from alignlib.control.screening import frames_of, look
from alignlib.sensors import SENSORS, sensor_of
from alignlib.simulation import preset

AIR = {"turbulence": preset("rough")["turbulence"]}


def letter(system):
    """A bright L in the middle of the frame, as no beam, star or chart is."""
    frame = np.random.default_rng(0).normal(500, 15, system.camera.shape)
    row, column = np.array(frame.shape) // 2
    frame[row - 40 : row + 40, column - 40 : column - 28] += 9000
    frame[row + 28 : row + 40, column - 28 : column + 40] += 9000
    return frame.astype(np.uint16)


@dataclass
class Case:
    system: str  # a shipped name, or a fixture's
    flaws: object  # of the virtual bench: only those that a reading's own noise is to cover
    frames: int
    reach: float = 0.3  # of the two states, in half ranges
    defocus: float = 0.0  # likewise, added to both
    wrong_frame: object = letter


CASES = {
    "laser": Case("two_lens", "none", 12),
    "two cameras": Case("expander", "none", 6),
    "focus": Case("sharp_focus", "none", 30, 0.1, 0.1),
    "one star": Case("observatory", AIR, 5, 0.2, 0.75),
    "field of stars": Case("wide_field", AIR, 4, 0.2, 1.0),
    "chart": Case("camera_lens", "none", 4, 0.2),
    "meter": Case("fiber_coupler", {"power_noise": 0.007}, 200, 0.02, wrong_frame=lambda system: np.nan),
}


class Trial:
    """Several readings at one state, and one at another."""

    def __init__(self, system, case):
        self.sensor, self.case = sensor_of(system), case
        shares = np.outer([1, -0.5], case.reach * np.resize([1, -1, 0.5], len(system.axes)))
        self.states = (shares + case.defocus * system.is_focus) * system.half_ranges
        bench = alignlib.VirtualBench(system, case.flaws, 0, self.states[0])
        readings = [self._read(bench) for _ in range(case.frames)]
        bench.state = self.states[1]
        values, noise = np.swapaxes([*readings, self._read(bench)], 0, 1)
        self.counts = np.isfinite(values).all(axis=0) & ~self.sensor.table.is_ignored
        self.values, self.noise = values[:, self.counts], noise[:, self.counts]

    def _read(self, bench):
        parts = self.sensor.parts
        frames = zip(parts, frames_of(parts, bench.capture()), strict=True)
        readings = [part.measure(part.system, part.cut(frame)) for part, frame in frames]
        assert not any(reading.objection for reading in readings)
        return np.hstack([(reading.values, reading.noise) for reading in readings])


def system_of(case, request):
    is_fixture = case.system == "sharp_focus"
    return request.getfixturevalue(case.system) if is_fixture else alignlib.load_system(case.system)


@pytest.fixture(scope="module", params=CASES)
def trial(request):
    return Trial(system_of(CASES[request.param], request), CASES[request.param])


def test_every_kind_has_a_case(request):
    tried = {type(part) for case in CASES.values() for part in sensor_of(system_of(case, request)).parts}
    assert tried == set(SENSORS)


def test_errors_over_their_sigma_have_an_rms_near_1(trial):
    """A σ may also cover errors that repeat from frame to frame, so the lower bound is loose."""
    values, noise = trial.values[:-1], trial.noise[:-1]
    errors = values - np.average(values, axis=0, weights=noise**-2)
    rms = np.sqrt(np.mean((errors / noise) ** 2) * len(values) / (len(values) - 1))
    assert 0.3 < rms < 1.3


def test_the_prediction_agrees_with_the_measurement(trial):
    """In what changes between two states: a constant offset is for the sensor's terms to estimate."""
    sensor, points = trial.sensor, trial.sensor.points(trial.states)
    before, after = (sensor.predict(points) + sensor.model_error(points))[:, trial.counts]
    measured, sigma = trial.values[-1] - trial.values[:-1].mean(axis=0), np.hypot(*trial.noise[-2:])
    expected = after - before
    assert (abs(expected) > 5 * sigma).any()
    assert (abs(measured - expected) < 4 * sigma + 0.1 * abs(expected)).all()


def test_the_slopes_are_those_of_the_prediction(trial):
    sensor, system = trial.sensor, trial.sensor.system
    step = 1e-3 * trial.case.reach * system.half_ranges
    (slopes,) = sensor.with_slopes(sensor.points(trial.states[:1]), np.arange(len(step)))[1]
    below, above = sensor.predict(sensor.points(trial.states[0] + np.outer([-1, 1], step)))
    assert np.allclose(2 * slopes @ step, above - below, rtol=0.01, atol=1e-3 * abs(above - below).max())


def test_a_wrong_frame_is_refused(trial):
    for part in trial.sensor.parts:
        frame, stay = trial.case.wrong_frame(part.system), np.zeros(len(part.system.axes))
        (patch,), rejected = look(lambda frame=frame: frame, 1, [part], stay, [])
        assert rejected or part.measure(part.system, patch).objection
