"""The probes that stage with context: `hmm`, `sequence` and `finetune-sequence`."""

import itertools
import tracemalloc

import numpy as np
import pytest
import torch
from sklearn.metrics import f1_score

import study
from methods.samplers import Windows
from study.evaluation.model import load_model, restore_stager
from study.probes.base import Night
from study.probes.logistic import Logistic
from study.probes.registry import make_probe
from study.probes.sequence import Recurrent
from study.training.network import seeded
from tests.support.nights_with_noise import macro_f1, markov_hypnograms, noisy_nights
from tests.support.studies import SMALL, run_study


def fit(name, nights, people=(), **params):
    with seeded():
        probe = make_probe({"probe": name, **params}, nights[0].features.shape[1])
        probe.people = people
        probe.fit(nights)
    return probe.eval()


@pytest.fixture(scope="module")
def nights():
    rng = np.random.default_rng(11)
    return noisy_nights(markov_hypnograms(14, 500, rng), rng)


@pytest.fixture(scope="module")
def probes(nights):
    return {name: fit(name, nights[:10]) for name in ("context", "hmm", "sequence")}


def test_on_noisy_nights_both_are_well_above_two_epochs_on_each_side(probes, nights):
    scores = {name: macro_f1(probe, nights[10:]) for name, probe in probes.items()}
    assert min(scores["hmm"], scores["sequence"]) > scores["context"] + 0.05


def test_the_hmm_gives_the_sum_over_every_path(probes, nights):
    hmm = probes["hmm"]
    features = nights[10].features[100:105]
    likelihoods = (Logistic.forward(hmm, features, torch.arange(5)) / hmm.shares).numpy().astype(float)
    expected = np.zeros((5, 5))
    for path in itertools.product(range(5), repeat=5):
        weight = hmm.shares.numpy()[path[0]] * hmm.transitions.numpy()[path[:-1], path[1:]].prod()
        expected[range(5), path] += weight * likelihoods[range(5), path].prod()
    np.testing.assert_allclose(hmm(features, torch.arange(5)), expected / expected.sum(1, keepdims=True), atol=1e-5)
    assert hmm(features.repeat(8000, 1) * 50, torch.arange(40_000)).isfinite().all()


def test_no_transition_is_counted_across_a_gap_a_withheld_label_or_two_nights():
    def night(stages, numbers):
        return Night(torch.randn(len(stages), 3), torch.tensor(numbers), torch.tensor(stages))

    apart = [night([0, 0, 4, 4, -1, 2, 2], [0, 1, 3, 4, 5, 6, 7]), night([3, 3], [8, 9])]
    alone = [night([stage, stage], [0, 1]) for stage in (0, 4, 2, 3)]
    torch.testing.assert_close(fit("hmm", apart).transitions, fit("hmm", alone).transitions)


@pytest.mark.parametrize("name", ["hmm", "sequence"])
def test_nothing_is_carried_over_a_gap(name, probes, nights):
    probe, features = probes[name], nights[10].features[:60]
    apart = torch.cat([probe(part, torch.arange(len(part))) for part in features.split([1, 29, 30])])
    torch.testing.assert_close(probe(features, torch.tensor([0, *range(2, 31), *range(32, 62)])), apart)
    assert not torch.allclose(probe(features, torch.arange(60)), apart, atol=0.01)


@pytest.mark.parametrize("name", ["hmm", "sequence"])
def test_scattered_labels_do_and_a_stage_without_any_is_never_predicted(name, nights):
    generator = torch.Generator().manual_seed(0)
    few = [
        night._replace(
            stages=night.stages.masked_fill((torch.rand(500, generator=generator) > 0.1) | (night.stages == 1), -1)
        )
        for night in nights[:10]
    ]
    probe = fit(name, few, probe_steps=200)
    assert macro_f1(probe, nights[10:]) > macro_f1(fit("logistic", few), nights[10:]) + 0.1
    assert probe(*nights[10][:2])[:, 1].max() == 0


