"""What scaling studies need of a run: budgets that share a training, a share of each night, and a count of its cost."""

from collections import Counter

import numpy as np
import pytest
import torch
from torch.utils.flop_counter import FlopCounterMode

import study
from methods.registry import method_class
from methods.signal import Batch
from study.common.locations import Location
from study.plans.batch_order import TrainingRecording
from study.plans.data import sample_hours
from study.plans.plan import longest_trainings
from study.shards.simulated import simulated_cohort
from study.training.loop import Trainer
from study.training.network import build_network
from tests.support.studies import SMALL, planned, run_study

UNBOUNDED = {"batch_size": 4, "width": 0.25}
GRID = {"plan": "grid", "seeds": 1}


@pytest.fixture
def trained_steps(monkeypatch):
    """A list that gets the number of each step that any run of ContraWR takes."""
    numbers = []
    step = Trainer.step

    def recording_step(self, batch, **options):
        if self.checkpoint and isinstance(self.method, method_class("contrawr")):
            numbers.append(self.history.steps)
        return step(self, batch, **options)

    monkeypatch.setattr(Trainer, "step", recording_step)
    return numbers


@pytest.fixture(scope="module")
def long_nights(tmp_path_factory):
    return simulated_cohort(Location.of(tmp_path_factory.mktemp("long")), people=7, epochs=100).folder.uri


def trials(folder):
    return {run.steps: run for run in folder.read_runs() if run.role == "trial"}


def scores(run):
    return run.staging("validation"), run.staging("test"), run.diagnostics, run.epochs_seen, run.flops


@pytest.mark.parametrize("method", ["contrawr", "moco", "vicreg"])
def test_every_budget_scores_as_a_run_of_its_own_does(method, tiny, tmp_path):
    together = trials(run_study(tmp_path / "a" / "all", tiny, method, set=UNBOUNDED, vary={"steps": [9, 3]}, **GRID))
    alone = trials(run_study(tmp_path / "b" / "one", tiny, method, set=UNBOUNDED | {"steps": 9}, **GRID))
    assert scores(together[9]) == scores(alone[9])
    assert together[9].loss == alone[9].loss
    assert scores(together[3]) != scores(alone[9])


def test_a_longer_run_takes_only_the_steps_that_are_new(tiny, tmp_path, trained_steps):
    run_study(tmp_path / "first", tiny, reuse=True, set=UNBOUNDED, vary={"steps": [4, 2]}, **GRID)
    assert trained_steps == [0, 1, 2, 3]
    run_study(tmp_path / "longer", tiny, reuse=True, set=UNBOUNDED | {"steps": 6}, **GRID)
    assert trained_steps[4:] == [4, 5]
    run_study(tmp_path / "other", tiny, reuse=True, set=UNBOUNDED | {"steps": 7, "sigma": 1}, **GRID)
    assert trained_steps[6:] == list(range(7))
    run_study(tmp_path / "anew", tiny, reuse=False, set=UNBOUNDED | {"steps": 7}, **GRID)
    assert trained_steps[13:] == list(range(7))


@pytest.mark.parametrize(
    ("method", "params", "trainings"),
    [
        ("contrawr", {}, 1),
        ("muleeg", {}, 2),
        ("relative-positioning", {"tau_pos": 3, "tau_neg": 8, "patience": 2}, 2),
    ],
)
def test_runs_with_a_schedule_or_an_early_stop_train_apart(method, params, trainings, tiny):
    plan = planned(tiny, method, set=UNBOUNDED | params, vary={"steps": [2, 4]}, **GRID)
    assert len(longest_trainings(spec for spec in plan.initial_runs if spec.role == "trial")) == trainings


def test_fewer_hours_lie_within_more_and_come_from_the_whole_night(long_nights):
    cohort = planned(long_nights).data.cohort
    entries = cohort.recordings_of(list(cohort.subjects)[:1])

    def epochs(hours, seed=0):
        return {(name, row) for name, rows in sample_hours(entries, hours, seed).items() for row in rows}

    assert [len(epochs(hours)) for hours in (0.25, 0.5, 1, 99)] == [30, 60, 120, sum(one.epochs for one in entries)]
    assert epochs(0.25) < epochs(0.5) < epochs(1)
    assert len({min(epochs(0.25, seed)) for seed in range(12)}) > 2


