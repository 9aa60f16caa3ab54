"""Each stage is done once, whatever stops a study, and what waits between two stages is bounded."""

import itertools
import shutil
from collections import Counter
from pathlib import Path

import pytest

import study
from study.cluster.resources import Allocation
from study.common.locations import Location
from study.engine import tuner
from study.engine.dispatch import Dispatcher
from study.engine.metadata import make_metadata
from study.engine.run_queue import MAX_RESTARTS, Kind, RunQueue
from study.evaluation import embedding
from study.evaluation.targets import sample_people
from study.plans import run_factory, search
from study.plans.targets import Target
from study.probes.logistic import Logistic
from study.record.folder import StudyFolder
from study.stages import job
from study.stages.context import RunUpdate
from study.tracking.mirror import MlflowMirror
from study.training.loop import Trainer
from tests.support.studies import SMALL, outcome, planned, run_study, stored

ONCE = {"methods": "simclr", "plan": "grid", "seeds": 1, "set": SMALL}


@pytest.fixture(scope="module")
def undisturbed(tiny, tmp_path_factory):
    return outcome(run_study(tmp_path_factory.mktemp("undisturbed") / "s", tiny, **ONCE).root)


def kill(monkeypatch, owner, name, calls, folder, tiny):
    """Runs the study until this function has been called so many times."""
    original, made = getattr(owner, name), itertools.count()

    def dying(*given):
        if next(made) >= calls:
            raise KeyboardInterrupt
        return original(*given)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("study.cluster.resources.usable_cores", lambda: 1)  # so that nights are embedded in order
        patch.setattr(owner, name, dying)
        run_study(folder, tiny, **ONCE)


def damage_one(folder):
    file = next(folder.glob("features/network-*/*/*.npz"))
    file.write_bytes(file.read_bytes()[:-200])


@pytest.mark.parametrize(
    ("owner", "name", "calls", "then", "nights"),
    [
        (job, "evaluate", 0, lambda folder: None, 0),
        (embedding, "embed_night", 5, lambda folder: None, 9),
        (job, "evaluate", 0, damage_one, 1),
        (job, "evaluate", 0, lambda folder: shutil.rmtree(folder / "features"), 14),
    ],
    ids=["while it probes", "while it embeds", "and a file is damaged", "and its features are deleted"],
)
def test_a_killed_study_does_again_only_what_it_must(
    owner, name, calls, then, nights, tiny, tmp_path, undisturbed, monkeypatch
):
    kill(monkeypatch, owner, name, calls, tmp_path / "s", tiny)
    then(tmp_path / "s")
    work, step, embed_night = [], Trainer.step, embedding.embed_night

    def counting(kind, function, applies):
        def counted(*given, **options):
            work.append(applies(*given) and kind)
            return function(*given, **options)

        return counted

    def is_open(method, *rest):
        """The control "before training" is a SimCLR too, and comes later."""
        return type(method).__name__ == "SimCLR" and not stored(tmp_path / "s").read_runs()[0].ended

    monkeypatch.setattr(Trainer, "step", counting("steps", step, lambda trainer, batch: trainer.checkpoint is not None))
    monkeypatch.setattr(embedding, "embed_night", counting("nights", embed_night, is_open))
    assert outcome(run_study(tmp_path / "s", tiny, **ONCE).root) == undisturbed
    assert (work.count("steps"), work.count("nights")) == (0, nights)
    assert not (tmp_path / "s/features").exists()


def test_a_networks_features_go_when_its_last_run_ends(tiny, tmp_path, monkeypatch):
    held, evaluate = [], job.evaluate

    def noting(*given):
        held.append(len(list(tmp_path.glob("s/features/network-*"))))
        return evaluate(*given)

    monkeypatch.setattr(job, "evaluate", noting)
    run_study(tmp_path / "s", tiny, "pca", plan="grid", seeds=2, vary={"probe": "logistic,knn"})
    assert len(held) > 4 and set(held) == {1}


@pytest.fixture
def dispatcher(tiny, tmp_path):
    plan = planned(tiny, plan="grid", seeds=6, set=SMALL, vary={"probe": "logistic,mlp"})
    queue = RunQueue(
        plan, StudyFolder(Location.of(tmp_path)), MlflowMirror(None, make_metadata(plan, "s"), plan.config), ""
    )
    queue.write_results = lambda: None
    allocation = Allocation(workers=1, cpus=2, gpus=1, parallel=2, ray_train=False)
    return Dispatcher(queue, allocation, lambda avoided: allocation, None)


