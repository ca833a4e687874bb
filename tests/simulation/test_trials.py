from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from bench_trials.bias_filter import filter_with_bias, model_errors
from bench_trials.model_free import optimize_spot
from bench_trials.summaries import summarize

import alignlib
from alignlib.optics import flaw_names
from alignlib.simulation import rms_error, scoring
from alignlib.simulation.trials import run_trials


def test_the_model_free_rival_centers_the_spot_within_its_budget(model):
    bench = alignlib.VirtualBench(model.system, "none", start=[0.2, 0, -0.2, 0.1, 0, 0, 0, 0])
    before = np.hypot(*model.measure(bench.capture())[-2:])
    run = optimize_spot(bench, model, max_frames=40)
    assert run.sizes["frame"] <= 40
    assert np.hypot(*model.measure(bench.capture())[-2:]) < before / 4


def test_scores_split_shifts_from_tilts_and_keep_failed_runs():
    axes = {"axis": ["A.shift_x", "A.shift_z", "A.tilt_y"]}
    state = xr.DataArray([[0.003, 0.004, -0.1], [0, 0, 0], [1, 1, 9]], axes, ["run", "axis"])
    assert rms_error(state)["shift_um"][0] == pytest.approx(12.5**0.5)
    trials = {
        "state": state,
        "path": (2 * state).expand_dims("frame"),
        "within": ("run", [False, True, False]),
        "status": ("run", ["aligned", "aligned", "diverged"]),
        "frames": ("run", [7, 8, 50]),
    }
    summary = summarize(xr.Dataset(trials))
    assert (summary["runs"], summary["called aligned"], summary["median tilt (°)"]) == (3, 2, 0.1)
    assert (summary["wrongly so"], summary["start tilt (°)"], summary["worst tilt (°)"]) == (1, 0.2, 9)
    assert np.isnan(rms_error(state.where(state != 9))["tilt_deg"][2])


def test_bias_states_let_the_filter_align_benches_that_defeat_the_papers(model):
    errors = model_errors(model, range(100, 112), "rough")
    plain = run_trials(model, range(4), "iekf", max_frames=24)
    biased = run_trials(model, range(4), filter_with_bias, errors=errors, max_frames=24, stride=1)
    before, after = (rms_error(trials["state"])["tilt_deg"].median() for trials in (plain, biased))
    assert after < 0.15 and after < before / 3


def test_the_score_is_of_the_true_state_and_excuses_only_what_is_harmless(system, monkeypatch):
    flaws, tilt = np.zeros(len(flaw_names(system))), np.eye(8)[6]
    assert scoring.is_truly_aligned(system, 0.79 * tilt, flaws)
    assert not scoring.is_truly_aligned(system, 0.81 * tilt, flaws)
    blind = replace(scoring.visibility(system), invisible=4 * tilt[None])
    monkeypatch.setattr(scoring, "visibility", lambda system: blind)
    assert scoring.is_truly_aligned(system, 0.81 * tilt, flaws)
    assert not scoring.is_truly_aligned(system, 6 * tilt, flaws)
