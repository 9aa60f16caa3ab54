"""Opens all the data of a study: its cohorts and targets, and the split of their people."""

from dataclasses import replace
from typing import Literal

import numpy as np

from reports.metrics import STAGE_METRICS, STAGES
from reports.targets import is_target_metric
from study.common.channels import canonical_name
from study.common.errors import StudyError, join_names
from study.common.locations import Location
from study.common.terminal import print_line
from study.plans import migrations
from study.plans.config import StudyConfig
from study.plans.data import StudyData
from study.plans.other_cohorts import (
    OtherCohort,
    match_channels,
    people_in_both,
    prepare_command,
    unrecognisable_people_note,
    unseen_people,
)
from study.plans.pooled_cohort import PooledCohort, pool_cohorts
from study.plans.sources import absolute_source, cohort_names, data_source, open_cohort, open_cohort_like
from study.plans.splits import (
    MAX_GROUP_SIZE,
    MIN_SCORED_PEOPLE,
    GroupShares,
    Split,
    StageCounts,
    check_split,
    draw_split,
    make_folds,
)
from study.plans.targets import Target, TooFewValuesError, read_target, target_in_other_cohort
from study.shards.manifest import Cohort

#: Ten test people, and few others with labels, as probing costs the demo as much as training does.
DEMO_SHARES = GroupShares(train=0.15, validation=0.1, test=0.25)


def exclude_held_out(
    cohort: Cohort, other: Cohort, held_out: list[str], people: list[str], by_name: bool = True
) -> list[str]:
    """Returns the `people` of the `other` cohort who share no signal with anyone `held_out`, nor `by_name` a name."""
    same = people_in_both(cohort.recordings_of(held_out), other.recordings_of(people), by_name=False)
    names = set(held_out) if by_name else set()
    if isinstance(other, PooledCohort):
        names = {f"{part}/{name}" for part in other.parts for name in names}
    return [name for name in people if name not in same and name not in names]


def _earlier_choosers(config: StudyConfig, cohort: Cohort) -> list[str]:
    """Returns the people of a cohort whose scores chose the settings that `--from` takes. They are told by name."""
    source = config.source
    if not source or (config.distinct_people and source.cohort != cohort.fingerprint):
        return []
    return [person for person in source.choosers if person in cohort.subjects]


def _cross_validation_splits(
    config: StudyConfig, people: StageCounts, split: Split, folds: int | str, choosers: list[str]
) -> list[Split]:
    """Returns a split for each fold. They take every scored person, unless the user chose who has labels."""
    labelled = split.test + split.validation + split.train
    if config.split:
        return make_folds(labelled, split.pretext, folds, choosers)
    pretext = split.pretext
    if not (config.groups and config.groups.train):
        labelled = [name for name, counts in people.items() if counts.any()]
        pretext = list(people)
    return make_folds(np.random.default_rng(config.seed).permutation(labelled).tolist(), pretext, folds, choosers)


def _splits_without_choosers(
    config: StudyConfig, people: StageCounts, first: Split, choosers: list[str], notes: list[str]
) -> list[Split]:
    """Returns a split for each fold, in which nobody is tested who chose a setting earlier, or does in this search."""
    is_search = config.plan_class.is_search
    by_target = config.source and config.source.chosen_by_target and choosers
    if config.folds and (by_target or (is_search and is_target_metric(config.metric))):
        raise StudyError(
            "a target's score chooses the settings on everyone but the test people, which leaves nobody else for "
            "--folds to test. Leave it out, or give --plan grid --tune KEY=a,b,c, with which each fold chooses anew."
        )
    if config.folds:
        choosers = first.with_validation(choosers).validation if is_search else choosers
        splits = _cross_validation_splits(config, people, first, config.folds, choosers)
        if choosers:
            notes.append(
                f"The folds test {sum(len(split.test) for split in splits)} people, and leave out the {len(choosers)} "
                f"on whom the settings are chosen: {join_names(choosers)}. Those validate every fold."
            )
        return splits
    tested = [person for person in first.test if person in choosers]
    split = first.with_validation(tested if by_target else choosers)
    if not (split.test and split.train):
        raise StudyError(
            f"{join_names(choosers)} chose the settings of --from, and without them this split has nobody to test or "
            "to train on. Give another split, or --distinct-people if those are other people of the same names."
        )
    if split.validation != sorted(first.validation):
        moved = sorted(set(split.validation) - set(first.validation))
        notes.append(f"{join_names(moved)} chose the settings of --from, and so are validation people here too.")
        return [split]
    return [first]


