"""The third stage: fits a run's probes to its stored features, scores them, and stores its model."""

import time
from collections.abc import Callable

import numpy as np

from reports.runs import CLEAN_EPOCHS, DOUBTFUL_EPOCHS, OTHER_SCALING, STAGING, WITH_HAND_FEATURES, Outcomes, Run
from study.common.errors import StudyError
from study.common.locations import Location
from study.evaluation.diagnostics import measure_diagnostics, subject_identification_with_few_epochs
from study.evaluation.embedding import Features, check_finite, check_not_degenerate, collect
from study.evaluation.feature_store import FeatureStore, MissingFeaturesError
from study.evaluation.figure_samples import embedding_sample, night_sample, spread_sample, stage_sample, to_npz
from study.evaluation.model import model_content, restore_stager
from study.evaluation.nights import StagedRecording, summarise_nights
from study.evaluation.staging import GROUPS, HELD_OUT_GROUPS, Evaluator, Fitted, confusion_by_person, stage_recordings
from study.evaluation.targets import score_targets
from study.probes.base import Probe
from study.probes.knn import NearestNeighbours
from study.record.checkpoints import load_checkpoint, save_checkpoint
from study.record.folder import StudyFolder
from study.stages.context import StudyContext
from study.stages.embed import store_features
from study.training.network import build_network
from study.training.worker_group import CPU, WorkerGroup


def _diagnostics(probe: Probe | None, features: Features, evaluator: Evaluator) -> dict[str, float]:
    """Returns an embedding's effective rank, and what it reveals about the held-out people besides their stages."""
    params = evaluator.spec.params
    held_out = evaluator.recordings(*HELD_OUT_GROUPS)
    diagnostics = measure_diagnostics(features, evaluator.recordings("train"), held_out)
    if isinstance(probe, NearestNeighbours) and params["label_unit"] == "epoch":
        diagnostics |= subject_identification_with_few_epochs(
            features, held_out, params["label_fraction"], evaluator.spec.seed
        )
    return diagnostics


def _save_figure_sample(probe: Probe | None, features: Features, evaluator: Evaluator, study: StudyFolder) -> None:
    """Stores what the report draws of a run: a sample of its embeddings, and the longest test night's stages."""
    spec = evaluator.spec
    held_out = evaluator.recordings(*HELD_OUT_GROUPS)
    if evaluator.data.targets:  # age may be one, and no page shows a target person by person
        held_out = [entry.model_copy(update={"age": None}) for entry in held_out]
    sample = embedding_sample(features, held_out)
    if probe:
        night = max(evaluator.recordings("test"), key=lambda entry: entry.epochs)
        sample |= night_sample(night, probe.probabilities(features[night.name], night.epoch_numbers()).argmax(1))
    if "stage-map" in spec.extra_figures and probe:
        sample |= stage_sample(features, held_out)
    if "spread" in spec.extra_figures:
        sample |= spread_sample(features, held_out)
    study.sample_file(spec).write(to_npz(sample))


def _with_hand_features(features: Features, evaluator: Evaluator, context: StudyContext) -> Features:
    """Returns the labelled and the test recordings' features, with the hand-made ones beside them."""
    spec = evaluator.spec
    control = spec.replace(network_method="hand-features", params=spec.hand_feature_params, role="control", budget=0)
    network = build_network(control.network_method, control.params, context.data.signal)
    entries = evaluator.labelled_recordings + evaluator.recordings("test")
    store, _ = store_features(network, control, [(None, entries)], context, CPU, evaluator.on_progress)
    hand_features = store.load(entries)
    return collect(entries, (np.hstack([features[entry.name], hand_features[entry.name]]) for entry in entries))


def _by_signal_quality(test: list[StagedRecording], channels: list[str]) -> Outcomes:
    """Returns the scores of the clean and of the doubtful test epochs, or nothing if none is doubtful."""
    doubtful = confusion_by_person(test, lambda entry: entry.is_doubtful(channels))
    if not doubtful:
        return {}
    clean = confusion_by_person(test, lambda entry: ~entry.is_doubtful(channels))
    return {task: {"test": scores} for task, scores in ((CLEAN_EPOCHS, clean), (DOUBTFUL_EPOCHS, doubtful)) if scores}


