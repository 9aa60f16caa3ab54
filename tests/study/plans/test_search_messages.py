"""What a search says about its ranges, its failures and flags that can have no effect."""

import pytest

import study
from reports.page.search_advice import describe_failed_trials, edge_warning
from reports.runs import Run, Scores
from study.engine.metadata import make_metadata
from study.plans.registry import results_of
from tests.reports.tables_of_results import rescored
from tests.support.studies import SMALL, planned, run_study


def searched(tiny, rates, outcome, bounds):
    """A search over `lr` with trials at these rates. `outcome` gives a rate's right answers in 100, or None to fail."""
    plan = planned(tiny, set=SMALL, vary={"lr": bounds}, trials=len(rates))
    runs = []
    for trial, rate in enumerate(rates):
        run = Run.of(plan.factory.make(plan.spaces[0], {"lr": rate}, "trial", 0, 0, trial)).replace(status="failed")
        right = outcome(rate)
        if right is not None:
            confusion = [[right, 100 - right, 0, 0, 0], *[[0] * 5] * 4]
            run = rescored(run.replace(status="finished"), validation=Scores(subjects=["a"], confusion=[confusion]))
        runs.append(run)
    return results_of(make_metadata(plan, "s"), runs)


def test_failures_that_one_parameter_parts_perfectly_are_never_said_to_have_no_place(tiny):
    results = searched(tiny, [10.0**power for power in range(-3, 5)], lambda rate: 50 if rate < 5 else None, "1e-3:1e4")
    [sentence] = describe_failed_trials(results)
    assert "all those with lr at least 10, and no other" in sentence
    assert "could be chance" in sentence


def test_a_wider_range_goes_past_a_base_setting_that_lay_outside_and_did_well(tiny):
    rates = [1e-3, 1e-6, 3e-6, 1e-5, 3e-5, 9e-5]
    warning = edge_warning(searched(tiny, rates, lambda rate: 90 if rate > 5e-5 else 40, "1e-6:1e-4:log"))
    assert "or at its base value of 0.001" in warning.text
    assert float(warning.flags[1].split(":")[1]) > 2e-3


@pytest.mark.parametrize(
    ("options", "warning"),
    [
        ({"pruner": "asha", "steps": 10}, "will stop no trial"),
        ({"search_lag": 8, "trials": 8, "steps": 40}, "none of the 8 trials learns"),
        ({"pruner": "median", "search_lag": 2, "trials": 8, "steps": 40}, None),
    ],
)
def test_a_flag_that_can_have_no_effect_is_warned_of(tiny, options, warning):
    notes = make_metadata(planned(tiny, set={"width": 0.25}, **options), "s").notes
    assert [warning in note for note in notes] == ([True] if warning else [])


def test_a_refusal_names_the_default_sampler(tiny, tmp_path):
    run_study(tmp_path / "s", tiny, "psd", seeds=1)
    with pytest.raises(study.StudyError, match="sampler was 'tpe'"):
        study.run_sweep("psd", data=tiny, workspace=tmp_path, name="s", seeds=1, sampler="gp", dry_run=True)