def _by_target(target: Target, people: StageCounts, needs_stages: bool) -> StageCounts:
    """Returns each person's stratum of a target in place of their stages, and zeros if they cannot be scored."""
    strata = target.strata()
    nothing = np.zeros_like(next(iter(strata.values())))
    return {
        name: strata.get(name, nothing) if counts.any() or not needs_stages else nothing
        for name, counts in people.items()
    }


def _chooses_by(config: StudyConfig) -> Literal["target", "stages", None]:
    """Returns whose validation scores choose among the study's settings or methods, if any do."""
    by_target = is_target_metric(config.metric)
    if not migrations.choosers_test_no_target(config.format_version):
        return "target" if config.chooses_settings and by_target else None
    source = config.source
    if source and source.chosen_by_target:
        return "target"
    if config.chooses_settings or len(config.methods) > 1 or (source and source.choosers):
        return "target" if by_target else "stages"
    return None


def _first_split(config: StudyConfig, people: StageCounts, main_target: Target | None, has_stages: bool) -> Split:
    """Draws the split. It is even in sleep stages, unless its test group then cannot score the chosen target."""
    shares = config.groups or (DEMO_SHARES if config.on_demo_cohort and not config.folds else None)
    max_size = len(people) if shares and migrations.shares_lift_every_limit(config.format_version) else MAX_GROUP_SIZE
    split = draw_split(people, shares, config.seed, max_size)
    if (
        main_target
        and has_stages
        and _chooses_by(config) == "target"
        and not config.folds
        and not main_target.can_score(split.test)
    ):
        return draw_split(_by_target(main_target, people, needs_stages=True), shares, config.seed, max_size)
    return split


def _make_splits(config: StudyConfig, data: StudyData) -> list[Split]:
    """Returns the study's split for each fold. Raises StudyError if the data cannot be split as the settings ask."""
    cohort = data.cohort
    pretext_cohort = data.pretext_cohort
    main_target = data.target_of(config.metric)
    people = cohort.subjects
    if main_target and not data.has_stages:
        people = _by_target(main_target, people, needs_stages=False)
    if config.split:
        check_split(config.split, cohort.subjects, pretext_cohort.subjects, data.has_stages)
    first = config.split or _first_split(config, people, main_target, data.has_stages)
    choosers = [person for person in _earlier_choosers(config, cohort) if people[person].any()]
    splits = _splits_without_choosers(config, people, first, choosers, data.notes)
    if pretext_cohort is not cohort:
        candidates = first.pretext if config.split else list(pretext_cohort.subjects)
        for split in splits:
            held_out = split.validation + split.test
            split.pretext = exclude_held_out(cohort, pretext_cohort, held_out, candidates, not config.distinct_people)
        left_out = [name for name in candidates if name not in splits[0].pretext]
        if left_out:
            print_line(f"Left out of pretraining, as they may be held-out people: {join_names(left_out)}.", "yellow")
    if not splits[0].validation and "validation" in config.figures:
        raise StudyError("--figures validation scores validation people, and --split has none.")
    if not splits[0].validation and config.tune:
        raise StudyError("--tune chooses on validation people, and --split has none.")
    if not splits[0].validation and config.plan_class.needs_validation:
        raise StudyError(f"the {config.plan} plan chooses on validation people, and --split has none; use --plan grid.")
    return splits


