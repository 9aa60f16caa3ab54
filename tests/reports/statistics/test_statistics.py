import numpy as np
import pytest
from scipy import stats
from sklearn import metrics as reference

from reports.metrics import METRICS
from reports.statistics.between_studies import compare_studies
from reports.statistics.confusion import ConfusionMatrices
from reports.statistics.effects import within_subject_intervals, zero_crossings
from reports.statistics.estimates import Estimate
from reports.statistics.importance import MIN_EXPLAINED_VARIANCE, permutation_importance
from reports.statistics.jackknife import JackknifeStatistic
from reports.statistics.questions import make_findings
from reports.statistics.sequential_testing import arms_needing_seeds
from reports.statistics.verdicts import holm
from study.plans.registry import results_of
from tests.calibration import FLAT, SIZES, WORLDS, found, levels, pair, share
from tests.reports.tables_of_results import Noise, rescored, results


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.filterwarnings("ignore:y_pred contains classes")
def test_metrics_are_scikit_learns_over_the_stages_present(rng):
    true, predicted = rng.choice([0, 2, 3], 300), rng.integers(5, size=300)
    confusion = reference.confusion_matrix(true, predicted, labels=range(5))
    assert [
        float(METRICS[name](confusion)) for name in ("accuracy", "balanced_accuracy", "macro_f1", "kappa")
    ] == pytest.approx(
        [
            reference.accuracy_score(true, predicted),
            reference.balanced_accuracy_score(true, predicted),
            reference.f1_score(true, predicted, labels=[0, 2, 3], average="macro"),
            reference.cohen_kappa_score(true, predicted),
        ]
    )


def test_holm():
    assert holm([0.01, 0.04, float("nan"), 0.03]) == pytest.approx([0.03, 0.06, float("nan"), 0.06], nan_ok=True)


@pytest.mark.parametrize("world", WORLDS)
@pytest.mark.long
def test_findings_are_right_as_often_as_they_claim(world):
    """A quick part of `python -m tests.calibration`, with room for the chance in so few studies."""
    studies, (least, most) = 25 if "advice" in world or "until" in world else 100, WORLDS[world][1]
    low, high = stats.binom.ppf([0.005, 0.995], studies, [least, most]) / studies
    assert low <= share(world, studies) <= high


def test_without_seed_noise_the_test_is_students_paired_one(rng):
    values = rng.normal(0.02, 0.03, 9)
    gap = JackknifeStatistic((0,), np.array([values.mean()]), ((values.sum() - values) / 8)[None], deterministic=True)
    expected = stats.ttest_1samp(values, 0)
    assert [gap.p_value, gap.estimate().low] == pytest.approx([expected.pvalue, expected.confidence_interval().low])


def test_an_effect_names_the_levels_that_are_not_beaten(rng):
    [effect] = [one for one in found(rng, "sensitivity", levels(0.7, 0.55, 0.7, 0.7), Noise()) if one.effect]
    assert (effect.verdict, effect.effect.not_beaten, effect.group) == ("yes", (True, False, True, True), "validation")


@pytest.mark.parametrize(
    ("noise", "wanted"),
    [
        (Noise(run=0.03, people=30, suits=0.002), "seeds"),
        (Noise(seeds=8, run=0.001, suits=0.04), "people"),
        (Noise(seeds=1), "seeds"),
        (Noise(people=1), "people"),
    ],
)
def test_advice_names_the_limit(rng, noise, wanted):
    advised = [needs for _ in range(20) if (needs := found(rng, *pair(0.005), noise)[0].needs)]
    assert len(advised) > 15
    assert (
        np.mean([(bool(one.seeds), bool(one.people)) == (wanted == "seeds", wanted == "people") for one in advised])
        > 0.7
    )


def test_two_seeds_give_every_level_a_usable_band_and_interval(rng):
    findings = found(rng, "sensitivity", levels(*FLAT, *FLAT), Noise(seeds=2, run=0.03, ease=0.01))
    widths = [band.high - band.low for band in within_subject_intervals(findings[0].curve.mean_scores("validation"))]
    assert 0.03 < min(widths) == pytest.approx(max(widths)) and max(widths) < 0.2
    scores = [one.estimate.high - one.estimate.low for one in findings if one.kind == "score" and one.method == "m"]
    assert 0.03 < min(scores) < max(scores) < 0.3