def _staging_outcomes(
    fitted: Fitted, test: list[StagedRecording], store: FeatureStore, evaluator: Evaluator, context: StudyContext
) -> Outcomes:
    """Returns how a run's probe stages each group and other cohort, and how its further probes stage the test group."""
    spec = evaluator.spec
    outcomes = {STAGING: evaluator.score(fitted.probe, fitted.features, "validation")}
    outcomes[STAGING]["test"] = confusion_by_person(test)
    outcomes |= _by_signal_quality(test, context.data.cohort.manifest.channels)
    for other in context.data.other_cohorts:
        entries = [entry for entry in other.recordings(with_stages=True) if entry.stage_count]
        tuned = fitted.tuned_network
        features = evaluator.embed(tuned, entries, other) if tuned else store.of(other).load(entries)
        check_finite(features)
        scores = confusion_by_person(stage_recordings(fitted.probe, features, entries))
        if scores:
            outcomes[STAGING][other.name] = scores
    if spec.tries_other_scaling:
        params = spec.params | {"probe_scaling": "none" if spec.scales_by_night else "night"}
        outcomes[OTHER_SCALING] = evaluator.score(
            evaluator.fit_frozen(fitted.features, params), fitted.features, "test"
        )
    if spec.hand_feature_params:
        combined = _with_hand_features(fitted.features, evaluator, context)
        probe = evaluator.fit_frozen(combined, spec.hand_feature_params)
        outcomes[WITH_HAND_FEATURES] = evaluator.score(probe, combined, "test")
    return outcomes


def _with_remarks(run: Run, model: dict[str, object]) -> Run:
    """Returns a finished run with its message: what its training remarked, and what its evaluation has shown since."""
    remarks = ["the embedding nearly collapsed, to one direction" if run.nearly_collapsed else "", run.message]
    if ":" in run.params["probe"] and run.staging("test"):
        try:
            restore_stager(model)
        except StudyError as error:
            run = run.replace(can_be_restored=False)
            remarks.append(f"its scores hold, but `predict` cannot use it: {error}")
    return run.replace(message="; ".join(filter(None, remarks)))


def evaluate(run: Run, context: StudyContext, worker: WorkerGroup, on_progress: Callable[[], None]) -> Run:
    """Returns a run with all its outcomes, and stores its model and a sample of its embeddings.

    Raises:
        DegenerateRunError: If the embedding is constant or not finite.
        MissingFeaturesError: If what the stage before stored is gone.
    """
    started_at = time.monotonic()
    data = context.data
    study = context.study
    if not study.weights_file(run).exists():
        raise MissingFeaturesError(f"{study.weights_file(run)} is gone")
    weights = load_checkpoint(study.weights_file(run))["method"]
    evaluator = Evaluator(run, data, context.reader, worker, on_progress)
    store = FeatureStore(Location.of(run.features))
    features = store.load(evaluator.recordings(*GROUPS))
    probe = None
    outcomes: Outcomes = {}
    if data.has_stages:
        fitted = evaluator.fit(features, weights, evaluator.recordings(*GROUPS))
        test = stage_recordings(fitted.probe, fitted.features, evaluator.recordings("test"))
        outcomes = _staging_outcomes(fitted, test, store, evaluator, context)
        probe, features, tuned_network = fitted
        weights = tuned_network.state_dict() if tuned_network else weights
        run = run.replace(
            nights=summarise_nights(test),
            labelled_epochs=int(evaluator.label_counts.sum()),
            labelled_people=len({entry.subject for entry in evaluator.labelled_recordings}),
            majority_stage=int(evaluator.label_counts.argmax()),
        )
    else:
        check_not_degenerate(features, evaluator.recordings("train"))
    outcomes |= score_targets(data, store, run.fold)
    run = run.replace(status="finished", outcomes=outcomes, diagnostics=_diagnostics(probe, features, evaluator))
    _save_figure_sample(probe, features, evaluator, study)
    model = model_content(run, data, weights, probe, next(iter(features.values())))
    save_checkpoint(study.model_file(run), model)
    run = _with_remarks(run, model | {"method": weights})
    return run.replace(probe_s=run.probe_s + time.monotonic() - started_at)
