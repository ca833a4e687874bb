"""The paper's loop: on whole frames, and with frames that are only a carrier for y = h(x), which is quick."""

from dataclasses import replace

import numpy as np
import pytest

import alignlib
from alignlib.method import Verdict
from alignlib.paper.control import IekfMethod, UkfMethod, camera_covariance
from alignlib.paper.model import Model
from alignlib.sensing.locate import Patch, cut_patch

both_filters = pytest.mark.parametrize("method", [IekfMethod, UkfMethod])
START = np.array([0.15, -0.1, 0.05, 0.12, -1.5, 1.0, 0.7, -1.8])


class DirectModel(Model):
    def measure_patch(self, patch):
        return patch.counts


def fly(method, model, frames=50, gains=1.0, tamper=lambda frame, y: y, reach=np.inf):
    """The verdict, and every move and true state, with exact stages and `tamper` between h and the filter."""
    direct, limits = DirectModel(**vars(model)), np.outer([-reach, reach], model.system.half_ranges)
    controller = method(direct, np.random.default_rng(0), frames, limits, model.model_covariance)
    moves, states = [np.zeros(8)], []
    for frame in range(1, frames + 1):
        states.append(START + gains * np.sum(moves, axis=0))
        y = tamper(frame, model.predict(states[-1])[0])
        controller.observe(moves[-1], (None if y is None else Patch(y, (0, 0)),))
        if isinstance(decision := controller.decide(frames - frame), Verdict):
            return decision, np.array(moves), np.array(states)
        position = np.sum(moves, axis=0)
        moves.append(np.clip(position + decision, *limits) - position)
    raise AssertionError("the method asked for more frames than it was given")


@both_filters
@pytest.mark.parametrize("frames", [30, 50])
def test_probes_for_half_the_frames_then_feeds_back(model, method, frames):
    verdict, moves, states = fly(method, model, frames)
    reach = abs(np.cumsum(moves, axis=0) / model.system.half_ranges).max(axis=1)[1 : frames // 2]
    assert verdict.status == "aligned"
    assert reach.min() > 0.2 and reach.max() <= 0.5
    assert (abs(states[frames // 2 :]) < 4 * model.system.move_noise).all()


@pytest.mark.parametrize(("frame", "share"), [(2, 1.0), (3, 0.25)])
def test_feedback_takes_a_quarter_of_q_and_only_for_axes_that_moved(model, frame, share):
    controller = IekfMethod(model, np.random.default_rng(0), 4, np.outer([-1, 1], np.ones(8)))
    before = [controller.observe(np.zeros(8), (None,)) for _ in range(frame - 1)][-1]
    after = controller.observe(0.1 * np.eye(8)[0], (None,))
    np.testing.assert_allclose(after.sigma**2 - before.sigma**2, share * 0.005**2 * np.eye(8)[0], atol=1e-14)


@both_filters
@pytest.mark.parametrize("bad", [None, np.full(7, np.nan)])
def test_holds_still_after_a_rejected_frame(model, method, bad):
    verdict, moves, _ = fly(method, model, tamper=lambda frame, y: bad if frame in (1, 7, 25, 40) else y)
    assert list(np.flatnonzero(~moves.any(axis=1))) == [0, 1, 7, 25, 40]
    assert verdict.status == "aligned"


@both_filters
@pytest.mark.parametrize("error", [1e3, 1e300])
def test_makes_no_move_from_a_diverged_estimate(model, method, error):
    verdict, moves, _ = fly(method, model, tamper=lambda frame, y: y + error * (frame == 30))
    assert (verdict.status, len(moves)) == ("diverged", 30)


@pytest.mark.parametrize(("error", "frames"), [(1e3, 13), (1e300, 3)])
def test_an_early_overshoot_may_recover_but_not_for_long(model, error, frames):
    verdict, moves, _ = fly(IekfMethod, model, tamper=lambda frame, y: y + error * (frame >= 3))
    assert (verdict.status, len(moves)) == ("diverged", frames)
    assert (abs(np.cumsum(moves, axis=0)) <= model.system.half_ranges / 2).all()


@both_filters
@pytest.mark.parametrize("gain", [0, -1])
@pytest.mark.parametrize("axis", [0, 3, 4, 7])
def test_a_stuck_or_reversed_stage_is_never_called_aligned(model, method, axis, gain):
    verdict, moves, _ = fly(method, model, gains=np.where(np.arange(8) == axis, gain, 1))
    assert verdict.status in ("diverged", "model mismatch")
    assert (abs(moves.sum(axis=0)) <= 3 * model.system.half_ranges).all()


@both_filters
def test_says_why_it_cannot_confirm(model, method):
    blind = model.coefficients.copy()
    blind[:, :5] = 0  # only the spot's center is left
    assert fly(method, replace(model, coefficients=blind))[0].status == "uncertain"
    assert fly(method, model, frames=1)[0].status == "unconfirmed"
    assert fly(method, model, tamper=lambda frame, y: y if frame < 50 else None)[0].status == "unconfirmed"
    assert fly(method, model, reach=0.3)[0].status == "not converged"


@pytest.mark.parametrize("bad", [np.ones(7), np.eye(6), -np.eye(7), np.tri(7), np.eye(7) * np.nan, "small"])
def test_refuses_a_bad_measurement_covariance(model, bad):
    with pytest.raises(alignlib.AlignError, match="measurement_covariance"):
        alignlib.align(None, model, "ukf", measurement_covariance=bad)


def test_default_noise_is_that_of_stationary_frames(model):
    bench = alignlib.VirtualBench(model.system, "none")
    patches = [cut_patch(bench.capture(), model.patch_size) for _ in range(20)]
    seen = np.var([model.measure_patch(patch) for patch in patches], axis=0, ddof=1)
    guessed = np.diag(camera_covariance(model, patches[0], np.random.default_rng(0)))
    assert 0.5 < np.exp(np.log(guessed / seen).mean()) < 2


class BareBench:
    """Only the two methods, exact stages, and frames with no noise."""

    def __init__(self, system):
        self.system, self.state = system, START

    def move(self, delta):
        self.state = self.state + delta

    def capture(self):
        window, camera = alignlib.render(self.system, self.state)[0], self.system.camera
        # Whole pixels would misplace the spot by up to 2 µm, which is within R_model.
        center = camera.axis_xy + np.array([window.center_x, window.center_y]) / camera.pixel_mm
        column, row = np.rint(center - (len(window) - 1) / 2).astype(int)
        frame = np.zeros(camera.shape, np.uint16)
        frame[row : row + len(window), column : column + len(window)] = 30_000 * window / window.max()
        return frame


@pytest.mark.parametrize("name", ["iekf", "ukf"])
def test_aligns_any_object_with_move_and_capture(model, name):
    bench = BareBench(model.system)
    run = alignlib.align(bench, model, name, max_frames=30)
    assert run.attrs["status"] == "aligned"
    assert (abs(bench.state) < np.where(model.system.is_tilt, 0.2, 0.02)).all()
    assert list(run["feedback"]) == [False] * 15 + [True] * 15


def test_a_rough_bench_is_not_called_aligned(model):
    run = alignlib.align(alignlib.VirtualBench(model.system, "rough"), model, "iekf", max_frames=20)
    assert run.attrs["status"] in ("diverged", "model mismatch")
