"""The self-calibrating method on real beams and mounts, and what its verdicts promise."""

from dataclasses import replace

import numpy as np
import pytest
from bench_trials.faults import BrokenBench
from run_findings import findings
from scipy import stats

import alignlib
from alignlib.estimation import estimator, tracker
from alignlib.estimation.observability import visibility
from alignlib.estimation.tolerance import chance_aligned
from alignlib.simulation import preset, rms_error, run_trials


def with_reference(system, pixel):
    return replace(system, camera=replace(system.camera, reference_pixel=pixel))


@pytest.fixture(scope="module")
def earlier(system):
    bench = alignlib.VirtualBench(system, "lab", seed=20)
    return alignlib.align(bench, system)


@pytest.mark.parametrize("flaws", ["lab", {"roughness": 1, "phase_rad": 0.3}], ids=["lab", "blemished"])
def test_benches_align_with_honest_errors(system, flaws):
    trials = run_trials(system, range(20, 28), flaws=flaws)
    error = rms_error(trials["state"]).median()
    assert (trials["status"] == "aligned").sum() >= 7 and trials["within"].sum() >= 7
    assert trials["frames"].median() <= 15 and error["shift_um"] < 35 and error["tilt_deg"] < 0.08
    assert 0.5 < np.sqrt((((trials["estimate"] - trials["state"]) / trials["sigma"]) ** 2).mean()) < 1.4


def test_a_new_frame_of_a_blemished_beam_is_no_surprise(system, monkeypatch):
    """Its correction for diffraction is not yet known, and must not pass for news."""
    surprises, update = [], tracker.update

    def noting(*arguments, **options):
        surprises.append((posterior := update(*arguments, **options)).innovation_chi2)
        return posterior

    monkeypatch.setattr(tracker, "update", noting)
    for seed in (500, 501):
        alignlib.align(alignlib.VirtualBench(system, "lab", seed), system, max_frames=12)
    assert np.median(surprises) < 1.5 * 14  # it has 14 degrees of freedom


def test_a_run_reports_its_start_its_end_and_the_undeclared_pivots(system, earlier):
    start = alignlib.VirtualBench(system, "lab", seed=20).state
    assert (abs(earlier["start_estimate"] - start) < 4 * earlier["start_sigma"]).all()
    assert (earlier["start_sigma"] < 0.15 * system.half_ranges).all()
    assert earlier["end_estimate"].values == pytest.approx(earlier["estimate"][-1].values)
    pivots = earlier["flaw_estimate"].sel(flaw=[f"{lens}.pivot_{way}" for lens in "AB" for way in "xy"])
    sigma = earlier["flaw_sigma"].sel(flaw=pivots["flaw"])
    assert (abs(pivots - 19) < 3 * sigma).all() and sigma.median() < 1
    assert any(name == "A.pivot_x" and size > 0 for name, size, _ in findings(earlier)["flaws"].flaws)
    assert earlier["confidence"] >= 0.95


def test_the_beams_coma_is_found_and_not_taken_for_a_shift(system):
    bench = alignlib.VirtualBench(system, {"roughness": 1, "coma_rad": 0.3}, seed=21)
    run = alignlib.align(bench, system)
    true = dict(zip(alignlib.optics.flaw_names(system), bench.flaws, strict=True))
    names = ["beam.coma_x", "beam.coma_y"]
    assert run["flaw_estimate"].sel(flaw=names).values == pytest.approx([true[n] for n in names], abs=0.03)
    assert run.attrs["status"] == "aligned" and abs(bench.state[:4]).max() < 0.05


def test_the_chance_of_alignment_is_that_of_normal_errors_of_an_uncertain_size(system):
    sigma, state = system.axis_tolerances / 1.96, np.zeros(8)
    assert system.axis_tolerances == pytest.approx(4 * [0.08] + 4 * [0.8])
    expected = stats.chi2(8).expect(lambda chi2: (2 * stats.norm.cdf(1.96 * (chi2 / 8) ** 0.5) - 1) ** 8)
    assert chance_aligned(system, state, np.diag(sigma**2)) == pytest.approx(expected, abs=0.03)
    at_the_edge = system.axis_tolerances * np.eye(8)[5]
    assert chance_aligned(system, at_the_edge, np.diag(sigma**2) / 100) == pytest.approx(0.5, abs=0.03)


def test_a_wavefront_tolerance_takes_the_place_of_the_default(system):
    shifted, exact = 0.15 * np.eye(8)[0], 1e-12 * np.eye(8)
    assert chance_aligned(system, shifted, exact) == 0
    by_wavefront = replace(system, tolerance_waves=0.01)
    assert chance_aligned(by_wavefront, shifted, exact) == 1
    assert chance_aligned(by_wavefront, 3 * np.eye(8)[6], exact) == 0


def test_a_tolerance_that_the_frames_cannot_meet_ends_uncertain_and_near_home(system):
    strict = replace(system, tolerances=(("A.shift_x", 0.018),))
    bench = alignlib.VirtualBench(strict, "lab", seed=26)
    run = alignlib.align(bench, strict, max_frames=50)  # it gives up by itself after about 30
    assert run.attrs["status"] == "uncertain" and findings(run)["loose axes"].loose[0] == "A.shift_x"
    assert (abs(bench.state) < 0.3 * system.half_ranges).all()


