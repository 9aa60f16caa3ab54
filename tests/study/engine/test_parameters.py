"""Every declared parameter must change what is learned, along the path that a study takes."""

from unittest import mock

import pytest
import torch

from methods.params import ProbeParams
from methods.registry import METHODS, method_class
from reports.metadata import CodeFingerprint
from study.common.locations import Location
from study.record.folder import StudyFolder
from study.stages.context import StudyContext
from study.stages.train import Training
from study.training import loop
from study.training.reader import ShardReader
from tests.support.studies import CPU, SMALL, planned, run_study

BASE = SMALL | {
    "encoder": "stagernet-banville",
    "tau_pos": 4,
    "tau_neg": 8,
    "top_k": 2,
    "segment_length": 4,
    "prediction_steps": 2,
}
BASE |= {"sigma": 0.3, "margin": 0.9, "projection": 16, "context": 2, "modalities": "channels"}
BASE |= {"teacher_warmup_steps": 3}
OTHER = {
    "encoder": "stft",
    "width": 0.5,
    "lr": 0.01,
    "weight_decay": 0.1,
    "batch_size": 6,
    "steps": 3,
    "pretext_subjects": 1,
    "pretext_hours": 0.15,
    "augmentations": "flip",
    "augmentation_strength": "mgh",
    "ema": 0.5,
    "sigma": 1,
    "margin": 0,
    "temperature": 0.13,
    "top_k": 1,
    "queue_size": 8,
    "diverse_temperature": 0.1,
    "lambda_contrastive": 0.1,
    "lambda_diverse": 5,
    "lambda_fusion": 0,
    "lambda_dcc": 0,
    "segment_length": 5,
    "prediction_steps": 1,
    "tau_pos": 2,
    "tau_neg": 20,
    "target": "waveform",
    "recordings_per_batch": 1,
    "lambda_invariance": 1,
    "lambda_variance": 1,
    "lambda_covariance": 9,
    "lambda_redundancy": 1,
    "lambda_context": 0,
    "projection": 8,
    "horizon": 0.7,
    "mask_ratio": 0.1,
    "lambda_visible": 0,
    "optimizer": "sgd",
    "beta2": 0.5,
    "warmup_steps": 5,
    "clip_grad_norm": 1e-6,
    "accumulate": 2,
    "gain_per": "sample",
    "context": 3,
    "channel_dropout": 0.9,
    "prototypes": 16,
    "teacher_temperature": 0.5,
    "teacher_warmup_steps": 1,
    "lambda_sigreg": 0.9,
    "views": 3,
}


NO_CODE = CodeFingerprint(network_method="", params={}, outputs={})


def train(folder, tiny, name, changes):
    own = {key: value for key, value in BASE.items() if key in method_class(name).Params.model_fields}
    plan = planned(tiny, name, plan="grid", seeds=1, set=own | changes)
    run = plan.initial_runs[0]
    context = StudyContext(plan.data, StudyFolder(Location.of(folder)), ShardReader(), False, [])
    training = Training(run, context, CPU, lambda *given: False, lambda latest: None)
    with mock.patch.multiple(
        "study.stages.train", fingerprint_code=lambda *a, **k: NO_CODE, flops_per_step=lambda *a: 0
    ):
        method = training.run()
    return training.result, torch.cat([weight.flatten() for weight in method.encoder.parameters()])


@pytest.mark.parametrize("name", [name for name in METHODS if method_class(name).trains()])
@pytest.mark.long
def test_each_parameter_changes_the_weights(tmp_path, tiny, name):
    _, base = train(tmp_path / "base", tiny, name, {})
    assert torch.equal(base, train(tmp_path / "again", tiny, name, {})[1])
    for key in (
        method_class(name).Params().model_dump().keys()
        - ProbeParams.model_fields.keys()
        - {"patience", "schedule", "cooldown", "init", "pretext_cohorts", "ema_schedule", "modalities"}
        - {"pretext_epochs"}  # these nights are all clean
    ):
        other = "jitter" if (name, key) == ("ts-tcc", "augmentations") else OTHER[key]
        assert not torch.equal(base, train(tmp_path / key, tiny, name, {key: other})[1]), key
    if "ema_schedule" in method_class(name).Params.model_fields:  # it first reaches the encoder in the third step
        ramps = ({"steps": 3, "ema": 0.5, "ema_schedule": ramp} for ramp in ("constant", "linear"))
        assert not torch.equal(*(train(tmp_path / one["ema_schedule"], tiny, name, one)[1] for one in ramps))


@pytest.mark.parametrize("name", ["relative-positioning", pytest.param("temporal-shuffling", marks=pytest.mark.slow)])
@pytest.mark.long
def test_patience_stops_training(tmp_path, tiny, name, monkeypatch):
    monkeypatch.setattr(loop, "MIN_STEPS_PER_PASS", 1)
    stalled = {"steps": 12, "lr": 1e-12, "batch_size": 64, "width": 0.1}
    assert train(tmp_path, tiny, name, stalled | {"patience": 1})[0].steps < 12
    assert train(tmp_path, tiny, name, stalled | {"patience": 0})[0].steps == 12


def test_each_probe_parameter_changes_the_scores_and_none_trains_again(tmp_path, tiny):
    vary = {"probe": "logistic,logistic-unscaled,rectified,mlp,knn,svm,context,finetune", "label_fraction": 0.4}
    study = run_study(
        tmp_path, tiny, plan="sensitivity", seeds=1, set=SMALL | {"label_unit": "epoch", "probe_steps": 2}, vary=vary
    )
    trials = [run for run in study.read_runs() if run.role == "trial"]
    assert len({(str(run.staging("test")), str(run.staging("validation"))) for run in trials}) == len(trials) == 9
    assert len(list((tmp_path / "checkpoints").glob("network-*"))) == 1
