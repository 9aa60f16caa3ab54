"""No verdict rests on failed, missing or unequal runs. tests/calibration.py has the rates; these are the rules."""

import math

import numpy as np
import pytest

from reports.page.finding_rows import finding_rows
from reports.page.sentences import describe_finding
from reports.statistics.between_studies import compare_studies
from reports.statistics.importance import final_scores
from reports.statistics.questions import make_findings
from reports.statistics.sequential_testing import arms_needing_seeds
from study.plans.registry import results_of
from tests.calibration import QUIET, SIZES, SQUARE, in_one_cell, pair
from tests.reports.tables_of_results import Noise, results, with_failures


def judged(made):
    return make_findings(results_of(made.metadata, made.runs))


def on(topic, made):
    return next(one for one in judged(made) if one.topic == topic)


@pytest.mark.parametrize("folds", [1, 3])
def test_a_failed_run_scores_as_the_majority_class(folds):
    made = results("grid", [("m", {}, 0.8)], Noise(seeds=4, folds=folds, ease=0))
    made.runs = [run.replace(majority_stage=2) for run in made.runs]
    study_results = results_of(made.metadata, with_failures(made, lambda run: run.method == "m" and run.seed > 0).runs)
    [arm] = study_results.representative_arms
    assert (arm.seed_count, arm.failure_count) == (4, 3 * folds)
    assert arm.test.score() == pytest.approx((0.8 + 3 * arm.majority_baseline().test.score()) / 4, abs=0.01)
    assert study_results.best_run.seed == 0


def test_a_failing_cell_is_named_and_is_never_the_best():
    made = with_failures(results("grid", SQUARE, QUIET), in_one_cell)
    effects = [one for one in judged(made) if one.effect]
    assert [(one.verdict, one.effect.not_beaten) for one in effects] == [("yes", (True, False))] * 2
    assert "m sigma=4 margin=0.3 failed in 8 of 8 runs" in describe_finding(effects[0], made.metadata)


def test_settings_that_fail_alike_are_not_called_equal():
    for fails in (lambda run: run.role == "trial", lambda run: run.role == "trial" and run.seed == 0):
        finding = on("methods", with_failures(results(*pair(0), QUIET, negligible=0.02), fails))
        assert -0.02 < finding.estimate.low <= finding.estimate.high < 0.02
        assert finding.verdict == "undecided"


@pytest.mark.parametrize(("control", "topic"), [("hand-features", "control"), ("random-start", "start")])
def test_a_failed_control_is_not_beaten(control, topic):
    made = results("grid", [("m", {}, 0.7)], Noise(seeds=12))
    assert on(topic, made).verdict == "yes"
    finding = on(topic, with_failures(made, lambda run: run.method == control and run.seed == 0))
    assert (finding.verdict, math.isnan(finding.p_value)) == ("undecided", True)
    assert f"{control} failed in 1 of 12 runs" in describe_finding(finding, made.metadata)


def test_losing_to_one_control_stands_though_another_failed():
    made = with_failures(results("grid", [("m", {}, 0.3)]), lambda run: run.method == "hand-features")
    finding = on("control", made)
    assert (finding.verdict, finding.arms[1].first_run.method, finding.failure_count) == ("yes", "band-power", 3)


def test_failing_is_no_advantage_over_a_setting_that_is_worse_than_the_majority_class():
    made = with_failures(results("grid", [("a", {}, 0.7), ("b", {}, 0.02)]), lambda run: run.method == "a")
    assert on("methods", made).verdict == "undecided"
    assert results_of(made.metadata, made.runs).best_run.method == "b"


def test_there_is_no_forecast_from_failed_runs():
    made = results("scale", [("m", {"pretext_subjects": size}, 0.5 + 0.03 * np.log2(size)) for size in SIZES])
    finding = on(
        "forecast", with_failures(made, lambda run: run.overrides == {"pretext_subjects": 25} and not run.seed)
    )
    assert math.isnan(finding.estimate.value)
    assert "no forecast" in describe_finding(finding, made.metadata)


def lose_a_run(made):
    del made.runs[0]


