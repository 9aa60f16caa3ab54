"""Compares the methods, with each other and with hand features, under each probe that a grid varies."""

from collections.abc import Iterator
from itertools import combinations

from reports.statistics.arms import Arm
from reports.statistics.findings import Finding, compare
from reports.statistics.selection import best_in_each_fold
from reports.statistics.study_results import StudyResults


def arms_by_probe(results: StudyResults) -> dict[str, dict[Arm, int]]:
    """Returns, by probe, each method's best arm on validation under it, and how many that was chosen from."""
    by_probe: dict[str, dict[Arm, int]] = {}
    for method in (method for method, axes in results.metadata.axes.items() if "probe" in axes):
        arms = results.arms_of(method)
        for probe in dict.fromkeys(arm.first_run.params["probe"] for arm in arms):
            candidates = [arm for arm in arms if arm.first_run.params["probe"] == probe]
            best = best_in_each_fold(candidates, results.metadata.choosing_folds)
            if best:
                by_probe.setdefault(probe, {})[best] = sum(results.tuned_count(arm) for arm in candidates)
    return by_probe


def probe_findings(results: StudyResults) -> Iterator[Finding]:
    """Yields, under each probe, each method against hand features and against each other method."""
    if not results.metadata.compares_by_probe:
        return
    for arms in arms_by_probe(results).values():
        for arm, candidates in arms.items():
            hand_features = results.controls_of(arm).get("hand-features")
            if hand_features:
                yield compare("probe", arm, hand_features, results.alpha, candidates)
        for first, second in combinations(arms, 2):
            yield compare("probe", first, second, results.alpha, arms[first] * arms[second])
