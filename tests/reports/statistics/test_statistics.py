import numpy as np
import pytest
from sklearn import metrics as reference

from reports.metrics import METRICS
from reports.statistics.curves import crossings
from reports.statistics.effects import measure_effects
from reports.statistics.estimates import Counts, difference, holm
from reports.statistics.importance import importance
from reports.statistics.scaling import NoFit, fit_power_law
from tests.reports.tables_of_results import PERSON_NOISE, counts

SIZES = [2, 4, 8, 16, 32, 64]


def curve(size):
    return 0.75 - 0.35 * size**-0.6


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


def false_alarms(rng, shift=0.0):
    studies = (
        [[rng.normal(shift * (p == level == 0), 1, 3) for level in range(5)] for p in range(4)] for _ in range(1000)
    )
    return np.array([[effect.matters for effect in measure_effects(study)] for study in studies])


def test_noise_is_called_an_effect_in_about_one_study_of_twenty(rng):
    assert 0.03 < false_alarms(rng).any(1).mean() < 0.065


def test_a_planted_effect_is_found_and_its_level_left_out_of_the_best_range(rng):
    found = false_alarms(rng, shift=-5).mean(0)
    assert found[0] > 0.95
    assert found[1:].max() < 0.035
    [effect] = measure_effects([[rng.normal(mean, 0.01, 3) for mean in (0.4, 0.6, 0.6, 0.6)]])
    assert effect.as_good == (False, True, True, True)


def test_a_parameter_that_does_not_matter_has_no_worse_level(rng):
    effects = measure_effects([list(rng.normal(0, 1, (5, 3))) for _ in range(100)])
    assert {effect.as_good for effect in effects if not effect.matters} == {(True,) * 5}


@pytest.mark.parametrize("people", [4, 12])
def test_intervals_cover_the_truth_about_95_times_in_100(rng, people):
    covered = []
    for _ in range(1000):
        ease = rng.normal(0, PERSON_NOISE, people)
        first, second = counts(0.6, ease, rng), counts(0.55, ease, rng)
        score, gap = first.estimate(), difference(first, second)
        covered.append([score.low < 0.6 < score.high, gap.low < 0.05 < gap.high])
    assert np.mean(covered, 0) == pytest.approx(0.96, abs=0.03)


def test_the_power_laws_intervals_cover_the_true_curve(rng):
    covered = []
    for _ in range(120):
        ease = rng.normal(0, PERSON_NOISE, 6)
        law = fit_power_law(SIZES, [counts(curve(size), ease, rng) for size in SIZES])
        truths = [(law.at(size), curve(size)) for size in (2, 16, 128)] + [
            (law.doubling_gain(), curve(128) - curve(64))
        ]
        covered.append([found.low < truth < found.high for found, truth in truths] + [law.passes_check])
    print(np.mean(covered, 0))
    assert (np.mean(covered, 0) > 0.9).all()
    assert law.at(16).high - law.at(16).low < 0.2


def test_no_curve_is_fitted_to_points_that_cannot_carry_one(rng):
    ease = np.zeros(6)
    for sizes, truth, seeds, reason in (
        (SIZES[:3], curve, 3, "4 sizes"),
        (SIZES, curve, 1, "one seed"),
        (SIZES, lambda _: 0.6, 3, "not clearly"),
    ):
        with pytest.raises(NoFit, match=reason):
            fit_power_law(sizes, [counts(truth(size), ease, rng, seeds) for size in sizes])
    assert not fit_power_law(
        SIZES, [counts(curve(size) + 0.15 * (size == 64), ease, rng) for size in SIZES]
    ).passes_check


def test_ends_whose_seeds_agree_by_luck_carry_no_curve(rng):
    def point(*truths):
        return Counts((0, 1, 2), ("p0",), np.concatenate([counts(t, np.zeros(1), rng, 1).matrices for t in truths]))

    points = [point(0.4, 0.4, 0.4), point(0.25, 0.45, 0.6), point(0.6, 0.3, 0.5), point(0.52, 0.52, 0.52)]
    with pytest.raises(NoFit, match="seeds alone"):
        fit_power_law(SIZES[:4], points)


def test_importance_and_crossings(rng):
    values = {"idle": rng.uniform(1, 9, 30).tolist(), "busy": rng.uniform(1, 9, 30).tolist()}
    assert importance(values, dict.fromkeys(values, False), values["busy"])["busy"] > 0.9
    assert crossings([0.01, 0.1, 1], [0.2, 0.1, -0.1]) == pytest.approx([0.1**0.5])
