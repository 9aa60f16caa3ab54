"""All that is measured and stored of a run once its network is ready."""

import time

from methods.base import Method
from methods.encoders.own import OwnEncoder
from study.ingest.epochs import Montage
from study.record.checkpoints import save_checkpoint
from study.record.folder import StudyFolder
from study.scoring.embedding import Features
from study.scoring.evaluation import Evaluation
from study.scoring.model import describe_model
from study.scoring.samples import embedding_sample, night_sample, packed, spread_sample, stage_sample
from study.scoring.traits import identity_at, measure_traits

GROUPS = ("train", "validation", "test")
LOW_RANK = 2.0


def score_run(method: Method, features: Features, evaluation: Evaluation, study: StudyFolder) -> str:
    """Puts the scores into the evaluation's run, and stores its probe and samples. Returns any remarks on the run."""
    data = evaluation.data
    run, manifest, began = evaluation.run, data.cohort.manifest, time.monotonic()
    stager, features = evaluation.fit(method, features, GROUPS)
    run.validation, run.test = (evaluation.score(stager, features, group) for group in GROUPS[1:])
    if run.tries_other_scaling:
        run.test_other_scaling = evaluation.score_other_scaling(method, features)
    if run.hand_features:
        run.test_with_hand_features = evaluation.score_with_hand_features(method, features, run.hand_features)
    run.labelled_epochs, run.majority = int(evaluation.counts.sum()), int(evaluation.counts.argmax())
    run.labelled_people = len({entry.subject for entry in evaluation.labelled})
    held_out = evaluation.entries(*GROUPS[1:])
    run.embedding = measure_traits(features, evaluation.entries("train"), held_out)
    if (run.params["probe"], run.params["label_unit"]) == ("knn", "epoch"):
        run.embedding |= identity_at(features, held_out, run.params["label_fraction"], run.seed)
    night = max(evaluation.entries("test"), key=lambda entry: entry.epochs)
    sample = embedding_sample(features, held_out) | night_sample(night, evaluation.predict(stager, features, night))
    for name, measure in (("stage-map", stage_sample), ("spread", spread_sample)):
        if name in run.extras:
            sample |= measure(features, held_out)
    study.sample(run).write(packed(sample))
    montage = Montage(manifest.channels, manifest.aliases, manifest.rate_hz, manifest.unit)
    save_checkpoint(study.model(run), describe_model(run, stager, montage, data))
    remarks, run.probe_s = [], run.probe_s + time.monotonic() - began
    if run.budget and run.embedding["effective_rank"] < LOW_RANK:
        remarks.append("the embedding nearly collapsed, to one direction")
    encoder = getattr(method.eval(), "encoder", None)
    if run.budget and isinstance(encoder, OwnEncoder) and not encoder.learns(data.signal):
        remarks.append("no gradient reaches the encoder's weights, so training did not change them")
    if run.steps < run.budget:
        remarks.append(f"stopped early on the pretext task, at step {run.steps}")
    return "; ".join(remarks)
