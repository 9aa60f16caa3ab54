"""Holds a study's data, and says which recordings and labels each run may see."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from methods.params import ALL_COHORTS
from methods.registry import method_class
from methods.signal import EPOCH_S, SignalSpec
from reports.metadata import WeightsOrigin
from reports.runs import RunSpec
from study.common.channels import mirrored_channels
from study.common.errors import StudyError
from study.common.locations import digest
from study.plans.batch_order import TrainingRecording
from study.plans.channels import channel_indices, chosen_channels
from study.plans.other_cohorts import OtherCohort
from study.plans.pooled_cohort import PooledCohort, cohort_of, nested_sample_across
from study.plans.splits import Split, nested_sample
from study.plans.targets import Target
from study.shards.manifest import Cohort, RecordingEntry

#: `pretext_hours` takes stretches of so many epochs, which is 20 minutes.
STRETCH_EPOCHS = 40


def sample_hours(entries: list[RecordingEntry], hours: float, seed: int) -> dict[str, np.ndarray]:
    """Returns, by recording, the rows of so many hours of one person's recordings, or all if they have no more.

    They are stretches of 20 minutes from anywhere in the nights, since a night's first hours have other stages than
    its last. For one seed, each smaller sample lies within each larger one.
    """
    wanted = max(1, round(hours * 3600 / EPOCH_S))
    if wanted >= sum(entry.epochs for entry in entries):
        return {entry.name: np.arange(entry.epochs) for entry in entries}
    stretches = [
        (entry.name, np.arange(start, min(start + STRETCH_EPOCHS, entry.epochs)))
        for entry in entries
        for start in range(0, entry.epochs, STRETCH_EPOCHS)
    ]
    rng = np.random.default_rng([seed, 7, int(digest(entries[0].subject), 16)])
    chosen: dict[str, list[np.ndarray]] = {}
    for index in rng.permutation(len(stretches)):
        name, rows = stretches[index]
        chosen.setdefault(name, []).append(rows[:wanted])
        wanted -= len(rows)
        if wanted <= 0:
            break
    return {name: np.sort(np.concatenate(parts)) for name, parts in chosen.items()}


def labelled_count(fraction: float, available: int) -> int:
    """Returns how many of the available people or epochs keep their labels under this fraction: at least one."""
    return max(1, round(fraction * available))


@dataclass(frozen=True)
class InitialWeights:
    """A state dict that an encoder starts from. It is sent to the workers, as a user's file is on no other node."""

    state_dict: dict[str, Any]
    origin: WeightsOrigin


