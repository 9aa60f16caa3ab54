"""Fits a run's probe on the training people, and scores every labelled epoch of the held-out ones."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np
from torch import nn

from methods.base import Method
from methods.signal import N_STAGES
from methods.supervised import FineTuned
from reports.runs import RunSpec, Scores, scales_by_night
from study.common.locations import Location
from study.common.scratch import empty_matrix
from study.plans.data import StudyData
from study.plans.other_cohorts import OtherCohort
from study.scoring.embedding import Features, check_not_degenerate, embed_recordings
from study.scoring.feature_cache import FeatureCache
from study.scoring.model import Stager, build_network
from study.scoring.probes import default_steps, fit_probe, probe_inputs
from study.shards.manifest import RecordingEntry
from study.training.batch_loader import BatchLoader, TrainingRecording
from study.training.loop import Trainer
from study.training.reader import ChannelReader, ShardReader
from study.training.worker_group import WorkerGroup


@lru_cache(maxsize=1)
def _hand_feature_cache(cohort_fingerprint: str, highest_hz: float | None) -> Features:
    """Returns the dict in which this process keeps a cohort's hand-made features from one job to the next."""
    return {}


def confusion_by_person(stager: Stager, features: Features, entries: list[RecordingEntry]) -> Scores | None:
    """Stages these recordings, and returns a confusion matrix for each of their people, or None if there are none."""
    confusions: dict[str, np.ndarray] = {}
    for entry in entries:
        true = entry.stages()
        predicted = stager.probabilities(features[entry.name], entry.epoch_numbers()).argmax(1)
        confusion = confusions.setdefault(entry.subject, np.zeros((N_STAGES, N_STAGES), int))
        np.add.at(confusion, (true[true >= 0], predicted[true >= 0]), 1)
    if not confusions:
        return None
    return Scores(subjects=list(confusions), confusion=[confusion.tolist() for confusion in confusions.values()])


def embed_entries(
    method: Method,
    entries: list[RecordingEntry],
    other: OtherCohort | None,
    data: StudyData,
    reader: ShardReader,
    workers: WorkerGroup,
    on_progress: Callable[[], None],
) -> Features:
    """Returns the features of some recordings on rank zero: of an `other` cohort, or for None of the study's own."""
    if other is None:
        return embed_recordings(method, data.cohort, entries, reader, workers, on_progress)
    every_channel = reader.source if isinstance(reader, ChannelReader) else reader
    return embed_recordings(
        method, other.cohort, entries, ChannelReader(every_channel, other.channels), workers, on_progress
    )