def test_a_telescope_left_worse_by_coarse_stages_names_them():
    telescope = replace(alignlib.load_system("telescope"), shift_noise_mm=0.005, tilt_noise_deg=0.04)
    telescope = replace(
        telescope, tolerances=tuple(zip(telescope.axes, telescope.half_ranges / 5, strict=True))
    )
    for seed in (7, 8, 9, 10):  # some of these end within the tolerance by luck
        run = alignlib.align(alignlib.VirtualBench(telescope, seed=seed, start=np.zeros(5)), telescope)
        assert run.attrs["status"].startswith("stages too coarse on secondary.tilt")


def test_an_assumed_reference_is_flagged_with_its_true_cost(system):
    runs = {}
    for name, optics in (("assumed", system), ("given", with_reference(system, (1099.5, 1414.5)))):
        bench = alignlib.VirtualBench(system, seed=23)
        runs[name] = run = alignlib.align(bench, optics)
        assert run.attrs["reference"] == name
        assert ("reference costs" in findings(run)) == (name == "assumed")
    cost = 40 * visibility(system).per_pixel[[0, 2]]
    assert abs(bench.state[[0, 2]]) == pytest.approx(cost, abs=0.035)  # a run has 0.012 mm of its own error


def test_an_unknown_reference_gives_wide_and_true_error_bars(system, model):
    unknown = with_reference(system, "unknown")
    bench = alignlib.VirtualBench(system, preset("rough", reference_px=100), seed=24)
    run = alignlib.align(bench, unknown)
    assert (run.attrs["status"], run.attrs["reference"]) == ("uncertain", "unknown")
    assert run["end_sigma"][:4].max() > 0.08
    assert (abs(run["end_estimate"] - bench.state) < 3.5 * run["end_sigma"]).all()
    with pytest.raises(alignlib.AlignError, match="needs the reference pixel"):
        alignlib.align(bench, replace(model, system=unknown), "iekf")


def test_exposures_are_averaged_and_measure_the_jitter(system):
    bench, steps = alignlib.VirtualBench(system, preset("lab", jitter_px=1), seed=25), []
    run = alignlib.align(bench, system, max_frames=4, exposures=9, on_step=steps.append)
    assert [step.patch.exposures for step in steps] == 4 * [9]
    assert run["frame_noise"].sel(quantity=["x", "y"]).values == pytest.approx(1, rel=0.35)


def test_a_calibration_makes_the_next_run_short(system, earlier):
    bench = alignlib.VirtualBench(system, "lab", seed=20)
    bench.restart(1)
    run = alignlib.align(bench, system, calibration=earlier)
    assert (run.attrs["status"], run.attrs["calibration"]) == ("aligned", "used")
    assert run.sizes["frame"] <= 7 and (abs(bench.state) < system.axis_tolerances).all()


def test_another_benchs_calibration_is_noticed_and_dropped(system, earlier):
    bench = alignlib.VirtualBench(system, "lab", seed=26)
    run = alignlib.align(bench, system, calibration=earlier)
    assert (run.attrs["status"], run.attrs["calibration"]) == ("aligned", "stale")
    assert "stale calibration" in findings(run) and (abs(bench.state) < system.axis_tolerances).all()


def test_bad_calibrations_and_exposures_are_refused(system, earlier):
    for optics, options, cause in [
        (system, {"calibration": "runs/monday"}, "load_run"),
        (system, {"calibration": earlier.assign_attrs(status="stuck axis A.shift_x")}, "sound bench"),
        (system, {"calibration": earlier.drop_vars("calibration_moves")}, "no readings"),
        (alignlib.load_system("two_lens_despace"), {"calibration": earlier}, "axes"),
        (system, {"exposures": 0}, "exposures"),
        (system, {"exposures": 2.5}, "exposures"),
        (system, {"method": "iekf"}, "alignlib.train"),
    ]:
        with pytest.raises(alignlib.AlignError, match=cause):
            alignlib.align(object(), optics, **options)


@pytest.mark.parametrize(
    ("fault", "status"),
    [
        ("stuck axis", "stuck axis B.shift_x"),
        ("reversed axis", "reversed axis B.shift_x"),
        ("flipped camera",) * 2,
    ],
)
def test_a_fault_that_begins_in_mid_run_is_named_and_replays_alike(system, fault, status):
    bench, steps = BrokenBench(alignlib.VirtualBench(system, "lab", seed=27), fault, axis=2, after=4), []
    run = alignlib.align(bench, system, on_step=steps.append)
    assert run.attrs["status"] == status and "onset" in findings(run)
    assert alignlib.align(None, system, history=steps).attrs["status"] == status


def test_a_strained_bench_is_not_tried_at_every_frame_and_a_late_fault_on_it_is_named(system, monkeypatch):
    tried, search = [], estimator.best_hypothesis

    def noting(problem, *rest):
        tried.append(len(problem.history))
        return search(problem, *rest)

    monkeypatch.setattr(estimator, "best_hypothesis", noting)
    shaky = alignlib.VirtualBench(system, preset("lab", jitter_px=30), seed=29)
    run = alignlib.align(BrokenBench(shaky, "reversed axis", axis=2, after=8), system)
    assert run.attrs["status"] == "reversed axis B.shift_x"
    assert set(range(tried[0], 9)) - set(tried)  # the bench was cleared, and then left alone


def test_a_faint_and_harmless_combination_is_left_alone():
    """Both triplets of the relay can move together along z. The frames show that a little, at best."""
    relay = alignlib.load_system("relay")
    (combination,) = visibility(relay).invisible
    assert combination[relay.is_focus] / relay.half_ranges[relay.is_focus] == pytest.approx(0.7, abs=0.05)
    run = alignlib.align(alignlib.VirtualBench(relay, "rough", seed=1), relay)
    assert run.attrs["status"] == "aligned" and "invisible" in findings(run)
