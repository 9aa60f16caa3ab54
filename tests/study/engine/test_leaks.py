"""Scramble some people's data, and nothing that must not depend on them changes.

That covers any way in which they might be read, in place of a test for each way that we can think of.
"""

import shutil

import numpy as np
import pytest
import torch

from reports.statistics.selection import best_in_each_fold
from study.common.locations import Location
from study.plans import search
from study.record.checkpoints import load_checkpoint
from study.shards.codec import QuantizedEpochs, read_table, write_shard
from study.shards.manifest import Cohort
from study.shards.night import Night
from study.training import loop
from tests.support.studies import planned, run_study

PEOPLE = [f"sim0{number}" for number in range(1, 8)]
SPLIT = {"pretext": PEOPLE[:4], "train": PEOPLE[2:4], "validation": PEOPLE[4:5], "test": PEOPLE[5:]}
#: Its first fold tests the same people, and every fold pretrains on the same others.
FOLDS = {"folds": 3, "split": SPLIT | {"pretext": PEOPLE[:1], "train": PEOPLE[1:4]}}
SMALL = {"batch_size": 8, "steps": 4, "encoder": "tests.support.encoders:build"}
STOPPING = SMALL | {"steps": 12, "batch_size": 100, "lr": 0.01, "tau_pos": 3, "tau_neg": 8}


def scrambled(folder, data, people, signals=True):
    """A copy of the cohort in which these people have other labels, and other signals too."""
    cohort, rng = Cohort.open(Location.of(shutil.copytree(data, folder))), np.random.default_rng(0)
    for index, entry in enumerate(cohort.manifest.recordings):
        if entry.subject in people:
            original = QuantizedEpochs.from_table(read_table(cohort.shard(entry)))
            noise = rng.normal(20, 90, original.codes.shape).astype(np.float32)
            night = Night(noise, entry.epoch_numbers(), rng.choice([1, 4], entry.epochs, p=[0.9, 0.1]))
            other, packed = night.quantize(entry.name, entry.subject, entry.source)
            other.shard, other.age = entry.shard, entry.age
            write_shard(cohort.shard(entry), other, packed if signals else original)
            cohort.manifest.recordings[index] = other
    cohort.manifest.save(cohort.folder)
    return cohort.folder.uri


def tensors(content):
    if isinstance(content, torch.Tensor):
        return content.tolist()
    return {name: tensors(value) for name, value in content.items()} if isinstance(content, dict) else None


def learned(folder, run):
    """The weights of a run's network, and its course of training."""
    weights = (
        tensors(load_checkpoint(folder.checkpoint_file(run))["method"])
        if folder.checkpoint_file(run).exists()
        else None
    )
    return run.params, run.status, run.steps, run.loss, weights


def decided(folder):
    """All that the first fold learned and chose."""
    results = folder.read_results()
    runs = [run for run in results.runs if run.fold == 0]
    found = {
        run.key: (learned(folder, run), run.rung_scores, run.staging("validation"), run.majority_stage) for run in runs
    }
    models = {run.key: tensors(load_checkpoint(folder.model_file(run))) for run in runs if run.status == "finished"}
    best = best_in_each_fold(results.representative_arms, results.metadata.folds)
    chosen = [[run.key for run in arm.in_fold(0).runs] for arm in (*results.representative_arms, best)]
    if results.metadata.folds == 1:  # with folds, `predict` takes the best of all folds, and is not tested on anyone
        chosen.append([results.best_run.key, *(run.key for run in results.best_run_per_method)])
    return found, models, chosen


@pytest.fixture(autouse=True)
def _decide_early(monkeypatch):
    monkeypatch.setattr(loop, "MIN_STEPS_PER_PASS", 1)
    monkeypatch.setattr(search, "FIRST_RUNG_STEPS", 1)
    monkeypatch.setattr(search, "RANDOM_TRIALS", 2)


@pytest.fixture(scope="module")
def other_test_people(tmp_path_factory, tiny):
    return scrambled(tmp_path_factory.mktemp("scrambled") / "shards", tiny, SPLIT["test"])


