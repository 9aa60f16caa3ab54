import numpy as np
import pytest
from scipy.stats import mannwhitneyu
from sklearn.metrics import roc_auc_score

from reports.page.finding_rows import COLUMNS, finding_rows
from reports.page.sections.transfer import describe_ranking
from reports.statistics.predictions import TargetPredictions
from reports.statistics.questions import make_findings
from reports.targets import TargetScores, auroc_leaving_out
from study.plans.registry import results_of
from study.plans.targets import Target
from tests.reports.people_with_targets import study_of
from tests.reports.tables_of_results import Noise, rescored, results, with_failures


@pytest.mark.parametrize("classes", [2, 3])
def test_auroc_and_its_jackknife_are_scikit_learns(classes):
    rng = np.random.default_rng(0)
    true, scores = np.arange(17) % classes, rng.integers(4, size=(17, classes)).astype(float)

    def expected(kept):
        return np.mean([roc_auc_score(true[kept] == index, scores[kept, index]) for index in range(classes)])

    value, left_out = auroc_leaving_out(true, scores)
    assert value == pytest.approx(expected(np.arange(17)))
    assert left_out == pytest.approx([expected(np.arange(17) != person) for person in range(17)])


def predictions(true, scores, **options):
    predicted = np.stack([-np.array(scores), scores], 1)[None].astype(float)
    return TargetPredictions((0,), tuple(map(str, true)), np.array(true), predicted, 0 * predicted[0], **options)


def test_few_people_ranked_rightly_are_no_certainty():
    perfect = predictions([0, 0, 0, 1, 1, 1], range(6), deterministic=True)
    assert perfect.estimate().low < 0.7
    rank_test = mannwhitneyu([0, 1, 2], [3, 4, 5], method="asymptotic", use_continuity=False)
    assert perfect.p_value_of_rank_test() == pytest.approx(rank_test.pvalue)


def test_cross_validation_doubles_the_variance():
    scores = np.random.default_rng(0).normal(size=40)
    plain, doubled = (predictions([0, 1] * 20, scores, cross_validated=flag).statistic for flag in (False, True))
    assert doubled.total_variance == pytest.approx(2 * plain.total_variance)


@pytest.mark.parametrize("classes", [2, 0])
def test_a_planted_effect_is_found_and_a_shuffled_target_is_not(classes):
    """`tests.target_calibration` does this at length."""
    rng = np.random.default_rng(0)
    assert sum(study_of(rng, classes=classes)[0].verdict == "yes" for _ in range(40)) <= 2
    chance, score, on_new_people = study_of(rng, 80, effect=2.5, classes=classes)
    assert chance.verdict == "yes"
    assert score.low < on_new_people < score.high


def with_errors(errors):
    """A study whose methods miss each person's number by so much on average, where guessing misses it by 10."""
    rng = np.random.default_rng(0)
    names, true = [f"p{n:02}" for n in range(60)], 30 + np.resize([-10.0, 10.0], 60)
    summary = Target("bmi", [], dict(zip(names, true, strict=True))).summary()
    made = results("grid", [(name, {}, 0.7) for name in errors], controls={}, targets=[summary])
    for index, run in enumerate(made.runs):
        predicted = true + errors[run.method] * rng.uniform(0.5, 1.5, 60)
        scores = TargetScores(subjects=names, true=true, predicted=predicted[:, None], guessed=[[30]] * 60)
        made.runs[index] = rescored(run, "bmi_mae", test=scores)
    return made


def rows_of(made):
    study = results_of(made.metadata, made.runs)
    rows = [dict(zip(COLUMNS, row, strict=True)) for row in finding_rows(make_findings(study), study)]
    return {row["about"]: row for row in rows if row["metric"] == "bmi_mae"}


def test_an_error_is_reported_in_its_own_unit_and_less_is_better():
    rows = rows_of(with_errors({"good": 2, "bad": 14}))
    assert rows["good"]["low"] < 2 < rows["good"]["high"] < 2.5
    assert rows["good vs Guessing"]["estimate"] == pytest.approx(-8, abs=0.2)
    assert "good is better than guessing: −" in rows["good vs Guessing"]["sentence"]
    assert rows["bad vs Guessing"]["verdict"] == "undecided"


def test_a_failed_run_scores_as_guessing():
    made = with_failures(with_errors({"good": 2}), lambda run: run.seed == 0)
    made.runs[0] = rescored(made.runs[0], "bmi_mae", test=None)
    assert rows_of(made)["good"]["estimate"] == pytest.approx((10 + 2 + 2) / 3, abs=0.2)


@pytest.mark.parametrize(("there", "ranking"), [((0.6, 0.5), "is the same"), ((0.4, 0.6), "does not hold")])
def test_the_drop_and_the_ranking_on_another_cohort(there, ranking):
    noise = Noise(people=30)
    made = results("grid", [("a", {}, 0.7), ("b", {}, 0.6)], noise, controls={}, other_cohorts={"clinic": 30})
    other = results("grid", [("a", {}, there[0]), ("b", {}, there[1])], noise, np.random.default_rng(1), controls={})
    runs = [rescored(run, clinic=one.staging("test")) for run, one in zip(made.runs, other.runs, strict=True)]
    findings = make_findings(results_of(made.metadata, runs))
    drop = next(finding for finding in findings if finding.topic == "drop")
    assert drop.verdict == "yes"
    assert drop.estimate.low < there[0] - 0.7 < drop.estimate.high
    assert ranking in describe_ranking(findings, "accuracy", "clinic")
