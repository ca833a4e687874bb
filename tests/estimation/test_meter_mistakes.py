"""With no option set, no mistake in setting up a meter gives a false `aligned` or loses the light."""

from dataclasses import replace

import numpy as np
import pytest
from bench_trials.faults import MistakenMeter
from test_fiber import TextbookCoupler

import alignlib
from alignlib.optics.coupling import peak_of

START = [0.03, 0.003, -0.022, -0.002]  # about half of the light


@pytest.fixture(scope="module")
def coupler():
    return alignlib.load_system("fiber_coupler")


class Milliwatt(TextbookCoupler):
    def __init__(self, state=START):
        super().__init__(state, dark=1e-3, dark_noise=3e-4)

    def capture(self):
        return super().capture() * 2e-3 / 730


class Steppers(Milliwatt):
    def move(self, delta):
        super().move(delta + [0.09, -0.06, -0.1, 0.08] * abs(delta))


@pytest.mark.parametrize("mistake", ["late readings", "short steps", "decibels above zero"])
def test_a_mistake_that_can_be_allowed_for_still_couples(coupler, mistake):
    run = alignlib.align(MistakenMeter(bench := Milliwatt(), mistake, 4), coupler)
    assert run.attrs["status"] == "aligned" and bench.share() > 0.9


def test_open_loop_steppers_couple(coupler):
    run = alignlib.align(bench := Steppers(), coupler)
    assert run.attrs["status"] == "aligned" and bench.share() > 0.9


@pytest.mark.parametrize(
    "mistake", ["swapped axes", "reversed axis", "stuck axis", "closed shutter", "long steps"]
)
def test_a_broken_bench_is_left_no_worse(coupler, mistake):
    before = (bench := Milliwatt()).share()
    run = alignlib.align(MistakenMeter(bench, mistake, 4, seed=1), coupler, max_frames=24)
    assert bench.share() > (0.9 if run.attrs["status"] == "aligned" else 0.95 * before)


@pytest.mark.parametrize("seed", [0, 1])
def test_a_dark_level_that_passes_for_light_does_not_lead_the_bench_away(coupler, seed):
    rng, bench = np.random.default_rng(seed), Milliwatt()
    chance = iter([1.0, 1.01, 1.02, 1.4, 1.41])  # it repeats, changes with a probe, and repeats again
    bench.capture = lambda: next(chance, 0) or rng.normal(1.1, 0.15)
    run = alignlib.align(bench, coupler, max_frames=30)
    assert run.attrs["status"] == "no spot" and bench.state == pytest.approx(START)


def test_readings_below_zero_are_refused_before_any_move(coupler):
    run = alignlib.align(MistakenMeter(bench := Milliwatt(), "decibels below zero", 4), coupler)
    assert run.attrs["status"] == "bad reading" and bench.moves == 0


@pytest.mark.parametrize(("expected", "status"), [(2e-3, "aligned"), (40e-3, "uncertain")])
def test_a_peak_far_below_the_expected_power_is_not_called_aligned(coupler, expected, status):
    system = coupler.with_cameras(replace(coupler.camera, expected_power=expected))
    assert alignlib.align(Milliwatt(), system).attrs["status"] == status


def table(coupler, state, noise, seed):
    """A bench, and its readings at twenty places about `state`, which is also the last."""
    rng, bench, readings = np.random.default_rng(seed), Milliwatt(state), []
    places = np.vstack([rng.uniform(-1, 1, (19, 4)) * peak_of(coupler).axis_widths / 2, np.zeros(4)])
    for move in np.diff(places, axis=0, prepend=0):
        bench.move(move)
        readings.append(bench.capture() * (1 + noise * rng.normal()))
    return bench, np.array(readings), places


@pytest.mark.parametrize("seed", range(4))
def test_a_noisy_table_does_not_lead_away_from_the_peak(coupler, seed):
    bench, readings, places = table(coupler, np.zeros(4), 0.07, seed)
    bench.move(np.nan_to_num(alignlib.estimate(coupler, readings, places)["correction"].values))
    assert bench.share() > 0.9


def test_a_table_that_cannot_place_the_peak_gives_no_move(coupler):
    _, readings, places = table(coupler, START, 0, 0)
    found = alignlib.estimate(coupler, readings[:4], places[:4])
    assert found.attrs["status"] == "undetermined" and not found["correction"].any()


def test_a_table_in_decibels_is_refused(coupler):
    _, readings, places = table(coupler, START, 0, 0)
    assert alignlib.estimate(coupler, 10 * np.log10(readings), places).attrs["status"] == "bad reading"