def lose_a_worker(made):
    with_failures(made, lambda run: run is made.runs[0], retry=True)


def leave_one_running(made):
    made.runs[0] = made.runs[0].replace(status="running")
    made.metadata = made.metadata.replace(expected_runs=made.metadata.expected_runs - 1)


def stop_the_driver(made):
    made.metadata = made.metadata.replace(in_progress=True)


@pytest.mark.parametrize("cut_off", [lose_a_run, lose_a_worker, leave_one_running, stop_the_driver])
def test_an_incomplete_study_gives_no_verdict_anywhere(cut_off):
    made = results(*pair(0.1), Noise(seeds=5))
    whole = results_of(made.metadata, list(made.runs))
    assert {one.verdict for one in make_findings(whole) if one.contrast} == {"yes"}
    cut_off(made)
    study_results = results_of(made.metadata, made.runs)
    [pairing] = compare_studies([whole, study_results])
    assert {one.verdict for one in make_findings(study_results) + pairing.findings if one.contrast} == {"undecided"}
    assert all(
        row[-1].startswith("The study is incomplete.")
        for row in finding_rows(make_findings(study_results), study_results)
    )
    assert arms_needing_seeds(study_results, 20) == set()


def test_a_search_that_lost_a_trial_is_incomplete_and_still_judges_its_confirmations():
    made = results("search", [("m", {}, 0.7)])
    made.runs.append(made.runs[0].replace(key="t", trial=0, status="failed", retry=True))
    assert not results_of(made.metadata, made.runs).is_complete
    assert on("control", made).verdict == "yes"


def test_a_pruned_trial_is_credited_with_what_it_would_have_gained():
    made = results("search", [("m", {"sigma": sigma}, 0.7) for sigma in (1, 3)], Noise(seeds=1), controls={})
    finished, pruned = made.runs
    score = finished.validation_score()
    made.runs = [
        finished.replace(rung_scores={10: score - 0.3, 20: score - 0.1}),
        pruned.replace(status="pruned", rung_scores={10: 0.35}),
    ]
    assert final_scores(made.runs, made.runs)[pruned.key] == pytest.approx(0.65)


@pytest.mark.parametrize(("truth", "verdict"), [(0.4, "undecided"), (0.7, "yes")])
def test_a_stored_study_does_not_lose_to_hand_features_that_alone_were_scaled(truth, verdict):
    made = results("grid", [("m", {}, truth)])
    for index, run in enumerate(made.runs):
        scaling = "night" if run.method == "hand-features" else "none"
        made.runs[index] = run.replace(params=run.params | {"probe_scaling": scaling})
    finding = on("control", made)
    assert finding.verdict == verdict
    assert "only hand-features was scaled within the night" in describe_finding(finding, made.metadata)


def test_a_stored_study_has_no_verdict_on_few_labels_after_pretraining_on_all():
    truths = [("supervised-pretext", {"label_fraction": 0.1}, 0.7), ("supervised", {"label_fraction": 0.1}, 0.4)]
    assert on("scratch", results("labels", truths)).obstacle == "unequal labels"
    assert on("scratch", results("labels", truths, pretext_cohort="other")).verdict == "yes"


@pytest.mark.parametrize(("metric", "most"), [("macro_f1", 0.2), ("balanced_accuracy", 0.2), ("kappa", 0)])
def test_the_majority_class_gets_no_interval_that_it_could_not_reach(metric, most):
    made = results("grid", [("m", {}, 0.7)], Noise(people=2), metric=metric)
    for run in made.runs:
        run.staging("test").confusion[0] = np.diag([900, 0, 0, 100, 0]).tolist()
    [majority] = [one.estimate for one in judged(made) if one.method == "majority"]
    assert not majority.high > most + 1e-9
    assert majority.value <= most + 1e-9


def test_a_searchs_own_trials_and_pruned_runs_are_in_no_arm():
    made = results("search", [("m", {}, 0.7)], Noise(seeds=4), controls={})
    made.runs[:2] = made.runs[0].replace(trial=0), made.runs[1].replace(status="pruned")
    [arm] = results_of(made.metadata, made.runs).arms.values()
    assert arm.test.seeds == (2, 3)
