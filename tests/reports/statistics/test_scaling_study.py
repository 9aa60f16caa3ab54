"""A scaling-law study's findings and page, on simulated results whose law is known."""

from itertools import product

import numpy as np
import pytest

from reports.page.law_sentences import summarise_law
from reports.page.render import render
from reports.page.sentences import describe_finding
from reports.page.tuning_advice import tuning_warnings
from reports.runs import Scores
from reports.statistics.best_rate import rate_trend
from reports.statistics.estimates import Estimate
from reports.statistics.questions import make_findings
from reports.statistics.scaling_study import AXES, study_law
from study.plans.registry import results_of
from tests.calibration import two_way
from tests.reports.tables_of_results import Noise, rescored, results, with_failures


def by_law(people, hours, width, steps):
    unique = 120 * people * hours
    worth = (
        unique * (1 + 10 * (1 - np.exp(-max(32 * steps / unique - 1, 0) / 10))) if 32 * steps > unique else 32 * steps
    )
    return 0.85 - 0.05 * width**-0.8 - 2.5 * worth**-0.35


def scaling_study(truth, seed=0):
    points = product((2, 4, 8), (1, 2, 4), (0.25, 0.5, 1), (100, 200, 400))
    truths = [("m", dict(zip(AXES, point, strict=True)), truth(*point)) for point in points]
    made = results("scaling-law", truths, Noise(people=10, ease=0.02), np.random.default_rng(seed))
    for index, run in enumerate(made.runs):
        if run.role == "trial":
            people, hours, width, steps = (run.params[axis] for axis in AXES)
            sizes = {
                "parameters": int(1e5 * width**2),
                "unique_epochs": 120 * people * hours,
                "epochs_seen": 32 * steps,
            }
            made.runs[index] = run.replace(steps=steps, flops=1e8 * width**2 * steps, **sizes)
    return made


def forecasts(made):
    findings = make_findings(results_of(made.metadata, made.runs))
    return {finding.about: finding for finding in findings if finding.kind == "forecast"}


@pytest.fixture(scope="module")
def lawful():
    return scaling_study(by_law)


def test_each_doubling_is_foretold_within_its_interval(lawful):
    largest = dict(zip(AXES, (8, 4, 1, 400), strict=True))
    found = forecasts(lawful)
    assert list(found) == list(AXES)
    for axis, finding in found.items():
        truth = by_law(*(largest | {axis: 2 * largest[axis]}).values()) - by_law(*largest.values())
        assert finding.estimate.low <= truth <= finding.estimate.high < truth + 0.03


def test_a_law_that_sees_no_use_in_data_does_not_rule_out_a_gain_that_was_measured():
    def truth(people, hours, width, steps):  # the two effects cancel in the amount of data, which is all the law knows
        return 0.8 - 0.1 * width**-0.8 + 0.01 * np.log2(people / hours)

    gain = forecasts(scaling_study(truth))["pretext_subjects"].estimate
    assert abs(gain.value) < 0.003
    assert gain.low <= 0.01 <= gain.high


def test_the_best_split_of_a_budget_is_nearly_as_good_as_the_true_best(lawful):
    law = study_law(results_of(lawful.metadata, lawful.runs), "m")
    advised = law.best_allocation(compute=4)
    assert advised.width**2 * advised.steps == pytest.approx(4 * 400)
    true_best = max(by_law(8, 4, width, 1600 / width**2) for width in np.geomspace(0.25, 4, 50))
    assert by_law(8, 4, advised.width, advised.steps) > true_best - 0.005
    assert advised.score.low < true_best < advised.score.high
    assert law.cheapest_to_reach(0.9) is None


def test_the_passes_that_pay_are_found(lawful):
    def gain(passes, people):
        steps = passes * 120 * 8 * 4 / 32
        return by_law(people, 4, 1, 2 * steps) - by_law(people, 4, 1, steps)

    truth = next(passes for passes in np.geomspace(1, 100, 200) if gain(passes, 8) < gain(passes, 10**6) / 2)
    found = study_law(results_of(lawful.metadata, lawful.runs), "m").passes_worth_repeating()
    assert truth / 2 < found.low <= truth * 1.1 and truth / 1.1 <= found.high < truth * 2


def test_the_page_gives_advice_only_from_a_law_that_holds(lawful):
    assert {"tables/budgets.csv", "tables/targets.csv", "figures/compute.svg"} <= render(lawful).keys()
    collapsing = scaling_study(lambda *point: by_law(*point) - 0.15 * (point[2] ** 2 * point[3] >= 200))
    files = render(collapsing)
    assert "the scaling law does not hold" in files["report.html"]
    assert "tables/budgets.csv" not in files
    assert {finding.obstacle for finding in forecasts(collapsing).values()} == {"no law"}


