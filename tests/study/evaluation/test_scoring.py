import numpy as np
import pandas as pd
import pytest
import torch

import study
from methods.registry import METHODS
from study import predict
from study.common import scratch
from study.common.locations import Location
from study.evaluation.diagnostics import measure_diagnostics
from study.shards.manifest import Cohort
from tests.support.files import write_edf
from tests.support.studies import SMALL, outcome, run_study


@pytest.mark.slow
def test_all_methods_score_every_held_out_epoch_once(tmp_path, tiny):
    settings = SMALL | {"tau_pos": 3, "tau_neg": 8, "modalities": "channels"}
    folder = run_study(tmp_path, tiny, list(METHODS), plan="grid", seeds=1, set=settings)
    people = Cohort.open(Location.of(tiny)).subjects
    assert sorted(run.method for run in folder.read_runs() if run.role == "trial") == sorted(METHODS)
    for run in folder.read_runs():
        for scores in (run.staging("validation"), run.staging("test")):
            assert np.sum(scores.confusion, -1).tolist() == [people[name].tolist() for name in scores.subjects]
    right = [np.trace(run.staging("test").pooled()) / run.staging("test").pooled().sum() for run in folder.read_runs()]
    assert study.load_results(tmp_path).test_accuracy.tolist() == pytest.approx(right)


def test_features_on_the_disk_score_as_those_in_memory(tiny, tmp_path, monkeypatch):
    options = {"plan": "grid", "seeds": 1, "folds": 2, "vary": {"probe": "knn,mlp"}, "set": {"probe_steps": 20}}
    plain = outcome(run_study(tmp_path / "memory", tiny, "psd", **options).root)
    monkeypatch.setattr(scratch, "MEMORY_BYTES", 0)
    assert isinstance(scratch.empty_matrix(2, 2), np.memmap)
    assert outcome(run_study(tmp_path / "disk", tiny, "psd", **options).root) == plain


def test_identity_and_age_are_found_only_when_they_are_there(tiny):
    entries, rng = Cohort.open(Location.of(tiny)).manifest.recordings, np.random.default_rng(0)
    noise = {entry.name: rng.normal(size=(24, 3)).astype(np.float32) for entry in entries}
    telling = {entry.name: noise[entry.name] / 100 + entry.age for entry in entries}
    blank, told = (measure_diagnostics(features, entries, entries[:8]) for features in (noise, telling))
    assert told["identity_accuracy"] > 0.7 > 0.45 > blank["identity_accuracy"]
    assert told["age_error_years"] < 1 < blank["age_error_years"]
    assert told["spread_between_people"] > 10 * told["spread_between_nights"]


@pytest.mark.parametrize(
    ("method", "probe"), [("contrawr", "context"), ("sleepdpc", "finetune"), ("supervised", "head"), ("pca", "knn")]
)
def test_predict_repeats_the_studys_own_test_score(tmp_path, tiny, method, probe):
    settings = {"probe": probe, "probe_steps": 1} | (SMALL if method != "pca" else {})
    folder = run_study(tmp_path / "study", tiny, method, plan="grid", seeds=1, set=settings)
    run, confusion = folder.read_results().best_run, np.zeros((5, 5), int)
    epochs = study.load_epochs(tiny, subjects=run.staging("test").subjects)
    for name in set(epochs.recording):
        signal = epochs.signal[epochs.recording == name]
        night = write_edf(
            tmp_path / "n.edf", [("EEG Pz-Oz", signal[:, 1].ravel()), ("EEG Fpz-Cz", signal[:, 0].ravel())], step=0.02
        )
        words = [tmp_path / "study", night, "--out", tmp_path / "n.csv", "--embeddings", tmp_path / "n.npy"]
        assert predict.main(list(map(str, words))) == 0
        frame = pd.read_csv(tmp_path / "n.csv")
        np.add.at(
            confusion,
            (epochs.stage[epochs.recording == name], frame.stage.map(["W", "N1", "N2", "N3", "REM"].index)),
            1,
        )
    assert np.abs(confusion - run.staging("test").pooled()).sum() <= 6  # the EDF's rounding may tip an epoch or three
    assert list(frame.columns) == ["epoch", "onset_s", "stage", "p_W", "p_N1", "p_N2", "p_N3", "p_REM"]
    assert (tmp_path / "n.png").read_bytes().startswith(b"\x89PNG")
    assert len(np.load(tmp_path / "n.npy")) == len(study.load_encoder(tmp_path / "study")(torch.tensor(signal))) == 24