@dataclass(frozen=True)
class StudyData:
    """The data of a study: its labelled cohort, the cohort that it pretrains on, and a split for each fold."""

    cohort: Cohort
    pretext_cohort: Cohort
    splits: list[Split]
    #: By the value of the parameter `init`.
    initial_weights: dict[str, InitialWeights] = field(default_factory=dict)
    #: If not, every channel is treated as EEG, as it was when the study began.
    knows_kinds: bool = True
    #: If not, training takes whole recordings at a time, as it did when the study began.
    is_read_in_parts: bool = True
    #: If not, the cohort has too few hypnograms, and only its targets are scored.
    has_stages: bool = True
    targets: list[Target] = field(default_factory=list)
    #: Whether targets are scored on the test group alone, and not by cross-validation over everyone.
    targets_on_test_group: bool = False
    #: Whether the validation people's stages choose a method or a setting. They then test no target.
    validation_chooses: bool = False
    other_cohorts: list[OtherCohort] = field(default_factory=list)
    #: Warnings for the reader about the targets and the other cohorts.
    notes: list[str] = field(default_factory=list)

    def target_of(self, metric: str) -> Target | None:
        """Returns the target that a metric scores, or None if it scores sleep stages."""
        return next((target for target in self.targets if target.metric == metric), None)

    @property
    def source_cohorts(self) -> list[Cohort]:
        """The cohort of `--data`, and each of `--pretext-data`."""
        pretext = self.pretext_cohort
        return [self.cohort, *(pretext.parts.values() if isinstance(pretext, PooledCohort) else [pretext])]

    @cached_property
    def signal(self) -> SignalSpec:
        """The channels and the sampling rate. Left and right are those of the cohort that is pretrained on."""
        manifest = self.cohort.manifest
        signal = SignalSpec(len(manifest.channels), manifest.rate_hz, tuple(manifest.channels))
        if not self.knows_kinds:
            return signal
        mirrored = mirrored_channels(self.pretext_cohort.manifest.channels, self.pretext_cohort.manifest.kinds)
        return replace(signal, kinds=tuple(manifest.kinds), mirrored=tuple(mirrored))

    def channels_of(self, spec: RunSpec) -> list[int]:
        """Returns the positions in the shards of the channels that a run reads."""
        return channel_indices(self.signal, chosen_channels(method_class(spec.network_method).Params, spec.params))

    def as_seen_by(self, spec: RunSpec) -> "StudyData":
        """Returns the data as if its shards held only the channels that a run reads."""
        indices = self.channels_of(spec)
        if len(indices) == self.signal.channels:
            return self
        cohort, pretext_cohort = (
            replace(whole, manifest=whole.manifest.with_channels(indices))
            for whole in (self.cohort, self.pretext_cohort)
        )
        others = [replace(one, channels=[one.channels[index] for index in indices]) for one in self.other_cohorts]
        return replace(self, cohort=cohort, pretext_cohort=pretext_cohort, other_cohorts=others)

    @property
    def simulated(self) -> bool:
        """Whether any of its cohorts is simulated."""
        cohorts = [*self.source_cohorts, *(other.cohort for other in self.other_cohorts)]
        return any(cohort.manifest.simulated for cohort in cohorts)

    @property
    def trains_on_simulated(self) -> bool:
        """Whether a cohort that is trained on is simulated. Methods then have smaller defaults."""
        return any(cohort.manifest.simulated for cohort in self.source_cohorts)

    @property
    def fingerprint(self) -> str:
        """The hash of the content of each cohort that is trained on, joined by `+`."""
        return "+".join(dict.fromkeys(cohort.fingerprint for cohort in self.source_cohorts))

    @cached_property
    def outcomes_fingerprint(self) -> str:
        """A hash of the targets and the other cohorts, and of how they are scored. It is empty if there are none."""
        if not (self.targets or self.other_cohorts):
            return ""
        others = [
            (
                one.name,
                one.cohort.fingerprint,
                one.people,
                {name: there.identity for name, there in one.targets.items()},
            )
            for one in self.other_cohorts
        ]
        return digest([target.identity for target in self.targets], self.targets_on_test_group, others)

    def scoring_fingerprint(self, metric: str) -> str:
        """Returns a hash of the data that a validation score under this metric depends on."""
        target = self.target_of(metric)
        return digest(self.fingerprint, target.values) if target else self.fingerprint

    def scored_recordings(self, fold: int, *groups: str) -> list[RecordingEntry]:
        """Returns the scored recordings of these groups of a fold's split, or all if none is, sorted by person."""
        entries = self.cohort.recordings_of(
            [person for group in groups for person in getattr(self.splits[fold], group)]
        )
        if self.has_stages:
            entries = [entry for entry in entries if entry.stage_count]
        return sorted(entries, key=lambda entry: entry.subject)

    def recordings_to_embed(self, folds: Iterable[int]) -> list[RecordingEntry]:
        """Returns the cohort's recordings that runs of these folds are evaluated on, for stages or for targets."""
        entries = [entry for fold in folds for entry in self.scored_recordings(fold, "train", "validation", "test")]
        entries += self.cohort.recordings_of([person for target in self.targets for person in target.values])
        return list({entry.name: entry for entry in entries}.values())

    def outside_test(self, target: Target, fold: int) -> list[str]:
        """Returns the people who have a value of a target, and are not in a fold's test group."""
        test = set(self.splits[fold].test)
        return [person for person in target.values if person not in test]

    def tested_on(self, target: Target, fold: int) -> list[str]:
        """Returns the people who test a target: the fold's test group, or else all who help to choose nothing."""
        split = self.splits[fold]
        if self.targets_on_test_group:
            return sorted(target.values.keys() & set(split.test))
        choosers = set(split.validation if self.validation_chooses else ())
        return [person for person in target.values if person not in choosers]

    def pretext_pool(self, fold: int, cohorts: str = ALL_COHORTS) -> list[str]:
        """Returns the fold's pretext people who are of these cohorts. Raises StudyError for one that is unknown."""
        people = self.splits[fold].pretext
        if cohorts == ALL_COHORTS:
            return people
        if not isinstance(self.pretext_cohort, PooledCohort):
            raise StudyError(f"pretext_cohorts={cohorts} chooses among several --pretext-data; give two or more.")
        known = self.pretext_cohort.parts
        if not set(cohorts.split("+")) <= known.keys():
            raise StudyError(f"pretext_cohorts={cohorts}: give `all`, or any of {', '.join(known)}, joined by +.")
        return [person for person in people if cohort_of(person) in cohorts.split("+")]

    def pretext_people(self, fold: int, count: int | None, seed: int, cohorts: str = ALL_COHORTS) -> list[str]:
        """Returns the people that a run pretrains on: `count` of those cohorts' pretext group, or all for None."""
        sample = nested_sample_across if isinstance(self.pretext_cohort, PooledCohort) else nested_sample
        return sample(self.pretext_pool(fold, cohorts), count, seed)

    def hours_by_pretext_person(self) -> dict[str, float]:
        """Returns the hours of recording that each person of any fold's pretext group has."""
        people = sorted({person for split in self.splits for person in split.pretext})
        epochs = dict.fromkeys(people, 0)
        for entry in self.pretext_cohort.recordings_of(people):
            epochs[entry.subject] += entry.epochs
        return {person: count * EPOCH_S / 3600 for person, count in epochs.items()}

    def pretext_entries(self, spec: RunSpec) -> list[RecordingEntry]:
        """Returns the recordings of the people whom a run pretrains on."""
        cohorts = spec.params.get("pretext_cohorts", ALL_COHORTS)
        people = self.pretext_people(spec.fold, spec.params["pretext_subjects"], spec.seed, cohorts)
        return self.pretext_cohort.recordings_of(people)

    def pretext_rows(self, spec: RunSpec) -> Iterator[tuple[RecordingEntry, np.ndarray]]:
        """Yields each recording that a run pretrains on, with the rows of its epochs that the run may use."""
        cohort = self.pretext_cohort
        hours = spec.params.get("pretext_hours")
        by_person: dict[str, dict[str, np.ndarray]] = {}
        cleaned_channels = self.cleaned_channels(spec)
        for entry in self.pretext_entries(spec):
            rows = np.arange(entry.epochs)
            if hours is not None:
                if entry.subject not in by_person:
                    by_person[entry.subject] = sample_hours(cohort.recordings_of([entry.subject]), hours, spec.seed)
                rows = by_person[entry.subject].get(entry.name, rows[:0])
            if cleaned_channels:
                rows = rows[~entry.is_doubtful(cleaned_channels)[rows]]
            if len(rows):
                yield entry, rows

    def cleaned_channels(self, spec: RunSpec) -> list[str]:
        """Returns the channels of the pretext cohort whose doubtful epochs a run leaves out of its pretraining."""
        if spec.params.get("pretext_epochs") != "clean":
            return []
        return [self.pretext_cohort.manifest.channels[index] for index in self.channels_of(spec)]

    def pretext_recordings(self, spec: RunSpec) -> list[TrainingRecording]:
        """Returns what a run pretrains on, with labels only if its method reads them."""
        reads_labels = method_class(spec.network_method).reads_labels
        return [
            TrainingRecording.of(self.pretext_cohort, entry, entry.stages() if reads_labels else None, rows)
            for entry, rows in self.pretext_rows(spec)
        ]

    def training_labels(self, spec: RunSpec) -> dict[str, np.ndarray]:
        """Returns the stage of each epoch that a run may learn from, by recording. Withheld labels are −1."""
        people = self.splits[spec.fold].train
        fraction = spec.params["label_fraction"]
        by_subject = spec.params["label_unit"] == "subject"
        if by_subject:
            people = nested_sample(people, labelled_count(fraction, len(people)), spec.seed)
        entries = self.cohort.recordings_of(people)
        stages = np.concatenate([entry.stages() for entry in entries])
        if not by_subject:
            shuffled = np.random.default_rng([spec.seed, 2]).permutation(np.flatnonzero(stages >= 0))
            stages[shuffled[labelled_count(fraction, len(shuffled)) :]] = -1
        by_recording = np.split(stages, np.cumsum([entry.epochs for entry in entries])[:-1])
        return {entry.name: labels for entry, labels in zip(entries, by_recording, strict=True)}
