"""An arm is one setting over its seeds and folds. Only runs that trained to the end are in one."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from reports.runs import Run
from reports.statistics.estimates import Counts


@dataclass(frozen=True)
class Arm:
    runs: list[Run]
    validation: Counts | None
    test: Counts

    @property
    def first(self) -> Run:
        return self.runs[0]

    @property
    def label(self) -> str:
        return self.first.label

    @property
    def seeds(self) -> int:
        return len(self.test.seeds)

    def majority(self) -> "Arm":
        """The same people, always given the stage that was commonest among the training labels."""
        runs = [run.model_copy(deep=True) for run in self.runs]
        for run in runs:
            run.method, run.title, run.point, run.role, run.arm = (
                "majority",
                "Majority class",
                {},
                "control",
                "majority",
            )
            run.steps, run.epochs_seen, run.train_s, run.embedding, run.controls = 0, 0, 0, {}, {}
            for scores in filter(None, (run.validation, run.test)):
                scores.confusion = (
                    np.sum(scores.confusion, -1, keepdims=True) * (np.arange(5) == run.majority)
                ).tolist()
        return _arm(runs)


def _counts(runs: list[Run], group: str) -> Counts | None:
    """Folds are pooled. Someone who validated several folds has their matrices summed."""
    seeds = sorted({run.seed for run in runs})
    scored = [(run.seed, getattr(run, group)) for run in runs if getattr(run, group)]
    people = sorted({person for _, scores in scored for person in scores.subjects})
    matrices = np.zeros((len(seeds), len(people), 5, 5), int)
    for seed, scores in scored:
        matrices[seeds.index(seed), np.searchsorted(people, scores.subjects)] += scores.confusion
    return Counts(tuple(seeds), tuple(people), matrices) if people else None


def _arm(runs: list[Run]) -> Arm:
    test = _counts(runs, "test")
    assert test, "a finished run has test scores"
    return Arm(runs, _counts(runs, "validation"), test)


def make_arms(runs: list[Run], folds: int | None = None) -> dict[str, Arm]:
    """A seed counts only if all its folds finished. A search's own trials are left out, as they were chosen on."""
    folds = folds or 1 + max((run.fold for run in runs), default=0)
    seeds: dict[tuple[str, int], list[Run]] = defaultdict(list)
    for run in runs:
        if run.status == "finished" and run.trial is None:
            seeds[run.arm, run.seed].append(run)
    whole: dict[str, list[Run]] = defaultdict(list)
    for (arm, _), own in seeds.items():
        if len(own) == folds:
            whole[arm] += own
    return {arm: _arm(own) for arm, own in whole.items()}