def _check_stage_can_be_scored(config: StudyConfig, data: StudyData) -> None:
    """Raises StudyError if the metric is one stage's F1, and those who test or choose have none of that stage."""
    stage = STAGE_METRICS.get(config.metric)
    groups = [("test", [person for split in data.splits for person in split.test])]
    groups += [("validation", split.validation) for split in data.splits if split.validation]
    for group, people in groups:
        if stage and not any(data.cohort.subjects[person][STAGES.index(stage)] for person in people):
            raise StudyError(f"--metric {config.metric}: the {group} people have no {stage}. Give another split.")


def _check_targets_can_be_scored(config: StudyConfig, data: StudyData) -> None:
    """Raises StudyError if the split leaves too few people to fit or to score a target's probe."""
    folds = range(len(data.splits))
    for target in data.targets:
        if not all(target.can_score(data.outside_test(target, fold)) for fold in folds):
            raise StudyError(
                f"--target {target.column}: too few people outside the test group have each value. Give a smaller one."
            )
        tested = [person for fold in folds for person in data.tested_on(target, fold)]
        if not target.can_score(tested):
            can_fold = not (config.plan_class.is_search or config.folds or config.source)
            remedy = "--folds 5, which tests everyone" if can_fold else "--groups test=0.4"
            why = "" if config.folds else f"the study chooses on {config.metric}, so "
            raise StudyError(
                f"--target {target.column}: {why}only its {len(tested)} test people can be scored. They have "
                f"{target.describe_values(tested)}, and it takes two of each class, or three numbers. Give {remedy}."
            )


def _open_pretext_cohort(
    config: StudyConfig, cohort: Cohort, workspace: Location, download: bool, notes: list[str]
) -> Cohort:
    """Opens the cohorts of `--pretext-data`, as one. Raises StudyError unless they have the shape of `cohort`."""
    wanted = cohort.manifest
    parts = {}
    for name, source in zip(cohort_names(config.pretext_data), config.pretext_data, strict=True):
        part = parts[name] = open_cohort(source, workspace, config, None, download, "--pretext-data")
        shapes = [(len(manifest.channels), manifest.rate_hz) for manifest in (wanted, part.manifest)]
        if shapes[0] != shapes[1]:
            data, pretext = (f"{channels} channels at {rate:g} Hz" for channels, rate in shapes)
            channels = None if shapes[0][0] == shapes[1][0] else wanted.channels
            raise StudyError(
                f"--data has {data}, and --pretext-data has {pretext} in {name}. Prepare them alike, with --channels "
                f"and --rate:\n  {prepare_command(part, channels, wanted.rate_hz)}"
            )
        if wanted.kinds != part.manifest.kinds:
            kinds, pretext_kinds = (", ".join(one.kinds).upper() for one in (wanted, part.manifest))
            print_line(f"The channels of --data are {kinds}, and those of --pretext-data {pretext_kinds}.", "yellow")
        if list(map(canonical_name, wanted.channels)) != list(map(canonical_name, part.manifest.channels)):
            notes.append(
                f"Networks are pretrained on {', '.join(part.manifest.channels)} of {name}, and then read "
                f"{', '.join(wanted.channels)}, in that order. `prepare --channels` sets the channels and their order."
            )
        notes += unrecognisable_people_note(cohort, part, f"--pretext-data {name}")
    return pool_cohorts(parts, notes) if len(parts) > 1 else next(iter(parts.values()))


