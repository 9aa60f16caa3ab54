"""The built-in probes, against scikit-learn where it has the same."""

from pathlib import Path

import numpy as np
import pytest
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

import study
from methods.samplers import neighbours
from study.common import scratch
from study.probes.base import Night
from study.probes.registry import PROBES, make_probe, own_param_names, probe_class
from tests.support.probes import fitted
from tests.support.studies import planned, run_study


@pytest.mark.parametrize("probe", ["logistic", "mlp", "knn"])
@pytest.mark.parametrize("present", [[3], [0, 3], [1, 2, 4]])
def test_probes_name_the_right_stage_when_some_are_absent(probe, present):
    stages = np.repeat(present, 30)
    features = (np.eye(6)[stages] * 10 + np.random.default_rng(0).normal(size=(len(stages), 6))).astype(np.float32)
    features[:, 5] = 7
    probabilities = fitted(probe, features, stages, probe_steps=100)(features)
    assert (probabilities.argmax(1) == stages).all()
    np.testing.assert_allclose(probabilities.sum(1), 1, atol=1e-5)


@pytest.mark.parametrize("present", [[1, 3], [0, 1, 2, 3, 4]])
@pytest.mark.parametrize("penalty", [1, 1000])
def test_a_probe_fitted_in_pieces_is_scikit_learns(present, penalty, monkeypatch):
    rng = np.random.default_rng(0)
    stages = rng.choice(present, 9000, p=np.arange(1, len(present) + 1) / sum(range(len(present) + 1)))
    features = ((np.eye(8)[stages] + rng.normal(size=(9000, 8))) @ rng.normal(size=(8, 8)) + 5).astype(np.float32)
    plain = fitted("logistic", features, stages, probe_penalty=penalty)(features)
    monkeypatch.setattr(scratch, "MEMORY_BYTES", 0)
    monkeypatch.setattr("study.probes.logistic.fit_in_memory", None)
    pieces = fitted("logistic", features, stages, probe_penalty=penalty)(features)
    np.testing.assert_allclose(pieces, plain, atol=0.01)


@pytest.mark.parametrize("present", [[0, 1, 2, 3, 4], [1, 2, 4], [0, 3]])
@pytest.mark.parametrize("precomputed", [range(0), range(1000)])
def test_the_svm_votes_as_scikit_learns(present, precomputed, monkeypatch):
    monkeypatch.setattr("study.probes.svm.PRECOMPUTED_EPOCHS", precomputed)
    rng = np.random.default_rng(0)
    stages = rng.choice(present, 300)
    features = (rng.normal(size=(300, 6)) + np.eye(6)[stages] * 1.5).astype(np.float32)
    exact = make_pipeline(StandardScaler(), SVC()).fit(features[:200], stages[:200]).predict(features[200:])
    assert fitted("svm", features[:200], stages[:200])(features[200:]).argmax(1).tolist() == exact.tolist()


@pytest.mark.parametrize(
    ("name", "params", "classifier"),
    [
        ("logistic", {"probe_penalty": 300}, LogisticRegression(C=1 / 300)),
        ("svm", {"probe_penalty": 20}, SVC(C=1 / 20)),
        ("knn", {"probe_k": 3}, KNeighborsClassifier(3)),
    ],
)
def test_a_probes_parameter_means_what_it_does_in_scikit_learn(name, params, classifier):
    rng = np.random.default_rng(0)
    stages = rng.choice(5, 300, p=[0.1, 0.1, 0.5, 0.1, 0.2])
    features = (rng.normal(size=(300, 6)) + np.eye(6)[stages] * 1.5).astype(np.float32)
    exact = make_pipeline(StandardScaler(), classifier).fit(features[:200], stages[:200]).predict(features[200:])
    given, default = (fitted(name, features[:200], stages[:200], **one)(features[200:]) for one in (params, {}))
    assert given.argmax(1).tolist() == exact.tolist() != default.argmax(1).tolist()


@pytest.mark.parametrize("count", [1, 3])
def test_context_stops_at_a_gap_as_the_samplers_do(count):
    numbers, features = np.delete(np.arange(30), [1, 9, 10, 14]), torch.randn(26, 2)
    around = features[neighbours(numbers, count, count)]
    found = make_probe({"probe": "context", "probe_context": count}, 2).inputs(features, torch.from_numpy(numbers))
    torch.testing.assert_close(found, torch.cat([features, around[:, :count].mean(1), around[:, -count:].mean(1)], 1))


@pytest.mark.parametrize("name", ["mlp", "finetune"])
def test_each_parameter_of_a_trained_probe_changes_what_it_learns(name, tiny, tmp_path):
    defaults = probe_class(name).Params().model_dump()
    others = {"probe_weight_decay": 10, "probe_max_epochs": 20, "probe_optimizer": "sgd", "probe_schedule": "cosine"}
    others |= {
        "probe_warmup_steps": 3,
        "probe_clip_grad_norm": 1e-7,
        "probe_layer_decay": 0.1,
        "probe_frozen_layers": 5,
    }
    vary = {key: [others.get(key) or defaults[key] * 2] for key in own_param_names(name) if key != "probe_cooldown"}
    settings = {"plan": "sensitivity", "seeds": 1, "set": {"probe": name, "probe_steps": 2, "width": 0.1}}
    folder = run_study(tmp_path / "s", tiny, "random", vary=vary, **settings)
    runs = [run for run in folder.read_runs() if run.role == "trial"]
    models = [torch.load(folder.model_file(run).uri) for run in runs]
    learned = {
        tuple(float(value.double().sum()) for value in (model["probe"] or model["method"]).values()) for model in models
    }
    assert len(learned) == len(runs) == len(vary) + 1
    assert len({run.network_key for run in runs}) == 1


@pytest.mark.parametrize("name", PROBES)
def test_a_probe_has_a_title_and_describes_its_parameters(name):
    kind = probe_class(name)
    assert vars(kind)["title"]
    assert all(kind.Params.model_fields[key].description for key in own_param_names(name))


def test_a_probe_takes_an_even_sample_of_the_labelled_epochs_and_says_that_it_advances():
    rows = torch.arange(300.0).view(3, 100, 1)
    nights = [Night(night, torch.arange(100), torch.arange(100) % 2 * 3 - 1) for night in rows]
    probe = make_probe({"probe": "knn", "probe_max_epochs": 15}, 1)
    probe.fit(nights)
    assert (probe.known * probe.scale + probe.mean).flatten().round().tolist() == list(range(1, 300, 20))
    assert make_probe({"probe": "knn", "probe_max_epochs": "all"}, 1).sample_size(10**6) == 10**6
    calls = []
    probe = make_probe({"probe": "mlp", "probe_steps": 7}, 1)
    probe.on_progress = lambda: calls.append(1)
    probe.fit(nights)
    assert len(calls) == 7


def test_a_sample_is_stated_and_is_not_taken_where_labels_are_counted_or_by_an_earlier_study(tiny, tmp_path):
    folder = run_study(tmp_path / "s", tiny, "band-power", plan="grid", seeds=1, set={"probe_max_epochs": 12})
    assert any("is fitted on 12 of the" in note for note in folder.read_metadata().notes)
    assert "fitted on 12 evenly spaced labelled epochs" in Path(study.build_report(folder.root)).read_text()
    for options, limit in (({"plan": "grid"}, 8000), ({"plan": "labels"}, None), ({"format_version": 3}, None)):
        runs = planned(tiny, set={"probe": "knn"}, **options).initial_runs
        assert {run.params["probe_max_epochs"] for run in runs if run.params["probe"] == "knn"} == {limit}
