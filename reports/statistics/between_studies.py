"""Compares several studies, on the test people whom they share."""

import math
from dataclasses import dataclass, replace
from itertools import combinations, product

import numpy as np

from reports.statistics.arms import Arm
from reports.statistics.confusion import ConfusionMatrices
from reports.statistics.estimates import ALPHA
from reports.statistics.findings import Finding, compare
from reports.statistics.study_results import StudyResults
from reports.statistics.verdicts import assign_verdicts


@dataclass
class StudyPair:
    """Two studies, by their indices, and the differences between their methods."""

    first: int
    second: int
    #: How many people both tested.
    shared_people: int
    #: How many test people have the same name in both, but other epochs or labels.
    same_name_only: int
    findings: list[Finding]


def _epochs_by_person(study: StudyResults) -> dict[str, tuple[int, ...]]:
    """Returns each test person's number of epochs in each stage. With the name, that identifies them across studies."""
    test = study.representative_arms[0].confusion("test")
    return dict(zip(test.people, map(tuple, test.matrices[0].sum(-1)), strict=True))


def _restricted(confusion: ConfusionMatrices, people: list[str], folds_from: ConfusionMatrices) -> ConfusionMatrices:
    """Returns the confusion matrices of these people only, with each person in the fold that `folds_from` has."""
    folds = None
    if folds_from.folds is not None:
        folds = folds_from.folds[np.searchsorted(folds_from.people, people)]
    matrices = confusion.matrices[:, np.searchsorted(confusion.people, people)]
    return replace(confusion, people=tuple(people), matrices=matrices, folds=folds)


def _with_seeds_of(confusion: ConfusionMatrices, other: ConfusionMatrices) -> ConfusionMatrices:
    """Renumbers the seeds that only `confusion` has as those that only `other` has, so that they can be paired.

    A search's seeds start at 1 and other plans' at 0. Pairing by number alone would lose one.
    """
    only_here = sorted(set(confusion.seeds) - set(other.seeds))
    only_there = sorted(set(other.seeds) - set(confusion.seeds))
    new_number = dict(zip(only_here, only_there, strict=False))
    seeds = [new_number.get(seed, seed) for seed in confusion.seeds]
    return replace(confusion, seeds=tuple(sorted(seeds)), matrices=confusion.matrices[np.argsort(seeds)])


def _fold_count(confusion: ConfusionMatrices) -> float:
    """Returns the number of folds, or infinity without folds, where each person is resampled alone."""
    return math.inf if confusion.folds is None else confusion.statistic.unit_count


def _compare_on(people: list[str], first: Arm, second: Arm, alpha: float, comparisons: int) -> Finding:
    """Compares two studies' arms on these people. If either has folds, the jackknife uses the coarser folds."""
    of_first = first.confusion("test")
    of_second = second.confusion("test")
    coarser = min(of_first, of_second, key=_fold_count)
    first_score = _restricted(of_first, people, coarser).statistic
    second_score = _restricted(_with_seeds_of(of_second, of_first), people, coarser).statistic
    return compare("methods", first, second, alpha, comparisons, (first_score, second_score))


def compare_studies(studies: list[StudyResults]) -> list[StudyPair]:
    """Compares the methods of every pair of studies, with Holm's correction over all those comparisons.

    Args:
        studies: They must use one metric, and each must have a setting with a result.
    """
    looks = max(study.metadata.looks for study in studies)
    pairs = []
    for (i, first), (j, second) in combinations(enumerate(studies), 2):
        in_first = _epochs_by_person(first)
        in_second = _epochs_by_person(second)
        people = [person for person, epochs in in_first.items() if in_second.get(person) == epochs]
        findings = []
        if people:
            for a, b in product(first.representative_arms, second.representative_arms):
                comparisons = first.candidate_count(a) * second.candidate_count(b)
                findings.append(_compare_on(people, a, b, ALPHA / looks, comparisons))
        if not (first.allows_verdicts and second.allows_verdicts):
            for finding in findings:
                finding.obstacle = "incomplete"
        same_name_only = len(in_first.keys() & in_second.keys()) - len(people)
        pairs.append(StudyPair(i, j, len(people), same_name_only, findings))
    assign_verdicts([finding for pair in pairs for finding in pair.findings], studies[0].metadata, looks)
    return pairs