def test_a_forecast_is_narrow_enough_to_use(rng):
    truths = [("m", {"pretext_subjects": size}, 0.78 - 0.3 * size**-0.7) for size in SIZES]
    gains = [found(rng, "scale", truths, Noise(people=10))[1].estimate for _ in range(20)]
    assert np.median([gain.high - gain.low for gain in gains]) < 0.03
    assert np.median([gain.value for gain in gains]) == pytest.approx(0.3 * (50**-0.7 - 100**-0.7), abs=0.003)


def test_effects_that_cancel_in_a_grid_are_not_called_none(rng):
    truths = [("m", {"sigma": s, "margin": m}, 0.6 + 0.2 * ((s == 1) == (m == 0))) for s in (1, 4) for m in (0, 1)]
    findings = found(rng, "grid", truths, Noise(seeds=8, people=40, run=0.001))
    assert [one.verdict for one in findings if one.effect] == ["undecided"] * 2


def test_a_lost_seed_is_no_effect():
    made = results("sensitivity", levels(*FLAT), Noise(seeds=6, shared=0.08, run=0.001), controls={})
    runs = [run for run in made.runs if run.overrides.get("sigma") != 4 or run.seed < 3]
    made.metadata = made.metadata.replace(expected_runs=len(runs))
    assert make_findings(results_of(made.metadata, runs))[0].estimate.value < 0.015


def test_each_fold_chooses_on_its_own_validation_people():
    """Each setting suits one fold's test people, who are the other fold's validation people."""
    made = results("grid", levels(0.6, 0.6), Noise(folds=2, ease=0, suits=0), controls={})
    for run in made.runs:
        scores = run.staging("test") if bool(run.overrides) == run.fold else run.staging("validation")
        scores.confusion = [np.diag(np.sum(matrix, 1)).tolist() for matrix in scores.confusion]
    study_results = results_of(made.metadata, made.runs)
    assert [round(arm.test.score(), 1) for arm in study_results.arms.values()] == [0.8, 0.8]
    [chosen] = study_results.representative_arms
    assert (round(chosen.test.score(), 1), chosen.label) == (0.6, "m, as chosen in each fold")


def test_training_is_judged_against_its_true_start_and_the_method_against_the_strongest_control():
    made = results("grid", [("m", {}, 0.4)])
    asked = {
        one.topic: (one.arms[1].first_run.method, one.estimate.value > 0, one.verdict)
        for one in make_findings(results_of(made.metadata, made.runs))
        if one.contrast
    }
    assert asked == {"start": ("random-start", True, "yes"), "control": ("hand-features", False, "yes")}


def test_the_leading_method_is_the_best_on_validation():
    made = results("grid", [("a", {}, 0.7), ("b", {}, 0.6)])
    first_runs, second_runs = ([run for run in made.runs if run.method == name] for name in "ab")
    for one, other in zip(first_runs, second_runs, strict=True):
        made.runs[made.runs.index(one)] = rescored(one, validation=other.staging("validation"))
        made.runs[made.runs.index(other)] = rescored(other, validation=one.staging("validation"))
    study_results = results_of(made.metadata, made.runs)
    first = make_findings(study_results)[0]
    assert (first.method, study_results.best_run.method, first.verdict) == ("b", "b", "yes")
    assert first.estimate.high < 0


def test_seeds_go_only_where_they_can_help():
    def opened(truths, noise):
        made = results("grid", truths, noise, controls={})
        return arms_needing_seeds(results_of(made.metadata, made.runs), 24)

    three = [("a", {}, 0.7), ("b", {}, 0.7), ("c", {}, 0.2)]
    assert opened(three, Noise(run=0.02, people=20)) == {"a{}", "b{}"}
    assert opened(three[:2], Noise(run=0.001, suits=0.05)) == set()