def train_and_embed(dispatcher, feature_bytes=1):
    trial = dispatcher.next_trial("trial")
    for run in trial.runs if trial else ():
        embedded = run.replace(status="running", steps=run.budget, features="stored", feature_bytes=feature_bytes)
        dispatcher.on_message("trial", RunUpdate(embedded))
    dispatcher.on_trial_end("trial", None)
    return trial


@pytest.mark.parametrize(("gib", "networks"), [(0, 3), (60, 2), (200, 1)])
def test_training_pauses_while_too_many_features_wait_and_goes_on_once_they_are_probed(gib, networks, dispatcher):
    trials = [train_and_embed(dispatcher, gib * 2**30) for _ in range(5)]
    assert [bool(trial) for trial in trials] == [True] * networks + [False] * (5 - networks)
    assert dispatcher.expects_trials
    for _ in trials[0].runs:
        [run] = probe = dispatcher.queue.next_job([Kind.PROBE])
        dispatcher.queue.record(run.replace(status="finished"))
        dispatcher.queue.release(probe)
    assert train_and_embed(dispatcher)


def test_no_probe_and_no_fixed_features_take_a_gpu(dispatcher):
    dispatcher.max_feature_bytes, on_gpus = float("inf"), []
    while trial := train_and_embed(dispatcher):
        on_gpus += trial.runs
        while dispatcher.queue.next_job([Kind.PROBE]):
            pass
    assert {(run.method, run.features) for run in on_gpus} == {("contrawr", ""), ("random", ""), ("random-start", "")}
    assert not dispatcher.expects_trials and dispatcher.queue.has_waiting([Kind.FEATURES])


def test_tune_is_told_a_trainings_own_parameters(dispatcher):
    config = tuner._Searcher(dispatcher).suggest("trial")
    assert {"method": "contrawr", "seed": 0, "sigma": 2, "batch_size": 4}.items() <= config.items()
    assert "probe" not in config


def test_a_probe_that_loses_its_worker_starts_again_alone_and_in_the_end_fails_alone(dispatcher):
    queue, (first, second) = dispatcher.queue, train_and_embed(dispatcher).runs
    for _ in range(MAX_RESTARTS + 1):
        probe = queue.next_job([Kind.PROBE])
        assert [run.key for run in probe] == [first.key]
        queue.release(probe, "its node was lost")
    assert (queue.runs[first.key].status, queue.runs[second.key].status) == ("failed", "running")
    assert queue.next_job([Kind.PROBE])[0].key == second.key


def test_an_early_score_takes_a_stated_sample_and_the_last_takes_everyone(tiny, tmp_path, monkeypatch):
    monkeypatch.setattr(search, "FIRST_RUNG_STEPS", 1)
    monkeypatch.setattr(run_factory, "RUNG_PEOPLE", 1)
    options = {"trials": 1, "seeds": 1, "set": SMALL, "groups": {"validation": 0.3, "test": 0.3}}
    nights, validated, fit, record = [], [], Logistic.fit, RunQueue.record
    monkeypatch.setattr(Logistic, "fit", lambda self, given: (nights.append(len(given)), fit(self, given)))

    def noting(self, run):
        if run.trial is not None and run.staging("validation"):
            validated.append((run.status, nights[-1], len(run.staging("validation").subjects)))
        return record(self, run)

    monkeypatch.setattr(RunQueue, "record", noting)
    folder = run_study(tmp_path / "s", tiny, "simclr", **options)
    assert validated == [("running", 2, 1), ("finished", 6, 2)]
    assert "a fixed sample of 1 people" in Path(study.build_report(folder.root)).read_text()
    earlier = planned(tiny, "simclr", format_version=3, **options)
    assert [run.rung_people for run in earlier.known_runs({}) if run.trial is not None] == [None]


def test_a_sample_for_a_target_keeps_a_rare_class_and_a_numbers_range():
    people = [str(number) for number in range(100)]
    rare = Target("t", ["a", "b"], {name: float(int(name) % 20 == 7) for name in people})
    assert Counter(map(rare.values.get, sample_people(rare, people, 20))) == {0: 15, 1: 5}
    number = Target("t", [], {name: float(name) for name in people})
    assert sample_people(number, people, 4) == ["0", "33", "66", "99"]
