"""Fits a run's probe on the training people, and stages every labelled epoch of others with it."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from methods.base import Method
from methods.signal import N_STAGES
from reports.runs import RunSpec, Scores
from study.evaluation.embedding import Features, check_not_degenerate, embed_recordings
from study.evaluation.nights import StagedRecording
from study.plans.batch_order import TrainingRecording
from study.plans.data import StudyData
from study.plans.other_cohorts import OtherCohort
from study.plans.splits import nested_sample
from study.probes.base import Night, Probe
from study.probes.head import FineTuning, Head
from study.probes.registry import make_probe
from study.shards.manifest import RecordingEntry
from study.training.batch_loader import BatchLoader
from study.training.loop import Trainer
from study.training.network import StateDict, build_network, load_state, seeded
from study.training.reader import ShardReader
from study.training.worker_group import WorkerGroup

GROUPS = ("train", "validation", "test")
HELD_OUT_GROUPS = ("validation", "test")


def stage_recordings(probe: Probe, features: Features, entries: list[RecordingEntry]) -> list[StagedRecording]:
    """Returns each recording with the probabilities that a probe gives its epochs."""
    staged = []
    for entry in entries:
        probe.on_progress()
        staged.append((entry, probe.probabilities(features[entry.name], entry.epoch_numbers())))
    return staged


def confusion_by_person(
    staged: list[StagedRecording], counts: Callable[[RecordingEntry], np.ndarray] | None = None
) -> Scores | None:
    """Returns a confusion matrix for each person of these recordings, or None if there are none.

    If `counts` is given, it says which epochs of a recording count, and people without any are left out.
    """
    confusions: dict[str, np.ndarray] = {}
    for entry, probabilities in staged:
        true = entry.stages()
        rows = (true >= 0) & counts(entry) if counts else true >= 0
        if rows.any() or not counts:
            confusion = confusions.setdefault(entry.subject, np.zeros((N_STAGES, N_STAGES), int))
            np.add.at(confusion, (true[rows], probabilities.argmax(1)[rows]), 1)
    if not confusions:
        return None
    return Scores(subjects=list(confusions), confusion=[confusion.tolist() for confusion in confusions.values()])


class _Nights(Sequence[Night]):
    """The nights that a probe is fitted on. Each is copied and scaled when it is read, so that they take no memory."""

    def __init__(self, probe: Probe, features: Features, evaluator: "Evaluator") -> None:
        self.probe = probe
        self.features = features
        self.entries = evaluator.labelled_recordings
        self.labels = evaluator.labels

    def __len__(self) -> int:
        return len(self.entries)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[one] for one in range(len(self))[index]]
        self.probe.on_progress()
        entry = self.entries[index]
        arrays = self.features[entry.name], entry.epoch_numbers(), self.labels[entry.name]
        device = self.probe.device if self.probe.frozen else None
        features, epoch_numbers, stages = (torch.tensor(array, device=device) for array in arrays)
        return Night(self.probe.scaled(features), epoch_numbers.long(), stages.long())


class Fitted(NamedTuple):
    """A fitted probe, and the features that it reads."""

    probe: Probe
    features: Features
    #: The network that gives those features, if fitting changed it.
    tuned_network: Method | None = None


class Evaluator:
    """Fits and scores the probe of one run.

    Args:
        spec: The run.
        data: The study's cohorts and splits.
        reader: Reads the shards.
        worker: This process's device.
        on_progress: Is called now and then during long work, to show that it has not hung.
        max_people: If it is given, only a sample of so many people of each group is fitted on or scored.
    """

    def __init__(
        self,
        spec: RunSpec,
        data: StudyData,
        reader: ShardReader,
        worker: WorkerGroup,
        on_progress: Callable[[], None] = lambda: None,
        max_people: int | None = None,
    ) -> None:
        self.spec = spec
        self.data = data
        self.reader = reader
        self.worker = worker.single_worker()
        self.on_progress = on_progress
        self.max_people = max_people
        #: By recording, each epoch's stage, or −1 where the run may not see it.
        self.labels = data.training_labels(spec)
        with_labels = {name for name, stages in self.labels.items() if (stages >= 0).any()}
        entries = data.scored_recordings(spec.fold, "train")
        self.labelled_recordings = self._sample([entry for entry in entries if entry.name in with_labels])
        #: The number of labelled training epochs in each stage.
        self.label_counts = np.zeros(N_STAGES, int)
        for stages in (self.labels[entry.name] for entry in self.labelled_recordings):
            self.label_counts += np.bincount(stages[stages >= 0], minlength=N_STAGES)

    def _sample(self, entries: list[RecordingEntry]) -> list[RecordingEntry]:
        """Returns the recordings of at most `max_people` of these people. Runs of one seed get the same."""
        people = set(nested_sample(sorted({entry.subject for entry in entries}), self.max_people, self.spec.seed))
        return [entry for entry in entries if entry.subject in people]

    def recordings(self, *groups: str) -> list[RecordingEntry]:
        """Returns the recordings of these groups of the run's split that are embedded and scored."""
        return self._sample(self.data.scored_recordings(self.spec.fold, *groups))

    def labelled_loader(self, method: Method) -> BatchLoader:
        """Returns a loader of the labelled training epochs, for supervised training or fine-tuning."""
        cohort = self.data.cohort
        recordings = [
            TrainingRecording.of(cohort, entry, self.labels[entry.name]) for entry in self.labelled_recordings
        ]
        return BatchLoader.of(method, self.reader, recordings, self.spec.seed, self.data.is_read_in_parts)

    def embed(self, network: Method, entries: list[RecordingEntry], other: OtherCohort | None = None) -> Features:
        """Returns a network's features of some recordings: of an `other` cohort, or for None of the study's own."""
        reader = self.reader.of_cohort(other)
        return embed_recordings(network, (other or self.data).cohort, entries, reader, self.worker, self.on_progress)

    def fit_frozen(self, features: Features, params: dict[str, Any]) -> Probe:
        """Fits the probe that `params` name to the labelled nights' features."""
        with seeded(self.spec.seed):
            probe = make_probe(params, next(iter(features.values())).shape[1], self.worker.device)
            self._fit_to_nights(probe, features)
        return probe

    def _fit_to_nights(self, probe: Probe, features: Features) -> None:
        """Fits a probe to the labelled nights' features."""
        probe.on_progress = self.on_progress
        probe.people = [entry.subject for entry in self.labelled_recordings]
        probe.fit(_Nights(probe, features, self))

    def fit(self, features: Features, weights: StateDict, entries: list[RecordingEntry]) -> Fitted:
        """Fits the run's probe to the training labels.

        Args:
            features: The network's features of the labelled recordings, and of `entries`.
            weights: The network's weights, for a probe that is not frozen.
            entries: The recordings to embed again, if fitting changes the network.

        Raises:
            DegenerateRunError: If the embedding is constant or not finite.
        """
        spec = self.spec
        check_not_degenerate(features, self.labelled_recordings)
        if spec.probe.frozen:
            return Fitted(self.fit_frozen(features, spec.params), features)
        probe = make_probe(spec.params, next(iter(features.values())).shape[1], self.worker.device)
        assert isinstance(probe, Head)
        network = build_network(spec.network_method, spec.network_params, self.data.signal, spec.seed)
        load_state(network, weights)
        network = probe.attach(network)
        self._fit_to_nights(probe, features)
        network.to(probe.device).eval()
        if not isinstance(probe, FineTuning):
            return Fitted(probe, features)
        steps = probe.steps(int(self.label_counts.sum()))
        loader = self.labelled_loader(network)
        Trainer(network, loader, self.worker, steps, on_progress=lambda history: self.on_progress()).train()
        features = self.embed(network, entries)
        check_not_degenerate(features, self.labelled_recordings)
        return Fitted(probe, features, network)

    def score(self, probe: Probe, features: Features, *groups: str) -> dict[str, Any]:
        """Returns a confusion matrix for each person, by group of the split. An empty group is left out."""
        scored = {
            group: confusion_by_person(stage_recordings(probe, features, self.recordings(group))) for group in groups
        }
        return {group: scores for group, scores in scored.items() if scores}
