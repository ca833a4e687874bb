"""Power as it really reads: with several percent of scatter, bright tails, outliers and dead zones."""

from dataclasses import replace

import numpy as np
import pytest
from bench_trials.fiber import FIBER_FLAWS, coupling_trial
from test_fiber import TextbookCoupler

import alignlib
from alignlib.errors import AlignError
from alignlib.optics.coupling import peak_of
from alignlib.sensors.meter import run as power_run

COUPLER = alignlib.load_system("fiber_coupler")
WIDTHS = peak_of(COUPLER).widths


class RealCoupler(TextbookCoupler):
    """The share `tails` of its peak is a Lorentzian. It starts at these `widths` from the peak."""

    def __init__(self, widths, seed=0, noise=0.07, tails=0.1, dead_zone=0.002):
        super().__init__(widths @ WIDTHS)
        self.rng, self._noise, self._tails = np.random.default_rng(seed), noise, tails
        self._slack, self._half = np.zeros(4), dead_zone / 2

    def move(self, delta):
        slack = (self._slack + delta).clip(-self._half, self._half)
        super().move(delta - (slack - self._slack))
        self._slack = slack

    def share(self):
        gaussian = max(super().share(), 1e-300)
        return (1 - self._tails) * gaussian + self._tails / (1 - np.log(gaussian) / 2)

    def capture(self):
        return self.share() * (1 + self._noise * self.rng.normal()) + 5e-4 * self.rng.normal()

    def table(self, count, reach):
        """Readings at places within `reach` widths of the start, which is also the last."""
        places = np.vstack([self.rng.uniform(-1, 1, (count - 1, 4)) * reach @ WIDTHS, np.zeros(4)])
        readings = []
        for move in np.diff(places, axis=0, prepend=0):
            self.move(move)
            readings.append(self.capture())
        return np.array(readings), places


@pytest.mark.parametrize("seed", range(4))
def test_a_noisy_fiber_is_coupled(seed):
    run = alignlib.align(bench := RealCoupler([0.8, -0.6, 0.7, 0.6], seed), COUPLER, seed=seed)
    assert run.attrs["status"] == "aligned" and bench.share() > 0.9 and run.sizes["frame"] < 45


def test_a_noisy_dark_level_is_never_called_aligned():
    rng, bench, chance = np.random.default_rng(2), RealCoupler(np.ones(4)), iter([1, 1.01, 1.02, 1.4, 1.41])
    bench.capture = lambda: next(chance, 0) or rng.normal(1.1, 0.15)
    run = alignlib.align(bench, COUPLER)
    assert run.attrs["status"] == "no spot" and run["left_at"].values == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("seed", [3, 9, 176])
def test_behind_a_closed_shutter_no_noise_leads_the_bench_away(seed):
    rng, bench = np.random.default_rng(seed), RealCoupler(np.zeros(4))
    noise = rng.uniform(0.02, 0.25)
    bench.capture = lambda: 1e-5 * rng.normal(1, noise)
    run = alignlib.align(bench, COUPLER, max_frames=40)
    assert run.attrs["status"] != "aligned" and run["left_at"].values == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("seed", [71, 147, 3000, 3008, 3049])
def test_a_pinhole_far_out_of_focus_does_not_pass_for_a_peak(seed):
    """These benches find first light there, after a dark level whose noise is a tenth of it."""
    run = coupling_trial(alignlib.load_system("spatial_filter"), None, FIBER_FLAWS, alignlib.align, seed)
    assert run["status"] != "aligned" or run["share"] > 0.85


def test_stages_that_slip_cost_no_more_readings():
    system = replace(COUPLER, tilt_noise_deg=peak_of(COUPLER).axis_widths.min() / 15)
    runs = [coupling_trial(system, 0.4, FIBER_FLAWS, alignlib.align, seed) for seed in range(7)]
    assert np.median([run["readings"] for run in runs]) <= 14 and min(run["share"] for run in runs) > 0.85


def test_a_long_climb_fits_only_its_latest_readings(monkeypatch):
    sizes, fit_run = [], power_run.fit_run

    def counting(view, moves, readings, *rest):
        sizes.append(np.isfinite(readings).sum())
        return fit_run(view, moves, readings, *rest)

    monkeypatch.setattr(power_run, "fit_run", counting)
    monkeypatch.setattr(power_run, "READINGS_PER_AXIS", 2)
    alignlib.align(RealCoupler(np.ones(4) / 2), COUPLER, max_frames=20)
    assert max(sizes) == 8 and sizes.count(8) > 2


def assert_found(bench, found, least):
    assert abs(found["coupling"] - bench.share()) < 3 * found["coupling_sigma"]
    bench.move(found["correction"].values)
    assert bench.share() > least


@pytest.mark.parametrize("seed", range(3))
def test_a_short_try_near_the_peak_gives_an_honest_coupling_and_keeps_the_light(seed):
    bench = RealCoupler([0.1, -0.1, 0.2, 0.1], seed)
    found = alignlib.estimate(COUPLER, *bench.table(30, [0.7, 0.7, 0.12, 0.2]))
    assert_found(bench, found, 0.95 * bench.share())


def test_bright_tails_do_not_move_the_peak():
    bench = RealCoupler([0.7, -0.5, 0.6, 0.4], noise=0.01, tails=0.3, dead_zone=0)
    assert_found(bench, alignlib.estimate(COUPLER, *bench.table(60, 2.0)), 0.95)


def test_outliers_are_set_aside():
    bench = RealCoupler([0.7, -0.5, 0.6, 0.4], noise=0.01, tails=0, dead_zone=0)
    readings, places = bench.table(30, 0.8)
    readings[np.argsort(readings)[[-2, -9]]] *= 0.3
    found = alignlib.estimate(COUPLER, readings, places)
    assert found["coupling_sigma"] < 0.03
    assert_found(bench, found, 0.98)


def test_every_reading_of_a_long_table_counts():
    system = replace(COUPLER, tilt_noise_deg=1e-6)
    bench = RealCoupler([0.7, -0.5, 0.6, 0.4], tails=0, dead_zone=0)
    readings, places = bench.table(2000, 0.5)
    few, found = (alignlib.estimate(system, readings[-count:], places[-count:]) for count in (80, 2000))
    assert found.attrs["status"] == "estimated" and (found["sigma"][-1] < 0.8 * few["sigma"][-1]).all()
    assert_found(bench, found, 0.99)


def test_a_longer_table_is_refused():
    with pytest.raises(AlignError, match="2001 readings.*from 1 to 2000 readings"):
        alignlib.estimate(COUPLER, np.ones(2001), np.zeros((2001, 4)))
