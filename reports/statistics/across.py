"""Several studies, compared on the test people whom they share."""

from dataclasses import dataclass, replace
from itertools import combinations, product

import numpy as np

from reports.statistics.arms import Arm
from reports.statistics.estimates import ALPHA, Counts
from reports.statistics.evidence import Evidence
from reports.statistics.findings import Finding, compare, judge


@dataclass
class Pairing:
    """Two studies by their places, how many people both tested, and their methods' differences on those."""

    first: int
    second: int
    shared: int
    #: Test people whose names both have, on other epochs or labels.
    namesakes: int
    findings: list[Finding]


def _nights(counts: Counts) -> dict[str, tuple[int, ...]]:
    """A person is the same if their name is, and their epochs in each stage."""
    return dict(zip(counts.people, map(tuple, counts.matrices[0].sum(-1)), strict=True))


def _on(counts: Counts, people: list[str], folded: Counts) -> Counts:
    folds = None if folded.folds is None else folded.folds[np.searchsorted(folded.people, people)]
    return replace(
        counts, people=tuple(people), matrices=counts.matrices[:, np.searchsorted(counts.people, people)], folds=folds
    )


def _renumbered(counts: Counts, like: Counts) -> Counts:
    """A search's seeds start at 1 and other plans' at 0. Those without a namesake are paired in order, and not lost."""
    own, other = set(counts.seeds), set(like.seeds)
    names = dict(zip(sorted(own - other), sorted(other - own), strict=False))
    seeds = [names.get(seed, seed) for seed in counts.seeds]
    return replace(counts, seeds=tuple(sorted(seeds)), matrices=counts.matrices[np.argsort(seeds)])


def _compare(first: Arm, second: Arm, people: list[str], alpha: float, tries: int) -> Finding:
    """Where either has folds, the coarser ones are the units."""
    folded = min(first.test, second.test, key=lambda counts: counts.sample.units + (counts.folds is None) * 1e9)
    own, other = (_on(one, people, folded).sample for one in (first.test, _renumbered(second.test, first.test)))
    return compare("methods", first, second, alpha, tries, (own, other))


def pair_studies(studies: list[Evidence]) -> list[Pairing]:
    """They must be under one metric, and each must have a featured arm."""
    pairings, looks = [], max(study.facts.looks for study in studies)
    for (i, first), (j, second) in combinations(enumerate(studies), 2):
        own, other = (_nights(study.featured[0].test) for study in (first, second))
        people = [person for person, stages in own.items() if other.get(person) == stages]
        found = [
            _compare(a, b, people, ALPHA / looks, first.candidates(a) * second.candidates(b))
            for a, b in product(first.featured, second.featured)
            if people
        ]
        if not (first.can_judge and second.can_judge):
            for finding in found:
                finding.obstacle = "incomplete"
        pairings.append(Pairing(i, j, len(people), len(own.keys() & other.keys()) - len(people), found))
    judge([finding for pairing in pairings for finding in pairing.findings], studies[0].facts, looks)
    return pairings
