"""A search on many slots, through the driver's own queue. The workers are stand-ins whose scores peak at σ = 1."""

import heapq

import numpy as np
import pytest

from reports.runs import Scores
from study.common.errors import StudyError
from study.common.locations import Location
from study.engine.metadata import make_metadata
from study.engine.run_queue import Kind, RunQueue
from study.plans.config_loading import make_config
from study.record.folder import StudyFolder
from study.tracking.mirror import MlflowMirror
from tests.reports.tables_of_results import rescored
from tests.support.studies import planned

SEARCH = {"seeds": 1, "set": {"steps": 160, "width": 0.25}, "vary": {"sigma": "0.01:100:log"}}


def scores(share):
    right = round(10_000 * share)
    return Scores(subjects=["p"], confusion=[[[right, 10_000 - right, 0, 0, 0], *[[0] * 5] * 4]])


def reached(run, step, fails):
    """What a worker would say of the run at this step."""
    distance = abs(np.log10(run.params.get("sigma", 1)))
    validation = scores((0.9 - 0.3 * distance) * (0.5 + 0.5 * step / 160))
    run = rescored(run, validation=validation).replace(status="running", steps=step)
    if fails(run):
        return run.replace(status="failed", outcomes={})
    if step < run.budget:
        return run.replace(rung_scores=run.rung_scores | {step: run.validation_score()})
    return rescored(run, test=validation).replace(status="finished")


def search(folder, data, slots, timing=0, stop_after=None, fails=lambda run: False, **options):
    """Returns the trials. `timing` seeds how long each takes, and the driver is killed after `stop_after` reports."""
    plan, study = (
        planned(data, **options if "config" in options else SEARCH | options),
        StudyFolder(Location.of(folder)),
    )
    metadata, rng = make_metadata(plan, "s"), np.random.default_rng(timing)
    study.save(plan.config, metadata, plan.data.splits)
    queue, events, now, heard = RunQueue(plan, study, MlflowMirror(None, metadata, plan.config), ""), [], 0, 0

    def go_on(job, run, pace):
        step = next((step for step in run.rung_steps if step > run.steps), run.budget)
        heapq.heappush(events, (now + pace * (step - run.steps), run.key, job, reached(run, step, fails), pace))

    while heard != stop_after:
        while len(events) < slots and (job := queue.next_job(Kind)):
            go_on(job, job[0], rng.lognormal(0, 0.3))  # a resumed trial goes on from its stored step
        if not events:
            plan.store_trials()
            study.save(plan.config, metadata, plan.data.splits)
            break
        now, _, job, run, pace = heapq.heappop(events)
        heard += 1
        if queue.record(run) or run.ended:
            queue.release(job)
        else:
            go_on(job, run, pace)
    return [run for run in study.read_runs() if run.trial is not None]


def distances(trials):
    return np.array([abs(np.log10(run.params["sigma"])) for run in trials])


@pytest.mark.parametrize(("sampler", "pruner"), [("tpe", "median"), ("tpe", "asha"), ("gp", "median")])
def test_on_sixteen_slots_the_first_trials_are_pruned_and_later_ones_gather_at_the_optimum(
    sampler, pruner, tiny, tmp_path
):
    trials = search(tmp_path, tiny, 16, trials=32, sampler=sampler, pruner=pruner)
    assert [run.trial for run in trials] == list(range(32))
    first = trials[:16]
    pruned, finished = ([run for run in first if run.status == status] for status in ("pruned", "finished"))
    assert len(pruned) >= 6
    assert np.median(distances(pruned)) > 2 * np.median(distances(finished))
    late = distances(trials[24:])  # at random their median is 1
    if sampler == "gp":  # a Gaussian process keeps exploring
        assert np.median(late) < 1
        assert late.min() < 0.4
    else:
        assert np.median(late) < 0.4
    assert [run.drawn_at_random for run in (trials[0], trials[15], trials[24])] == [False, True, False]