def _open_other_cohort(config: StudyConfig, data: StudyData, cohort: Cohort, name: str) -> OtherCohort:
    """Fits one cohort of `--test-data` to the study. Raises StudyError if nothing can be scored on it."""
    flag = f"--test-data {name}"
    manifest = data.cohort.manifest
    channels = match_channels(manifest, cohort, flag, data.notes)
    people = unseen_people(cohort, data.source_cohorts, flag, not config.distinct_people, data.notes)
    choosers = set(_earlier_choosers(config, cohort)) & set(people)
    if choosers:
        data.notes.append(f"{flag} leaves out {join_names(sorted(choosers))}, who chose the settings of --from.")
        people = [person for person in people if person not in choosers]
    data.notes.extend(unrecognisable_people_note(data.cohort, cohort, flag))
    # A row of --people cannot be about two people.
    people_file = config.people if data.cohort.subjects.keys().isdisjoint(people) else None
    targets = {}
    unscored = []
    for target in data.targets:
        try:
            targets[target.metric] = target_in_other_cohort(target, cohort, people, people_file)
        except TooFewValuesError as error:
            unscored.append(f"{target.column} is not scored there, as {error}")
    other = OtherCohort(name, cohort, channels, people, targets)
    if not other.recordings(data.has_stages):
        reasons = ["it has no hypnograms."] if data.has_stages else []
        raise StudyError(f"there is nothing to score on {flag}: {' '.join(reasons + unscored)}")
    data.notes.extend(f"{flag}: {reason}" for reason in unscored)
    if data.has_stages and cohort.manifest.trim_wake_minutes != manifest.trim_wake_minutes:
        data.notes.append(f"{flag} was prepared with another --trim-wake. More or less wake moves a score by itself.")
    return other


def _read_targets(config: StudyConfig, cohort: Cohort, has_stages: bool, notes: list[str]) -> list[Target]:
    """Reads the targets. Without hypnograms, the first gives the metric. Raises StudyError for a wrong metric."""
    if config.people:
        config.people = absolute_source(config.people)
    targets = {(target := read_target(given, cohort, config.people, notes)).metric: target for given in config.target}
    if is_target_metric(config.metric) and config.metric not in targets:
        known = f"The targets have {', '.join(targets)}." if targets else "Name its column with --target."
        raise StudyError(f"--metric {config.metric} is no target's. {known}")
    if not has_stages and not is_target_metric(config.metric):
        if "metric" in config.model_fields_set:
            raise StudyError(
                f"--metric {config.metric} takes hypnograms, and this cohort has too few. Give {' or '.join(targets)}."
            )
        config.metric = next(iter(targets))
    return list(targets.values())


def open_data(config: StudyConfig, workspace: Location, download: bool = True) -> StudyData:
    """Opens a study's cohorts and targets, and splits their people.

    It also makes the data's paths in `config` absolute, so that the stored config works from any folder.

    Raises:
        StudyError: If a cohort or a target cannot be read, the people cannot be split, or the cohorts do not match.
    """
    config.data = data_source(config.data)
    config.pretext_data = list(dict.fromkeys(map(absolute_source, config.pretext_data)))
    config.test_data = list(dict.fromkeys(map(absolute_source, config.test_data)))
    notes: list[str] = []
    cohort = pretext_cohort = open_cohort(config.data, workspace, config, config.subjects, download)
    scored_people = [person for person, counts in cohort.subjects.items() if counts.any()]
    has_stages = not config.target or len(scored_people) >= MIN_SCORED_PEOPLE
    targets = _read_targets(config, cohort, has_stages, notes)
    if config.pretext_data:
        pretext_cohort = _open_pretext_cohort(config, cohort, workspace, download, notes)
    on_test_group = bool(targets and (config.folds or _chooses_by(config) == "target"))
    data = StudyData(
        cohort,
        pretext_cohort,
        [],
        has_stages=has_stages,
        targets=targets,
        targets_on_test_group=on_test_group,
        validation_chooses=_chooses_by(config) == "stages",
        notes=notes,
    )
    data = replace(data, splits=_make_splits(config, data))
    _check_stage_can_be_scored(config, data)
    _check_targets_can_be_scored(config, data)
    others = []
    for name, source in zip(cohort_names(config.test_data), config.test_data, strict=True):
        other = open_cohort_like(cohort.manifest, source, workspace, config, download, "--test-data")
        others.append(_open_other_cohort(config, data, other, name))
    return replace(data, other_cohorts=others)