def test_sequence_stops_by_whole_people_whom_it_does_not_train_on(nights, monkeypatch):
    used, batches = [], Recurrent._batches
    monkeypatch.setattr(
        Recurrent, "_batches", lambda self, some, indices: (used.append(indices), batches(self, some, indices))[1]
    )
    people = [f"p{index // 2}" for index in range(10)]
    shuffled = [night._replace(stages=night.stages[torch.randperm(500)]) for night in nights[:10]]
    checks = []
    with seeded():
        probe = make_probe({"probe": "sequence"}, nights[0].features.shape[1])
        probe.people, probe.on_progress = people, lambda: checks.append(1)
        probe.fit(shuffled)
    checked, trained = ({people[index] for index in indices} for indices in used)
    assert len(checked) == 1 and len(trained) == 4 and not checked & trained
    assert len(checks) < 25  # there is nothing to learn; all its steps would take 54


def test_sequence_holds_no_more_nights_of_a_larger_cohort():
    class Cohort(list):
        def __getitem__(self, index):
            return Night(
                torch.from_numpy(np.ones((500, 256), np.float32) * index), torch.arange(500), torch.arange(500) % 5
            )

        def __iter__(self):
            return map(self.__getitem__, range(len(self)))

    peaks = []
    for count in (100, 100, 400):
        tracemalloc.start()
        fit("sequence", Cohort(range(count)), probe_steps=2)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]


def test_a_window_stops_at_a_gap_and_counts_no_label_twice():
    clock, stage = np.array([0, 1, 2, 5, 6, 7, 8]), np.array([0, 1, 2, 3, -1, 4, 0])
    rows, target = Windows(5).around(np.array([2, 3]), clock, stage)
    assert rows.tolist() == [[0, 1, 2, 2, 2], [3, 3, 3, 4, 5]]
    assert target.tolist() == [[0, 1, 2, -1, -1], [-1, -1, 3, -1, 4]]
    assert {len(Windows(4).draw(clock, stage, np.random.default_rng(seed)).rows) for seed in range(5)} == {2}


@pytest.mark.long
def test_a_study_has_each_under_one_pretraining_and_its_models_give_its_scores(tiny, tmp_path):
    names = ["hmm", "sequence", "finetune-sequence"]
    fixed = SMALL | {"probe_steps": 3, "probe_window": 6, "probe_batch_size": 12, "label_fraction": 0.5}
    folder = run_study(tmp_path / "s", tiny, plan="grid", seeds=1, set=fixed, vary={"probe": names})
    runs = {run.params["probe"]: run for run in folder.read_runs() if run.role == "trial"}
    assert len({run.network_key for run in runs.values()}) == 1
    controls = folder.read_results().arms
    hand = [controls[runs[name].control_arms["hand-features"]].first_run.params["probe"] for name in names]
    assert hand == ["hmm", "sequence", "sequence"]
    epochs = study.load_epochs(tiny, subjects=folder.read_splits()[0]["test"])
    nights = torch.from_numpy(epochs.signal).split(24)
    stagers = {name: restore_stager(load_model(folder, run)) for name, run in runs.items()}
    for name, run in runs.items():
        predicted = torch.cat([stagers[name](night) for night in nights]).argmax(1)
        assert f1_score(epochs.stage, predicted, average="macro", labels=np.unique(epochs.stage)) == pytest.approx(
            run.score("macro_f1", "test")
        )
        for suffix in (".pt2", ".onnx") if name != "finetune-sequence" else (".pt2",):
            study.export_model(folder.root, tmp_path / f"m{suffix}", stager=True, run_id=run.key)
        torch.testing.assert_close(
            torch.export.load(tmp_path / "m.pt2").module()(nights[0]), stagers[name](nights[0]), atol=0.05, rtol=0
        )
    first_layers = [next(stagers[name].network.parameters()) for name in names[1:]]
    assert not torch.equal(*first_layers)