@pytest.mark.parametrize("sampler", ["qmc", "random"])
def test_without_a_pruner_every_trial_finishes_and_qmc_covers_the_range_evenly(sampler, tiny, tmp_path):
    trials = search(tmp_path, tiny, 8, trials=17, sampler=sampler, prune=False)
    assert {(run.status, len(run.rung_scores)) for run in trials} == {("finished", 0)}
    eighths = np.histogram(np.log10([run.params["sigma"] for run in trials[1:]]), 8, (-2, 2))[0]
    assert (set(eighths) == {2}) == (sampler == "qmc")


def test_the_sampler_leaves_a_region_where_trials_fail(tiny, tmp_path):
    trials = search(tmp_path, tiny, 4, trials=40, fails=lambda run: run.params.get("sigma", 1) > 2.5)
    assert any(run.status == "failed" for run in trials[:12])
    assert sum(run.status == "failed" for run in trials[20:]) <= 4  # at random it is 8


@pytest.mark.parametrize("sampler", ["tpe", "random", "qmc"])
def test_a_killed_search_goes_on_to_exactly_its_trials(sampler, tiny, tmp_path):
    begun = []
    for reports in (0, 5, 11):
        before, begun = begun, search(tmp_path, tiny, 6, stop_after=reports or 1, trials=20, sampler=sampler)
        assert [run.key for run in begun[: len(before)]] == [run.key for run in before]
    assert any(not run.ended for run in begun)
    trials = search(tmp_path, tiny, 3, trials=20, sampler=sampler)
    assert [(run.trial, run.ended) for run in trials] == [(number, True) for number in range(20)]
    assert [run.key for run in trials[: len(begun)]] == [run.key for run in begun]
    assert len({run.params["sigma"] for run in trials}) == 20


def test_a_list_of_values_is_tried_once_each(tiny, tmp_path):
    trials = search(tmp_path, tiny, 2, trials=30, vary={"sigma": "0.1,0.3,0.5,1,3,5,7,9,11"})
    assert sorted(run.params["sigma"] for run in trials) == [0.1, 0.3, 0.5, 1, 2, 3, 5, 7, 9, 11]


def course(trials):
    return [(run.key, run.status, run.steps) for run in trials]


def test_a_finished_search_repeats_from_its_settings_but_not_on_other_people(tiny, tmp_path):
    first, config = course(search(tmp_path / "first", tiny, 8, trials=20)), tmp_path / "first/study.yaml"
    assert course(search(tmp_path / "anew", tiny, 3, timing=1, trials=20)) != first
    assert course(search(tmp_path / "again", tiny, 3, timing=1, config=config)) == first
    assert course(search(tmp_path / "longer", tiny, 3, timing=1, config=config, trials=24))[:20] == first
    other = search(tmp_path / "other", tiny, 3, timing=1, config=config, groups={"validation": 0.3, "test": 0.3})
    assert [run.key for run in other[10:]] != [key for key, *_ in first[10:]]


def test_with_a_lag_it_repeats_exactly_whatever_the_timing(tiny, tmp_path):
    first, second = (search(tmp_path / str(n), tiny, 2 + 3 * n, n, trials=16, search_lag=4) for n in range(2))
    assert course(first) == course(second)
    assert {run.status for run in first} == {"finished", "pruned"}


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"plan": "grid", "sampler": "gp"}, "are for the search plan"),
        ({"prune": False, "pruner": "asha"}, "not both"),
        ({"search_lag": 3, "sampler": "qmc"}, "--search-lag does not work with"),
        ({"sampler": "bayes"}, "'tpe', 'gp', 'qmc' or 'random'"),
    ],
)
def test_flags_that_do_not_fit_are_refused(options, said):
    with pytest.raises(StudyError, match=said):
        make_config(None, {"methods": "contrawr", **options})


def test_spelling_out_a_default_names_the_same_study():
    def identity(**options):
        return make_config(None, {"methods": "contrawr", **options}).identity()

    assert identity() == identity(sampler="tpe", pruner="median") != identity(sampler="gp")
    assert identity(prune=False) == identity(pruner="none") != identity() != identity(pruner="asha")