def test_nothing_is_foretold_from_the_survivors():
    made = with_failures(scaling_study(by_law), lambda run: run.params.get("width") == 1 and run.seed == 0)
    assert {finding.obstacle for finding in forecasts(made).values()} == {"failed runs"}
    assert "tables/budgets.csv" not in render(made)


@pytest.mark.parametrize(("bonus", "verdicts"), [(0.03, {"yes"}), (0, {"no", "undecided"})])
def test_people_are_set_against_hours_at_equal_data(bonus, verdicts):
    made = scaling_study(lambda people, *rest: by_law(people, *rest) + bonus * np.log2(people / 8))
    [breadth] = [one for one in make_findings(results_of(made.metadata, made.runs)) if one.topic == "breadth"]
    assert breadth.verdict in verdicts
    assert breadth.estimate.value == pytest.approx(bonus * 1.2, abs=0.005)  # its pairs are 1.2 doublings apart


def test_an_interaction_names_the_best_value_on_each_side():
    made = results("grid", two_way(lambda row, column: 0.7 - 0.08 * abs(row - 2 * column)))
    [finding] = [one for one in make_findings(results_of(made.metadata, made.runs)) if one.kind == "interaction"]
    assert finding.estimate.low < 0.32 < finding.estimate.high
    assert "the best sigma, which is 1 at margin=0.1 and 4 at margin=0.3" in describe_finding(finding, made.metadata)
    assert "figures/interactions.svg" in render(made)


def test_a_tuned_parameter_is_chosen_on_validation_and_an_edge_is_warned_of():
    truths = [("m", {"sigma": sigma, "lr": lr}, 0.7 - 0.1 * (lr != sigma)) for sigma in (2, 3) for lr in (1, 2, 3)]
    made = results("grid", truths, axes={"m": {"sigma": True}}, tuned={"m": {"lr": [1, 2, 3]}})
    for index, run in enumerate(made.runs):
        if run.params.get("lr") == 1:  # perfect on test, which must not count
            confusion = [np.diag(np.sum(matrix, 1)).tolist() for matrix in run.staging("test").confusion]
            made.runs[index] = rescored(run, test=run.staging("test").model_copy(update={"confusion": confusion}))
    study_results = results_of(made.metadata, made.runs)
    assert [arm.first_run.params["lr"] for arm in study_results.arms_of("m")] == [2, 3]
    [warning] = tuning_warnings(study_results)
    assert warning.startswith("For m, of 2 settings, 1 chose lr=3, the highest")
    assert warning in render(made)["report.html"]
    assert [finding.group for finding in make_findings(study_results) if finding.kind == "effect"] == ["test"]


def test_the_page_gives_exponents_whose_intervals_cover_the_true_ones(lawful):
    exponents = study_law(results_of(lawful.metadata, lawful.runs), "m").exponents()
    assert exponents["parameters"].low < 0.4 < exponents["parameters"].high
    assert exponents["data"].low < 0.35 < exponents["data"].high
    assert "as the data to the power" in render(lawful)["report.html"]


def test_the_summary_names_a_doubling_that_is_sure_to_help_though_another_may_help_more(lawful):
    found = forecasts(lawful)
    found["width"].estimate, found["steps"].estimate = Estimate(0.05, -0.01, 0.1), Estimate(0.02, 0.01, 0.03)
    sentence = summarise_law(results_of(lawful.metadata, lawful.runs), "m", [found["width"], found["steps"]])
    assert "expects most from the steps" in sentence


def test_the_best_rate_is_followed_to_the_next_size(lawful):
    def runs(rates):
        rng = np.random.default_rng(0)
        for width, steps, lr in product((0.25, 0.5, 1), (100, 200, 400), rates):
            best = 0.004 / width**0.5 * (steps / 100) ** -0.3
            right = round(10_000 * (0.8 - 0.02 * np.log2(lr / best) ** 2 + rng.normal(0, 0.002)))
            scores = Scores(subjects=["a"], confusion=[(np.eye(5, dtype=int) * right).tolist()])
            scores.confusion[0][0][1] = 5 * (10_000 - right)
            changes = {"params": {"width": width, "lr": lr}, "budget": steps, "metric": "accuracy"}
            yield lawful.runs[0].replace(outcomes={"staging": {"validation": scores}}, **changes)

    trend = rate_trend(list(runs([0.001, 0.002, 0.004, 0.008, 0.016])))
    assert [one.value for one in trend.per_doubling.values()] == pytest.approx([2**-0.5, 2**-0.3], rel=0.05)
    assert trend.next_sizes == {"width": 2, "steps": 800} and trend.share_at_edge == 0
    assert trend.next_rate.low < 0.004 / 2**0.5 * 8**-0.3 < trend.next_rate.high
    assert rate_trend(list(runs([0.0001, 0.0002, 0.0004]))).share_at_edge == 1