def test_studies_are_paired_on_the_test_people_that_they_share():
    made = results("grid", [("a", {}, 0.7), ("b", {}, 0.66)], Noise(ease=0.1, people=8), controls={})

    def study(method, change=lambda scores: None):
        runs = [
            rescored(run, test=run.staging("test").model_copy(deep=True)) for run in made.runs if run.method == method
        ]
        for run in runs:
            change(run.staging("test"))
        return results_of(made.metadata.replace(methods=[method], expected_runs=len(runs)), runs)

    def rename_three(scores):
        scores.subjects[:3] = ["x", "y", "z"]

    def other_nights(scores):
        scores.confusion = scores.confusion[1:] + scores.confusion[:1]

    whole, part, none = compare_studies([study("a"), study("b"), study("b", rename_three), study("b", other_nights)])[
        :3
    ]
    assert whole.findings[0].estimate == make_findings(results_of(made.metadata, made.runs))[0].estimate
    assert (whole.shared_people, whole.findings[0].verdict, part.shared_people) == (8, "yes", 5)
    assert part.findings[0].estimate.value == pytest.approx(0.04, abs=0.015)
    assert (none.shared_people, none.same_name_only, none.findings) == (0, 8, [])
    later = [run.replace(seed=run.seed or 3) for run in study("b").runs]  # as a search numbers them
    [shifted] = compare_studies([study("a"), results_of(study("b").metadata, later)])
    assert shifted.findings[0].estimate == whole.findings[0].estimate


def test_importance_and_crossings(rng):
    places = rng.random((60, 3))
    explained, (busy, idle, _) = permutation_importance(places, places[:, 0] + rng.normal(0, 0.1, 60))
    assert explained > 0.7
    assert idle.low < 0.02 and idle.high < 0.1 < busy.low
    assert permutation_importance(places, rng.normal(size=60))[0] < MIN_EXPLAINED_VARIANCE
    assert zero_crossings([0.01, 0.1, 1], [0.2, 0.1, -0.1]) == pytest.approx([0.1**0.5])


@pytest.mark.parametrize(
    ("figures", "spelt"),
    [
        ((0.6412, 0.5731, 0.7093), "+0.64 (+0.57 to +0.71)"),
        ((0.0764, 0.0042, 0.1486), "+0.08 (+0.004 to +0.15)"),
        ((-0.0123, -0.0214, -0.0032), "−0.012 (−0.021 to −0.003)"),
    ],
)
def test_decimals_follow_the_interval_and_keep_its_side_of_zero(figures, spelt):
    assert Estimate(*figures).format("+") == spelt


def test_two_people_who_tie_get_no_narrower_interval_than_their_epochs_allow():
    night = np.diag([16] * 5) + np.roll(np.diag([4] * 5), 1, 1)
    found = ConfusionMatrices((0,), ("a", "b"), np.array([[night, night]]), "accuracy", deterministic=True).estimate()
    assert (found.low, found.high) == pytest.approx(stats.norm.interval(0.95, 0.8, (0.8 * 0.2 / 200) ** 0.5), abs=1e-3)


def test_a_difference_between_studies_stays_within_what_is_possible(rng):
    made = results("grid", [("a", {}, 0.7), ("b", {}, 0.5)], Noise(seeds=2, people=2, run=0.2, suits=0.2), rng)
    [pairing] = compare_studies([results_of(made.metadata, made.runs)] * 2)
    assert max(max(-one.estimate.low, one.estimate.high) for one in pairing.findings) == 1


@pytest.mark.parametrize("plan", ["grid", "sensitivity"])
def test_no_choice_changes_with_the_test_scores(plan, rng):
    made = results(plan, [*levels(*FLAT), ("b", {}, 0.7)], Noise(seeds=5, run=0.03))

    def choices():
        study_results = results_of(made.metadata, made.runs)
        leader = next(one.method for one in make_findings(study_results) if one.topic == "methods")
        return leader, [run.key for run in (study_results.best_run, *study_results.best_run_per_method)]

    before = choices()
    for _ in range(5):
        tests = [run.staging("test") for run in made.runs]
        order = rng.permutation(len(tests))
        made.runs = [rescored(run, test=tests[index]) for run, index in zip(made.runs, order, strict=True)]
        assert choices() == before
