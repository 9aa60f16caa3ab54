"""Opens a study's cohorts, splits their people, and says which recordings and labels each run may see."""

import os
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from methods.registry import method_class
from methods.signal import EPOCH_S, SignalSpec
from reports.metadata import WeightsOrigin
from reports.runs import RunSpec
from study.common.channels import mirrored_channels
from study.common.errors import StudyError, join_names
from study.common.locations import Location, digest
from study.common.terminal import print_line
from study.ingest.cohorts.card import card_names, load_card, recognise_card
from study.plans.channels import channel_indices, chosen_channels
from study.plans.config import StudyConfig, demo_seed
from study.plans.splits import GroupShares, Split, check_split, draw_split, make_folds, nested_sample
from study.shards import simulated
from study.shards.manifest import MANIFEST, SHARD_FOLDER, Cohort, RecordingEntry
from study.shards.night import find_copies

#: Ten test people, and few others with labels, as probing costs the demo as much as training does.
DEMO_SHARES = GroupShares(train=0.15, validation=0.1, test=0.25)
#: `pretext_hours` takes stretches of so many epochs, which is 20 minutes.
STRETCH_EPOCHS = 40


def sample_hours(entries: list[RecordingEntry], hours: float, seed: int) -> dict[str, np.ndarray]:
    """Returns, by recording, the rows of so many hours of one person's recordings, or all if they have no more.

    They are stretches of 20 minutes from anywhere in the nights, since a night's first hours have other stages than
    its last. For one seed, each smaller sample lies within each larger one.
    """
    stretches = [
        (entry.name, np.arange(start, min(start + STRETCH_EPOCHS, entry.epochs)))
        for entry in entries
        for start in range(0, entry.epochs, STRETCH_EPOCHS)
    ]
    rng = np.random.default_rng([seed, 7, int(digest(entries[0].subject), 16)])
    wanted = max(1, round(hours * 3600 / EPOCH_S))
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
            Cohort(whole.folder, whole.manifest.with_channels(indices)) for whole in (self.cohort, self.pretext_cohort)
        )
        return replace(self, cohort=cohort, pretext_cohort=pretext_cohort)

    @property
    def simulated(self) -> bool:
        """Whether either cohort is simulated."""
        return self.cohort.manifest.simulated or self.pretext_cohort.manifest.simulated

    @property
    def fingerprint(self) -> str:
        """The hash of each cohort's content, joined by `+`."""
        return "+".join(dict.fromkeys([self.cohort.fingerprint, self.pretext_cohort.fingerprint]))

    def pretext_people(self, fold: int, count: int | None, seed: int) -> list[str]:
        """Returns the people that a run pretrains on: `count` of the fold's pretext group, or all of it for None."""
        return nested_sample(self.splits[fold].pretext, count, seed)

    def hours_by_pretext_person(self) -> dict[str, float]:
        """Returns the hours of recording that each person of any fold's pretext group has."""
        people = sorted({person for split in self.splits for person in split.pretext})
        epochs = dict.fromkeys(people, 0)
        for entry in self.pretext_cohort.recordings_of(people):
            epochs[entry.subject] += entry.epochs
        return {person: count * EPOCH_S / 3600 for person, count in epochs.items()}

    def pretext_rows(self, spec: RunSpec) -> list[tuple[RecordingEntry, np.ndarray]]:
        """Returns each recording that a run pretrains on, with the rows of its epochs that the run may use."""
        people = self.pretext_people(spec.fold, spec.params["pretext_subjects"], spec.seed)
        entries = self.pretext_cohort.recordings_of(people)
        hours = spec.params.get("pretext_hours")
        if hours is None:
            return [(entry, np.arange(entry.epochs)) for entry in entries]
        by_person: dict[str, list[RecordingEntry]] = {}
        for entry in entries:
            by_person.setdefault(entry.subject, []).append(entry)
        rows: dict[str, np.ndarray] = {}
        for of_person in by_person.values():
            rows |= sample_hours(of_person, hours, spec.seed)
        return [(entry, rows[entry.name]) for entry in entries if entry.name in rows]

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


def _open_simulated(seed: int | None, workspace: Location) -> Cohort:
    """Opens the demo's cohort of this seed, or for None the plain simulated one. It is made if it is not there yet."""
    folder = workspace / "_data" / (simulated.NAME if seed is None else f"simulated-demo-{seed}")
    if not (folder / MANIFEST).exists():
        print_line("Making the simulated cohort.")
    return simulated.simulated_cohort(folder) if seed is None else simulated.demo_cohort(folder, seed)


def _prepare_in_workspace(
    source: str, workspace: Location, config: StudyConfig, subjects: int | None, download: bool
) -> Cohort:
    """Turns a folder of recordings, or the cohort that a dataset card describes, into shards in the workspace."""
    from study.ingest.cohorts.discover import list_files
    from study.ingest.cohorts.preparation import download_folder, prepare_cohort

    location = Location.of(source)
    is_card = not location.exists() or source.endswith((".yaml", ".yml"))
    card = load_card(source) if is_card else recognise_card(list_files(Path(location)))
    if is_card and card and card.download and not download and not download_folder(card).exists():
        raise StudyError(
            f"a dry run would have to download {source}. Run `prepare {source}` first, or leave out --data."
        )
    options = config.prepare[card.name].model_dump() if card and card.name in config.prepare else {}
    if not options.get("only"):
        options.pop("only", None)
    out = workspace / "_data" / f"{location.name}-{digest(source, subjects, options, length=6)}"
    return Cohort(out, prepare_cohort(source, out, subjects=subjects, **options))


