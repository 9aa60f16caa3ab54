"""Scores how well a network's features predict each person's targets, in the study's cohort and in others."""

from collections.abc import Callable

import numpy as np

from reports.runs import Outcomes
from study.evaluation.embedding import Features, check_finite
from study.evaluation.feature_store import FeatureStore
from study.evaluation.target_probe import Pooled, cross_validate, pool_by_person, predict_people
from study.plans.data import StudyData
from study.plans.targets import Target
from study.shards.manifest import Cohort, RecordingEntry

#: So many people's embeddings are held at a time, while they are pooled.
PEOPLE_AT_A_TIME = 64


def pool_people(cohort: Cohort, people: list[str], features_of: Callable[[list[RecordingEntry]], Features]) -> Pooled:
    """Returns these people's pooled embeddings, or nothing if `features_of` gives none, as on a rank above zero."""
    pooled: Pooled = {}
    for start in range(0, len(people), PEOPLE_AT_A_TIME):
        entries = cohort.recordings_of(people[start : start + PEOPLE_AT_A_TIME])
        features = features_of(entries)
        if features:
            pooled |= pool_by_person(features, entries)
    return pooled


def sample_people(target: Target, people: list[str], count: int | None) -> list[str]:
    """Returns at most `count` of these people, evenly over a number's order, or from each class in turn."""
    if count is None or len(people) <= count:
        return people
    ordered = sorted(people, key=target.values.__getitem__)
    if not target.classes:
        return [ordered[index] for index in np.linspace(0, len(ordered) - 1, count).astype(int)]
    values = [target.values[person] for person in ordered]
    places_in_class = np.arange(len(values)) - np.searchsorted(values, values)
    return [ordered[index] for index in places_in_class.argsort(kind="stable")[:count]]


def score_targets(data: StudyData, store: FeatureStore, fold: int) -> Outcomes:
    """Returns each target's predictions for `validation`, `test` and each other cohort that has it.

    A target's validation score is cross-validated among everyone but the test group.
    """
    pooled = pool_people(data.cohort, sorted({name for target in data.targets for name in target.values}), store.load)
    check_finite(pooled)
    outcomes: Outcomes = {}
    for target in data.targets:
        by_group = outcomes[target.metric] = {}
        everyone = list(target.values)
        training = data.outside_test(target, fold)
        tested = data.tested_on(target, fold)
        if len(training) > 1:
            by_group["validation"] = cross_validate(target, pooled, training)
        if not data.targets_on_test_group:
            by_group["test"] = cross_validate(target, pooled, everyone, tested)
        elif tested:
            by_group["test"] = predict_people(target, pooled, training, target, pooled, tested)
        for other in data.other_cohorts:
            there = other.targets.get(target.metric)
            if there:
                people = list(there.values)
                pooled_there = pool_people(other.cohort, people, store.of(other).load)
                check_finite(pooled_there)
                by_group[other.name] = predict_people(target, pooled, everyone, there, pooled_there, people)
    return outcomes