STUDIES = {
    "search": {"methods": "simclr", "plan": "search", "trials": 7, "vary": {"lr": "0.001:1:log"}},
    "grid": {"methods": "simclr pca supervised", "seeds": 2, "vary": {"probe_scaling": "none,night"}},
    "sensitivity": {"methods": "simclr", "plan": "sensitivity", "vary": {"probe": "mlp,knn,svm,context,finetune"}},
    "scale": {"methods": "simclr", "plan": "scale"},
    "labels": {"methods": "simclr", "plan": "labels", "vary": {"label_fraction": "0.3,1"}},
    "ablation": {"methods": "simclr", "plan": "ablation", "vary": {"augmentations": "noise,shift"}},
    "early stop": {"methods": "relative-positioning supervised-pretext", "set": STOPPING | {"patience": 1}},
    "folds": {"methods": "simclr pca", "vary": {"lr": "0.001,0.03,0.1"}, **FOLDS},
    "folds, early stop": {"methods": "relative-positioning", "set": STOPPING | {"patience": 1}, **FOLDS},
}


@pytest.mark.parametrize("name", STUDIES)
def test_nothing_that_is_learned_or_chosen_depends_on_the_test_people(name, tiny, other_test_people, tmp_path):
    options = {"plan": "grid", "seeds": 1, "split": SPLIT, "set": SMALL | {"probe_steps": 3}} | STUDIES[name]
    first, second = (
        run_study(tmp_path / str(number), data, **options) for number, data in enumerate((tiny, other_test_people))
    )
    assert decided(first) == decided(second)
    runs = first.read_runs()
    assert runs[-1].staging("test") != second.read_runs()[-1].staging("test")
    if name == "search":
        assert {run.status for run in runs} == {"finished", "pruned"}
    if "early stop" in name:
        assert any(run.steps < run.budget for run in runs)


def test_a_patience_that_is_set_in_code_reads_no_one_whom_the_fold_tests(tiny, tmp_path):
    """The first fold validates on people whom the second tests, and both pretrain on the same people."""
    options = {
        "methods": "tests.support.faulty:StopsEarly",
        "plan": "grid",
        "seeds": 1,
        "set": SMALL | {"batch_size": 24},
        **FOLDS,
    }
    first = run_study(tmp_path / "first", tiny, **options)
    assert set(first.read_splits()[0]["validation"]) <= set(first.read_splits()[1]["test"])
    second = run_study(
        tmp_path / "second", scrambled(tmp_path / "shards", tiny, first.read_splits()[1]["test"]), **options
    )
    checkpoints = [load_checkpoint(folder.checkpoint_file(folder.read_runs()[1])) for folder in (first, second)]
    assert first.read_runs()[1].fold == 1
    assert checkpoints[0]["history"]["reviews"] == checkpoints[1]["history"]["reviews"] != []


def test_pretraining_reads_no_label_and_no_validation_person(tiny, tmp_path):
    relabelled = scrambled(tmp_path / "labels", tiny, PEOPLE, signals=False)
    other = scrambled(tmp_path / "shards", relabelled, SPLIT["validation"])
    options = {"methods": "simclr relative-positioning", "plan": "grid", "seeds": 1, "split": SPLIT}
    first, second = (
        run_study(tmp_path / str(number), data, set=STOPPING | {"patience": 0, "steps": 3}, **options)
        for number, data in enumerate((tiny, other))
    )
    assert [learned(first, run) for run in first.read_runs()] == [learned(second, run) for run in second.read_runs()]


@pytest.mark.parametrize("method", ["supervised", "pca"])
def test_no_probe_learns_from_the_validation_people_or_from_withheld_labels(method, tiny, tmp_path):
    options = {"methods": method, "plan": "grid", "seeds": 1, "split": SPLIT}
    options["set"] = (SMALL if method == "supervised" else {}) | {"label_fraction": 0.5}
    first = run_study(tmp_path / "first", tiny, **options)
    data = planned(tiny, **options).data
    [withheld] = set(SPLIT["train"]) - {name[:5] for name in data.training_labels(first.read_runs()[0])}
    relabelled = scrambled(tmp_path / "labels", tiny, [withheld], signals=False)
    second = run_study(tmp_path / "second", scrambled(tmp_path / "shards", relabelled, SPLIT["validation"]), **options)
    assert decided(first)[1] == decided(second)[1]
    assert [run.staging("test") for run in first.read_runs()] == [run.staging("test") for run in second.read_runs()]
