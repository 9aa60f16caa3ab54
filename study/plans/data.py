"""A study's cohorts and splits, and which recordings each run may see."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from methods.signal import SignalSpec
from reports.runs import Origin, Run
from study.common.errors import StudyError, some
from study.common.locations import Location, digest
from study.common.terminal import say
from study.ingest.cohorts.card import card_names, load_card, recognise
from study.plans.config import StudyConfig, demo_seed
from study.plans.splits import Groups, Split, check_split, cut_folds, draw_split, nested_sample
from study.shards import simulated
from study.shards.manifest import MANIFEST, SHARD_FOLDER, Cohort, RecordingEntry
from study.shards.night import find_copies

#: Ten test people, and few others with labels, as probing costs the demo as much as training does.
DEMO_GROUPS = Groups(train=0.15, validation=0.1, test=0.25)


def labelled_count(fraction: float, available: int) -> int:
    return max(1, round(fraction * available))


@dataclass(frozen=True)
class Start:
    """An encoder's first weights. They travel with the study's data, as a file of the user's is on no other node."""

    weights: dict[str, Any]
    origin: Origin


@dataclass(frozen=True)
class StudyData:
    cohort: Cohort
    pretext_cohort: Cohort
    splits: list[Split]
    #: By the value of `init`.
    starts: dict[str, Start] = field(default_factory=dict)

    @property
    def signal(self) -> SignalSpec:
        return SignalSpec(len(self.cohort.manifest.channels), self.cohort.manifest.rate_hz)

    @property
    def simulated(self) -> bool:
        return self.cohort.manifest.simulated or self.pretext_cohort.manifest.simulated

    @property
    def fingerprint(self) -> str:
        return "+".join(dict.fromkeys([self.cohort.fingerprint, self.pretext_cohort.fingerprint]))

    @property
    def manifests(self) -> list[Location]:
        return [self.cohort.folder / MANIFEST, self.pretext_cohort.folder / MANIFEST]

    def pretext_people(self, fold: int, count: int | None, seed: int) -> list[str]:
        return nested_sample(self.splits[fold].pretext, count, seed)

    def labels(self, run: Run) -> dict[str, np.ndarray]:
        """By training recording, the stages that a run may learn from; −1 where they are withheld."""
        people, fraction = self.splits[run.fold].train, run.params["label_fraction"]
        by_subject = run.params["label_unit"] == "subject"
        if by_subject:
            people = nested_sample(people, labelled_count(fraction, len(people)), run.seed)
        entries = self.cohort.recordings_of(people)
        stages = np.concatenate([entry.timeline()[1] for entry in entries])
        if not by_subject:
            order = np.random.default_rng([run.seed, 2]).permutation(np.flatnonzero(stages >= 0))
            stages[order[labelled_count(fraction, len(order)) :]] = -1
        parts = np.split(stages, np.cumsum([entry.epochs for entry in entries])[:-1])
        return {entry.name: part for entry, part in zip(entries, parts, strict=True)}


def open_cohort(source: str, workspace: Location, config: StudyConfig, subjects: int | None, download: bool) -> Cohort:
    """Prepared shards as they are. Recordings, a card's cohort and the simulated one are prepared first."""
    if source == "simulated" or (seed := demo_seed(source)) is not None:
        folder = workspace / "_data" / (simulated.NAME if source == "simulated" else f"simulated-demo-{seed}")
        if not (folder / MANIFEST).exists():
            say("Making the simulated cohort.")
        return simulated.simulated_cohort(folder) if source == "simulated" else simulated.demo_cohort(folder, seed or 0)
    place = Location.of(source)
    if place.remote or (place / MANIFEST).exists() or any(Path(place, SHARD_FOLDER).glob("*.parquet")):
        if subjects:
            raise StudyError(f"--subjects is for recordings, and {source} is already prepared; use --split.")
        return Cohort.open(place)
    if not place.exists() and source not in card_names():
        raise StudyError(
            f"--data {source} does not exist. Give shards, a folder of recordings, or one of "
            f"demo, simulated, {', '.join(card_names())}."
        )
    from study.ingest.cohorts.discover import list_files
    from study.ingest.cohorts.preparation import download_folder, prepare_cohort

    named = not place.exists() or source.endswith((".yaml", ".yml"))
    card = load_card(source) if named else recognise(list_files(Path(place)))
    if named and card and card.download and not download and not download_folder(card).exists():
        raise StudyError(
            f"a dry run would have to download {source}. Run `prepare {source}` first, or leave out --data."
        )
    options = config.prepare[card.name].model_dump() if card and card.name in config.prepare else {}
    options = {key: value for key, value in options.items() if key != "only" or value}
    out = workspace / "_data" / f"{place.name}-{digest(source, subjects, options, length=6)}"
    return Cohort(out, prepare_cohort(source, out, subjects=subjects, **options))


