"""Scores a network beyond the staging of its own cohort: on each person's targets, and on other cohorts."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from reports.runs import Scores
from reports.targets import TargetScores
from study.plans.data import StudyData
from study.plans.other_cohorts import OtherCohort
from study.plans.targets import Target
from study.scoring.embedding import Features
from study.scoring.evaluation import Evaluator, confusion_by_person
from study.scoring.model import Stager
from study.scoring.target_probe import Pooled, cross_validate, pool_by_person, predict_people
from study.shards.manifest import RecordingEntry
from study.training.loop import DegenerateRunError

#: So many people's embeddings are held at a time, while they are pooled.
PEOPLE_AT_A_TIME = 64
#: Returns, on rank zero, a network's features of some recordings: of another cohort, or for None of the study's own.
Embed = Callable[[list[RecordingEntry], OtherCohort | None], Features]


@dataclass
class TransferFeatures:
    """What one network gives for the targets and the other cohorts. All the runs that share the network use it."""

    #: Of the study's own people who have a target.
    pooled: Pooled = field(default_factory=dict)
    #: By the name of each other cohort.
    other: dict[str, Features] = field(default_factory=dict)


def _check_finite(features: Features) -> None:
    """Raises DegenerateRunError if a recording's embedding is not finite."""
    for name, rows in features.items():
        if not np.isfinite(rows).all():
            raise DegenerateRunError(f"the embedding is not finite, in {name}")


def pool_people(data: StudyData, people: set[str], embedded: Features, embed: Embed) -> Pooled:
    """Returns these people's pooled embeddings. Only recordings that are not `embedded` yet are embedded.

    With several workers, every one must call this, and with the same names in `embedded`.
    """
    ordered = sorted(people)
    pooled: Pooled = {}
    for start in range(0, len(ordered), PEOPLE_AT_A_TIME):
        entries = data.cohort.recordings_of(ordered[start : start + PEOPLE_AT_A_TIME])
        features = embedded | embed([entry for entry in entries if entry.name not in embedded], None)
        if all(len(features.get(entry.name, ())) for entry in entries):  # only rank zero has them
            pooled |= pool_by_person(features, entries)
    return pooled


def embed_for_transfer(data: StudyData, embedded: Features, embed: Embed) -> TransferFeatures:
    """Embeds the people who have a target, and the other cohorts. Every worker must call this."""
    with_target = {person for target in data.targets for person in target.values}
    other = {one.name: embed(one.recordings(data.has_stages), one) for one in data.other_cohorts}
    return TransferFeatures(pool_people(data, with_target, embedded, embed), other)


def people_outside_test(data: StudyData, target: Target, fold: int) -> list[str]:
    """Returns the people who have a value of a target, and are not in a fold's test group."""
    test = set(data.splits[fold].test)
    return [person for person in target.values if person not in test]


def validate_target(data: StudyData, target: Target, pooled: Pooled, fold: int) -> TargetScores:
    """Cross-validates a target among everyone but the test people. That is its validation score."""
    _check_finite(pooled)
    return cross_validate(target, pooled, people_outside_test(data, target, fold))


def score_targets(data: StudyData, features: TransferFeatures, fold: int) -> dict[str, dict[str, TargetScores]]:
    """Returns, by each target's metric, its predictions for `validation`, `test` and each other cohort that has it."""
    pooled = features.pooled
    scores: dict[str, dict[str, TargetScores]] = {}
    for target in data.targets:
        by_group = scores[target.metric] = {}
        everyone = list(target.values)
        training = people_outside_test(data, target, fold)
        test = sorted(set(everyone) - set(training))
        if len(training) > 1:
            by_group["validation"] = validate_target(data, target, pooled, fold)
        if not data.targets_on_test_group:
            by_group["test"] = cross_validate(target, pooled, everyone)
        elif test:
            by_group["test"] = predict_people(target, pooled, training, target, pooled, test)
        for other in data.other_cohorts:
            there = other.targets.get(target.metric)
            if there:
                people = list(there.values)
                _check_finite(features.other[other.name])
                pooled_there = pool_by_person(features.other[other.name], other.cohort.recordings_of(people))
                by_group[other.name] = predict_people(target, pooled, everyone, there, pooled_there, people)
    return scores


def stage_other_cohorts(stager: Stager, features: TransferFeatures, evaluator: Evaluator) -> dict[str, Scores]:
    """Returns, by name, how a run's probe stages each other cohort that has hypnograms."""
    staged = {}
    for other in evaluator.data.other_cohorts:
        entries = [entry for entry in other.recordings(with_stages=True) if entry.stage_count]
        embedded = features.other[other.name]
        if evaluator.spec.params["probe"] == "finetune":  # that has changed the network
            embedded = evaluator.embed(stager.network, entries, other)
        _check_finite(embedded)
        scores = confusion_by_person(stager, embedded, entries)
        if scores:
            staged[other.name] = scores
    return staged
