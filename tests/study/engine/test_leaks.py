"""Scramble some people's data, and nothing that must not depend on them changes.

That covers any way in which they might be read, in place of a test for each way that we can think of.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import study
from reports.page.headlines import leading_arm
from reports.statistics.questions import make_findings
from reports.statistics.selection import best_in_each_fold
from study.common.locations import Location
from study.engine import driver, resume
from study.plans import search
from study.record.checkpoints import load_checkpoint
from study.shards.codec import QuantizedEpochs, read_table, write_shard
from study.shards.manifest import Cohort
from study.shards.night import Night
from study.shards.simulated import simulated_cohort
from study.training import loop
from tests.support.studies import planned, run_study

PEOPLE = [f"sim0{number}" for number in range(1, 8)]
SPLIT = {"pretext": PEOPLE[:4], "train": PEOPLE[2:4], "validation": PEOPLE[4:5], "test": PEOPLE[5:]}
#: Its first fold tests the same people, and every fold pretrains on the same others.
FOLDS = {"folds": 3, "split": SPLIT | {"pretext": PEOPLE[:1], "train": PEOPLE[1:4]}}
SMALL = {"batch_size": 8, "steps": 4, "encoder": "tests.support.encoders:build"}
LAW = {"batch_size": 4}
LAW_AXES = {"width": "0.05,0.1,0.15", "pretext_subjects": "2,4", "pretext_hours": "0.2", "steps": "1,2"}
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
    "scaling-law": {"methods": "simclr", "plan": "scaling-law", "set": LAW, "vary": LAW_AXES},
    "tune": {
        "methods": "simclr",
        "plan": "scale",
        "tune": {"lr": "0.001,0.03,0.1"},
        "vary": {"pretext_subjects": "1,4"},
    },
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


def test_the_seeds_that_test_scores_call_for_change_no_choice(tiny, other_test_people, tmp_path, monkeypatch):
    """Which settings get more seeds depends on the test people, by design. Here it is made to: all of them, or none."""
    options = {"methods": "random pca", "plan": "grid", "seeds": 1, "until_decided": 4, "split": SPLIT}
    options |= {"set": {"probe": "mlp", "probe_steps": 3, "width": 0.1}, "vary": {"probe_hidden": "4,8,16"}}
    monkeypatch.setattr(driver, "arms_needing_seeds", lambda results, most: set())
    first = run_study(tmp_path / "first", tiny, **options)
    monkeypatch.setattr(
        driver, "arms_needing_seeds", lambda results, most: {run.arm for run in results.runs if run.role == "trial"}
    )
    second = run_study(tmp_path / "second", other_test_people, **options)
    assert [max(run.seed for run in folder.read_runs()) for folder in (first, second)] == [0, 3]
    for few, many in zip(decided(first)[:2], decided(second)[:2], strict=True):
        assert few.items() <= many.items()
    assert choices(first) == choices(second)


def choices(folder):
    results = folder.read_results()
    arms = [*results.representative_arms, leading_arm(results, make_findings(results))]
    return [arm.first_run.arm for arm in arms], results.best_run.key


@pytest.fixture(scope="module")
def with_targets(tmp_path_factory):
    """Twenty people with a class that is noise, a split of them, and a table in which the test people's is reversed."""
    root = tmp_path_factory.mktemp("targets")
    data = simulated_cohort(Location.of(root / "shards"), people=20, epochs=8).folder.uri
    people = list(Cohort.open(Location.of(data)).subjects)
    split = {"pretext": people[:10], "train": people[:10], "validation": people[10:14], "test": people[14:]}
    for name, flipped in (("people.csv", ()), ("other.csv", split["test"])):
        rows = [f"{person},{'ab'[(index + (person in flipped)) % 2]}" for index, person in enumerate(people)]
        (root / name).write_text("\n".join(["subject,ill", *rows]))
    return data, {"split": split, "target": "ill", "people": root / "people.csv", "plan": "grid", "seeds": 1}


CHOICES = {
    "methods": {"methods": "band-power psd log-spectrum"},
    "methods, labels": {"methods": "band-power psd", "plan": "labels", "vary": {"label_fraction": "1"}},
    "settings": {"methods": "hand-features", "vary": {"highest_hz": "30,40,45"}},
    "tune": {"methods": "hand-features", "tune": {"highest_hz": "30,40,45"}},
    "search": {"methods": "hand-features", "plan": "search", "trials": 3, "vary": {"highest_hz": "30:45"}},
}


@pytest.mark.parametrize("name", CHOICES)
def test_no_choice_by_a_target_depends_on_those_who_test_it(name, with_targets, tmp_path):
    data, options = with_targets
    options = options | CHOICES[name] | {"metric": "ill_auroc"}
    first = run_study(tmp_path / "first", data, **options)
    [tested] = {tuple(run.outcomes["ill_auroc"]["test"].subjects) for run in first.read_runs()}
    other = scrambled(tmp_path / "shards", data, tested)
    second = run_study(tmp_path / "second", other, **options | {"people": options["people"].with_name("other.csv")})
    assert list(tested) == options["split"]["test"]
    assert choices(first) == choices(second)
    validation, test = (
        [[run.outcomes["ill_auroc"][group] for run in one.read_runs()] for one in (first, second)]
        for group in ("validation", "test")
    )
    assert validation[0] == validation[1] and test[0] != test[1]
    assert first.read_results().choosers_who_test == set()


@pytest.mark.parametrize(("methods", "left_out"), [("band-power", 0), ("band-power psd", 4)])
def test_those_whose_stages_choose_test_no_target(methods, left_out, with_targets, tmp_path):
    data, options = with_targets
    results = run_study(tmp_path / "s", data, methods, **options).read_results()
    assert {len(run.outcomes["ill_auroc"]["test"].subjects) for run in results.runs} == {20 - left_out}
    assert results.choosers_who_test == set()


def test_a_stored_study_whose_choosers_were_tested_goes_on_as_it_began_and_says_so(with_targets, tmp_path, monkeypatch):
    data, options = with_targets
    options = options | {"methods": "band-power psd", "metric": "ill_auroc"}
    with monkeypatch.context() as patch:
        patch.setattr(resume, "FORMAT_VERSION", 3)
        run_study(tmp_path / "s", data, **options)
    folder = run_study(tmp_path / "s", data, **options | {"seeds": 2})
    assert len(folder.read_results().choosers_who_test) == 14
    page = Path(study.build_report(folder.root)).read_text()
    assert "14 also helped to choose" in page and "no choice was made on the test people" not in page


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