def test_training_draws_only_from_its_hours(long_nights, tmp_path, monkeypatch):
    drawn = set()
    draw = TrainingRecording.draw

    def recording_draw(self, sampler, rng):
        examples = draw(self, sampler, rng)
        drawn.update((self.shard.name, row) for row in examples.rows.ravel())
        return examples

    monkeypatch.setattr(TrainingRecording, "draw", recording_draw)
    folder = run_study(tmp_path / "s", long_nights, set=SMALL | {"pretext_hours": 0.25, "pretext_subjects": 2}, **GRID)
    [run] = trials(folder).values()
    assert (run.epochs_given, run.unique_epochs) == (60, 8)
    plan = planned(long_nights, set=SMALL | {"pretext_hours": 0.25, "pretext_subjects": 2}, **GRID)
    allowed = {(plan.data.cohort.shard(entry).name, row) for entry, rows in plan.data.pretext_rows(run) for row in rows}
    assert {(shard, row) for shard, row in drawn if shard} == allowed  # the loop's fingerprint has no shard


def test_results_give_each_runs_size_and_cost(tiny, tmp_path):
    folder = run_study(tmp_path / "s", tiny, set=SMALL | {"batch_size": 8, "steps": 3}, **GRID)
    row = study.load_results(folder.root.uri).query("role == 'trial'").iloc[0]
    data = planned(tiny).data
    method = build_network("contrawr", trials(folder)[3].params, data.signal).train()
    with FlopCounterMode(display=False) as counter:
        method(Batch(torch.randn(8, data.signal.channels, data.signal.samples), torch.zeros(8))).backward()
    assert row.flops == pytest.approx(3 * counter.get_total_flops(), rel=0.01)
    assert row.parameters == sum(weight.numel() for weight in method.encoder.parameters())
    assert row.unique_epochs == row.epochs_seen == 24
    assert row.subjects_seen == len(data.splits[0].pretext)


def test_the_design_spends_its_runs_where_they_are_cheap(long_nights):
    plan = planned(long_nights, plan="scaling-law", seeds=1, set={"batch_size": 8, "steps": 80})
    runs = [spec for spec in plan.initial_runs if spec.role == "trial"]
    by_width = Counter(spec.params["width"] for spec in runs)
    assert list(by_width) == [0.25, 0.5, 1]
    assert by_width[0.25] > 2 * by_width[1]
    assert {spec.budget for spec in runs} == {10, 20, 40, 80}
    assert len(longest_trainings(runs)) == len(runs) / 4
    untrained = {spec.params["width"] for spec in plan.initial_runs if spec.method == "random"}
    assert untrained == {0.25, 0.5, 1}
    replaced = planned(long_nights, plan="scaling-law", seeds=1, vary={"steps": [5, 7]}, set={"batch_size": 8})
    assert {spec.budget for spec in replaced.initial_runs if spec.role == "trial"} == {5, 7}


def test_tuning_runs_every_value_at_every_setting(tiny, tmp_path):
    folder = run_study(tmp_path / "s", tiny, set=SMALL, vary={"sigma": [1, 2]}, tune={"lr": [1e-4, 1e-2]}, **GRID)
    table = study.load_results(folder.root.uri).query("role == 'trial'")
    assert sorted(zip(table.sigma, table.lr, strict=True)) == [(1, 1e-4), (1, 1e-2), (2, 1e-4), (2, 1e-2)]
    scored = study.load_findings(folder.root.uri).query("kind == 'score' and method == 'contrawr'")
    chosen = table.loc[table.groupby("sigma").val_macro_f1.idxmax()]
    assert np.sort(scored.estimate) == pytest.approx(np.sort(chosen.test_macro_f1), abs=1e-4)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"plan": "search", "tune": {"lr": [1e-3, 1e-4]}}, "a search tunes"),
        ({"plan": "grid", "tune": {"lr": [1e-3]}, "set": {"lr": 1e-3}}, "cannot also be set"),
        ({"plan": "grid", "tune": {"lrr": [1e-3]}}, "Did you mean 'lr'"),
        ({"plan": "scaling-law", "vary": {"sigma": [1, 2]}}, "not sigma"),
        ({"plan": "scaling-law", "vary": {"width": [1, 2]}}, "three widths"),
        ({"plan": "scaling-law", "tune": {"width": [1, 2]}}, "cannot be tuned"),
        ({"plan": "scaling-law", "passes": 2}, "varies the steps"),
        ({"plan": "scaling-law", "methods": "supervised"}, "does not pretrain"),
        ({"plan": "scale", "vary": {"pretext_hours": [0.1, 5, "all"]}}, "nobody has more than 0.4"),
        ({"plan": "scaling-law", "set": {"pretext_hours": 1000}}, "nobody has more than 0.4"),
        ({"plan": "grid", "set": {"pretext_hours": 0}}, "pretext_hours"),
    ],
)
def test_what_cannot_be_studied_is_refused(options, cause, tiny):
    with pytest.raises(study.StudyError, match=cause):
        planned(tiny, **options)