def strangers(cohort: Cohort, other: Cohort, held_out: list[str], people: list[str]) -> list[str]:
    """Those of `people`, in the other cohort, who share neither a name nor a signal with a held-out person."""
    own: list[RecordingEntry] = cohort.recordings_of(held_out)
    entries = own + other.recordings_of(people)
    copied = {entries[copy].subject for copy, original in find_copies(entries).items() if original < len(own)}
    return [name for name in people if name not in copied and name not in held_out]


def _make_splits(config: StudyConfig, cohort: Cohort, pretext_cohort: Cohort) -> list[Split]:
    if config.split:
        check_split(config.split, cohort.subjects, pretext_cohort.subjects)
    demo = demo_seed(config.data or "") is not None and not config.folds
    split = config.split or draw_split(cohort.subjects, config.groups or (DEMO_GROUPS if demo else None), config.seed)
    splits = [split]
    if config.folds and config.split:
        splits = cut_folds(split.test + split.validation + split.train, split.pretext, config.folds)
    elif config.folds:
        apart = config.groups and config.groups.train
        pool = (
            split.test + split.validation + split.train if apart else [n for n, c in cohort.subjects.items() if c.any()]
        )
        pool = np.random.default_rng(config.seed).permutation(pool).tolist()
        splits = cut_folds(pool, split.pretext if apart else list(cohort.subjects), config.folds)
    if pretext_cohort is not cohort:
        offered = split.pretext if config.split else list(pretext_cohort.subjects)
        for one in splits:
            one.pretext = strangers(cohort, pretext_cohort, one.validation + one.test, offered)
        if left_out := [name for name in offered if name not in splits[0].pretext]:
            say(f"Left out of pretraining, as they may be held-out people: {some(left_out)}.", "yellow")
    if not splits[0].validation and config.plan in ("search", "sensitivity"):
        raise StudyError(f"the {config.plan} plan chooses on validation people, and --split has none; use --plan grid.")
    return splits


def _lasting(source: str) -> str:
    return str(Location.of(source)) if source != "simulated" and Path(source).expanduser().exists() else source


def data_source(given: str | None) -> str:
    return _lasting(given or os.environ.get("STUDY_DATA") or "demo:0")


def open_data(config: StudyConfig, workspace: Location, download: bool = True) -> StudyData:
    """Also spells out `config.data`, so that the stored config works from any folder."""
    config.data = data_source(config.data)
    cohort = pretext_cohort = open_cohort(config.data, workspace, config, config.subjects, download)
    if config.pretext_data:
        config.pretext_data = _lasting(config.pretext_data)
        pretext_cohort = open_cohort(config.pretext_data, workspace, config, None, download)
        shapes = [(len(one.manifest.channels), one.manifest.rate_hz) for one in (cohort, pretext_cohort)]
        if shapes[0] != shapes[1]:
            data, pretext = (f"{channels} channels at {rate:g} Hz" for channels, rate in shapes)
            raise StudyError(
                f"--data has {data}, and --pretext-data has {pretext}. Prepare them alike, with --channels and --rate."
            )
    return StudyData(cohort, pretext_cohort, _make_splits(config, cohort, pretext_cohort))
