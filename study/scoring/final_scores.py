"""Measures and stores all that a run yields once its network is ready."""

import time

from methods.base import Method
from methods.encoders.own import OwnEncoder
from reports.runs import RunResult
from study.ingest.epochs import Montage
from study.record.checkpoints import save_checkpoint
from study.record.folder import StudyFolder
from study.scoring.embedding import Features, check_not_degenerate
from study.scoring.embedding_diagnostics import measure_diagnostics, subject_identification_with_few_epochs
from study.scoring.evaluation import Evaluator
from study.scoring.figure_samples import embedding_sample, night_sample, spread_sample, stage_sample, to_npz
from study.scoring.model import Stager, model_content
from study.scoring.transfer import TransferFeatures, score_targets, stage_other_cohorts

GROUPS = ("train", "validation", "test")
HELD_OUT_GROUPS = ("validation", "test")
#: Below this effective rank, an embedding is said to have nearly collapsed.
LOW_RANK = 2.0


def _diagnostics(features: Features, evaluator: Evaluator) -> dict[str, float]:
    """Returns an embedding's effective rank, and what it reveals about the held-out people besides their stages."""
    params = evaluator.spec.params
    held_out = evaluator.recordings(*HELD_OUT_GROUPS)
    diagnostics = measure_diagnostics(features, evaluator.recordings("train"), held_out)
    if params["probe"] == "knn" and params["label_unit"] == "epoch":
        diagnostics |= subject_identification_with_few_epochs(
            features, held_out, params["label_fraction"], evaluator.spec.seed
        )
    return diagnostics


def _save_figure_sample(stager: Stager, features: Features, evaluator: Evaluator, study: StudyFolder) -> None:
    """Stores what the report draws of a run: a sample of its embeddings, and the longest test night's stages."""
    spec = evaluator.spec
    held_out = evaluator.recordings(*HELD_OUT_GROUPS)
    if evaluator.data.targets:  # age may be one, and no page shows a target person by person
        held_out = [entry.model_copy(update={"age": None}) for entry in held_out]
    sample = embedding_sample(features, held_out)
    if evaluator.data.has_stages:
        night = max(evaluator.recordings("test"), key=lambda entry: entry.epochs)
        sample |= night_sample(night, stager.probabilities(features[night.name], night.epoch_numbers()).argmax(1))
    if "stage-map" in spec.extra_figures and evaluator.data.has_stages:
        sample |= stage_sample(features, held_out)
    if "spread" in spec.extra_figures:
        sample |= spread_sample(features, held_out)
    study.sample_file(spec).write(to_npz(sample))


def _training_remarks(method: Method, evaluator: Evaluator, result: RunResult) -> str:
    """Returns what a reader should know about a finished run's training, such as an early stop, or nothing."""
    budget = evaluator.spec.budget
    remarks = []
    if budget and result.diagnostics["effective_rank"] < LOW_RANK:
        remarks.append("the embedding nearly collapsed, to one direction")
    encoder = getattr(method.eval(), "encoder", None)
    if budget and isinstance(encoder, OwnEncoder) and not encoder.learns(evaluator.data.signal):
        remarks.append("no gradient reaches the encoder's weights, so training did not change them")
    if result.steps < budget:
        remarks.append(f"stopped early on the pretext task, at step {result.steps}")
    return "; ".join(remarks)


def _score_staging(
    method: Method, features: Features, transfer: TransferFeatures, evaluator: Evaluator, result: RunResult
) -> tuple[Stager, Features, RunResult]:
    """Fits a run's probe, and returns it with the features that it reads and the result with its scores."""
    spec = evaluator.spec
    stager, features = evaluator.fit(method, features, GROUPS)
    result = result.replace(
        validation=evaluator.score(stager, features, "validation"),
        test=evaluator.score(stager, features, "test"),
        other_cohorts=stage_other_cohorts(stager, transfer, evaluator),
        labelled_epochs=int(evaluator.label_counts.sum()),
        labelled_people=len({entry.subject for entry in evaluator.labelled_recordings}),
        majority_stage=int(evaluator.label_counts.argmax()),
    )
    if spec.tries_other_scaling:
        result = result.replace(test_other_scaling=evaluator.score_other_scaling(method, features))
    if spec.hand_feature_params:
        scores = evaluator.score_with_hand_features(method, features, spec.hand_feature_params)
        result = result.replace(test_with_hand_features=scores)
    return stager, features, result


def finish_run(
    method: Method,
    features: Features,
    transfer: TransferFeatures,
    evaluator: Evaluator,
    study: StudyFolder,
    result: RunResult,
) -> RunResult:
    """Fits and scores a run's probes, and stores its model and a sample of its embeddings in the study's folder.

    Args:
        method: The run's network, after any training.
        features: Its embeddings of the train, validation and test recordings.
        transfer: Its embeddings for the targets and of the other cohorts.
        evaluator: The run's evaluator.
        study: The study's folder.
        result: The run's result so far.

    Returns:
        The finished result.

    Raises:
        DegenerateRunError: If the embedding is constant or not finite.
    """
    started_at = time.monotonic()
    spec = evaluator.spec
    if evaluator.data.has_stages:
        stager, features, result = _score_staging(method, features, transfer, evaluator, result)
    else:
        check_not_degenerate(features, evaluator.recordings("train"))
        stager = Stager(method, spec.params, {})
    result = result.replace(status="finished", targets=score_targets(evaluator.data, transfer, spec.fold))
    result = result.replace(diagnostics=_diagnostics(features, evaluator))
    _save_figure_sample(stager, features, evaluator, study)
    manifest = evaluator.data.cohort.manifest
    montage = Montage(manifest.channels, manifest.aliases, manifest.rate_hz, manifest.unit)
    save_checkpoint(study.model_file(spec), model_content(spec, stager, montage, evaluator.data))
    result = result.replace(probe_s=result.probe_s + time.monotonic() - started_at)
    return result.replace(message=_training_remarks(method, evaluator, result))