def open_cohort(source: str, workspace: Location, config: StudyConfig, subjects: int | None, download: bool) -> Cohort:
    """Opens the cohort that `--data` names. Anything but shards is first prepared, in the workspace.

    Args:
        source: Shards, a folder of recordings, a dataset card, `demo` or `simulated`.
        workspace: The folder that holds the studies.
        config: The study's settings, which may say how to prepare recordings.
        subjects: How many people to prepare, or None for all.
        download: Whether a public cohort may be downloaded.

    Raises:
        StudyError: If the source does not exist or cannot be read.
    """
    if source == "simulated" or demo_seed(source) is not None:
        return _open_simulated(demo_seed(source), workspace)
    location = Location.of(source)
    if location.remote or (location / MANIFEST).exists() or any(Path(location, SHARD_FOLDER).glob("*.parquet")):
        if subjects:
            raise StudyError(f"--subjects is for recordings, and {source} is already prepared; use --split.")
        return Cohort.open(location)
    if not location.exists() and source not in card_names():
        raise StudyError(
            f"--data {source} does not exist. Give shards, a folder of recordings, or one of "
            f"demo, simulated, {', '.join(card_names())}."
        )
    return _prepare_in_workspace(source, workspace, config, subjects, download)


def exclude_held_out(cohort: Cohort, other: Cohort, held_out: list[str], people: list[str]) -> list[str]:
    """Returns those `people` of the `other` cohort who share neither a name nor a signal with anyone `held_out`."""
    held_out_entries = cohort.recordings_of(held_out)
    entries = held_out_entries + other.recordings_of(people)
    copies = find_copies(entries)
    same_signal = {entries[copy].subject for copy, original in copies.items() if original < len(held_out_entries)}
    return [name for name in people if name not in same_signal and name not in held_out]


def _cross_validation_splits(config: StudyConfig, cohort: Cohort, split: Split, folds: int | str) -> list[Split]:
    """Returns a split for each fold. They take every scored person, unless the user chose who has labels."""
    labelled = split.test + split.validation + split.train
    if config.split:
        return make_folds(labelled, split.pretext, folds)
    pretext = split.pretext
    if not (config.groups and config.groups.train):
        labelled = [name for name, counts in cohort.subjects.items() if counts.any()]
        pretext = list(cohort.subjects)
    return make_folds(np.random.default_rng(config.seed).permutation(labelled).tolist(), pretext, folds)


def _make_splits(config: StudyConfig, cohort: Cohort, pretext_cohort: Cohort) -> list[Split]:
    """Returns the study's split for each fold. Raises StudyError if the data cannot be split as the settings ask."""
    if config.split:
        check_split(config.split, cohort.subjects, pretext_cohort.subjects)
    default_shares = DEMO_SHARES if config.on_demo_cohort and not config.folds else None
    first = config.split or draw_split(cohort.subjects, config.groups or default_shares, config.seed)
    splits = _cross_validation_splits(config, cohort, first, config.folds) if config.folds else [first]
    if pretext_cohort is not cohort:
        candidates = first.pretext if config.split else list(pretext_cohort.subjects)
        for split in splits:
            split.pretext = exclude_held_out(cohort, pretext_cohort, split.validation + split.test, candidates)
        left_out = [name for name in candidates if name not in splits[0].pretext]
        if left_out:
            print_line(f"Left out of pretraining, as they may be held-out people: {join_names(left_out)}.", "yellow")
    if not splits[0].validation and config.tune:
        raise StudyError("--tune chooses on validation people, and --split has none.")
    if not splits[0].validation and config.plan in ("search", "sensitivity"):
        raise StudyError(f"the {config.plan} plan chooses on validation people, and --split has none; use --plan grid.")
    return splits


def _absolute_source(source: str) -> str:
    """Returns a source of data as an absolute path if it is a path, and else as it is."""
    is_path = source != "simulated" and Path(source).expanduser().exists()
    return str(Location.of(source)) if is_path else source


def data_source(given: str | None) -> str:
    """Returns the source of a study's data: the one given, else `$STUDY_DATA`, else the demo's cohort."""
    return _absolute_source(given or os.environ.get("STUDY_DATA") or "demo:0")


def open_data(config: StudyConfig, workspace: Location, download: bool = True) -> StudyData:
    """Opens a study's cohorts and splits their people.

    It also makes the data's paths in `config` absolute, so that the stored config works from any folder.

    Raises:
        StudyError: If a cohort cannot be opened or split, or the two differ in their channels or rate.
    """
    config.data = data_source(config.data)
    cohort = pretext_cohort = open_cohort(config.data, workspace, config, config.subjects, download)
    if config.pretext_data:
        config.pretext_data = _absolute_source(config.pretext_data)
        pretext_cohort = open_cohort(config.pretext_data, workspace, config, None, download)
        shapes = [(len(manifest.channels), manifest.rate_hz) for manifest in (cohort.manifest, pretext_cohort.manifest)]
        if shapes[0] != shapes[1]:
            data, pretext = (f"{channels} channels at {rate:g} Hz" for channels, rate in shapes)
            raise StudyError(
                f"--data has {data}, and --pretext-data has {pretext}. Prepare them alike, with --channels and --rate."
            )
        if cohort.manifest.kinds != pretext_cohort.manifest.kinds:
            kinds, pretext_kinds = (", ".join(one.manifest.kinds).upper() for one in (cohort, pretext_cohort))
            print_line(f"The channels of --data are {kinds}, and those of --pretext-data {pretext_kinds}.", "yellow")
    return StudyData(cohort, pretext_cohort, _make_splits(config, cohort, pretext_cohort))