class Evaluator:
    """Fits and scores the probe of one run. A probe is a classifier of sleep stages on the network's embeddings.

    Args:
        spec: The run.
        data: The study's cohorts and splits.
        reader: Reads the shards.
        workers: The workers of the run's job. Only rank zero fits probes.
        on_progress: Is called now and then during long work, to show that it has not hung.
        workspace: If it is given, the features of controls are kept there, and taken from there.
    """

    def __init__(
        self,
        spec: RunSpec,
        data: StudyData,
        reader: ShardReader,
        workers: WorkerGroup,
        on_progress: Callable[[], None] = lambda: None,
        workspace: Location | None = None,
    ) -> None:
        self.workspace = workspace
        self.spec = spec
        self.data = data
        self.reader = reader
        self.worker = workers.single_worker()
        self.on_progress = on_progress
        #: By recording, each epoch's stage, or −1 where the run may not see it.
        self.labels = data.training_labels(spec)
        with_labels = {name for name, stages in self.labels.items() if (stages >= 0).any()}
        self.labelled_recordings = [entry for entry in self.recordings("train") if entry.name in with_labels]
        stages = np.concatenate(list(self.labels.values()))
        #: The number of labelled training epochs in each stage.
        self.label_counts = np.bincount(stages[stages >= 0], minlength=N_STAGES)

    def recordings(self, *groups: str) -> list[RecordingEntry]:
        """Returns the scored recordings of these groups of the run's split, or all if none is, sorted by person."""
        split = self.data.splits[self.spec.fold]
        entries = self.data.cohort.recordings_of([person for group in groups for person in getattr(split, group)])
        if self.data.has_stages:
            entries = [entry for entry in entries if entry.stage_count]
        return sorted(entries, key=lambda entry: entry.subject)

    def labelled_loader(self, method: Method) -> BatchLoader:
        """Returns a loader of the labelled training epochs, for supervised training or fine-tuning."""
        cohort = self.data.cohort
        recordings = [
            TrainingRecording.of(cohort, entry, self.labels[entry.name]) for entry in self.labelled_recordings
        ]
        params = method.params
        return BatchLoader(
            self.reader, recordings, method.sampler(), params.batch_size, self.spec.seed, params.recordings_per_batch
        )

    def _fine_tune(self, method: Method, feature_size: int) -> FineTuned:
        """Returns a copy of the network under a linear head, after training all its weights on the labels."""
        network = build_network(self.spec.network_method, self.spec.params, self.data.signal, self.spec.seed)
        network.load_state_dict(method.state_dict())
        tuned = FineTuned(network, nn.Linear(feature_size, N_STAGES))
        steps = self.spec.params["probe_steps"] or default_steps(int(self.label_counts.sum()))
        loader = self.labelled_loader(tuned)
        Trainer(tuned, loader, self.worker, steps, on_progress=lambda history: self.on_progress()).train()
        return tuned

    def fit(self, method: Method, features: Features, groups: tuple[str, ...]) -> tuple[Stager, Features]:
        """Fits the run's probe to the training labels.

        Returns:
            The network with its probe, and the features that it reads. Fine-tuning changes the network, so it embeds
            the recordings of these `groups` again.

        Raises:
            DegenerateRunError: If the embedding is constant or not finite.
        """
        check_not_degenerate(features, self.labelled_recordings)
        params = self.spec.params
        if params["probe"] == "head":
            return Stager(method, params, {}), features
        if params["probe"] == "finetune":
            tuned = self._fine_tune(method, next(iter(features.values())).shape[1])
            features = self.embed(tuned, self.recordings(*groups))
            check_not_degenerate(features, self.labelled_recordings)
            return Stager(tuned, params, {}), features
        return self.fit_frozen(method, features, params), features

    def fit_frozen(self, method: Method, features: Features, params: dict[str, Any]) -> Stager:
        """Fits the probe that `params` name to the labelled epochs' features, and leaves the network as it is."""
        stages = np.concatenate([self.labels[entry.name] for entry in self.labelled_recordings])
        stages = stages[stages >= 0]
        inputs = np.empty(0)
        filled = 0
        for entry in self.labelled_recordings:
            rows = probe_inputs(params, features[entry.name], entry.epoch_numbers())[self.labels[entry.name] >= 0]
            if not filled:
                inputs = empty_matrix(len(stages), rows.shape[1])
            inputs[filled : filled + len(rows)] = rows
            filled += len(rows)
        return Stager(method, params, fit_probe(params["probe"], inputs, stages, params["probe_steps"], self.spec.seed))

    def score_other_scaling(self, method: Method, features: Features) -> Scores | None:
        """Fits the run's probe again under the other value of `probe_scaling`, and returns its test scores."""
        params = self.spec.params | {"probe_scaling": "none" if scales_by_night(self.spec.params) else "night"}
        return self.score(self.fit_frozen(method, features, params), features, "test")

    def embed_control(
        self, method: Method, name: str, params: dict[str, Any], entries: list[RecordingEntry]
    ) -> Features:
        """Returns the features of a network that is not trained, and computes only those that the workspace lacks."""
        embed = partial(embed_recordings, method, self.data.cohort, reader=self.reader, workers=self.worker)
        epochs = sum(entry.epochs for entry in entries)
        cache = self.workspace and FeatureCache.open(self.workspace, method, name, params, self.worker.device, epochs)
        if not cache:
            return embed(entries, on_progress=self.on_progress)
        features = cache.load(entries)
        missing = [entry for entry in entries if entry.name not in features]
        features |= embed(missing, on_progress=self.on_progress, on_features=cache.store)
        return {entry.name: features[entry.name] for entry in entries}

    def _hand_features(self, params: dict[str, Any], entries: list[RecordingEntry]) -> Features:
        """Returns the hand-made features of at least these recordings, and computes only those that are not cached."""
        cache = _hand_feature_cache(self.data.cohort.fingerprint, params["highest_hz"])
        missing = [entry for entry in entries if entry.name not in cache]
        if missing:
            method = build_network("hand-features", params, self.data.signal).to(self.worker.device)
            cache |= self.embed_control(method, "hand-features", params, missing)
        return cache

    def score_with_hand_features(self, method: Method, features: Features, params: dict[str, Any]) -> Scores | None:
        """Fits a probe to the embedding and the hand-made features side by side, and returns its test scores."""
        entries = self.labelled_recordings + self.recordings("test")
        hand_features = self._hand_features(params, entries)
        width = features[entries[0].name].shape[1] + hand_features[entries[0].name].shape[1]
        unfilled = empty_matrix(sum(entry.epochs for entry in entries), width)
        combined: Features = {}
        for entry in entries:
            combined[entry.name] = unfilled[: entry.epochs]
            combined[entry.name][:] = np.hstack([features[entry.name], hand_features[entry.name]])
            unfilled = unfilled[entry.epochs :]
        return self.score(self.fit_frozen(method, combined, params), combined, "test")

    def embed(self, method: Method, entries: list[RecordingEntry], other: OtherCohort | None = None) -> Features:
        """Returns a network's features of some recordings, computed by this worker alone."""
        return embed_entries(method, entries, other, self.data, self.reader, self.worker, self.on_progress)

    def score(self, stager: Stager, features: Features, group: str) -> Scores | None:
        """Returns a confusion matrix for each person of the `validation` or `test` group, or None if it is empty."""
        return confusion_by_person(stager, features, self.recordings(group))
