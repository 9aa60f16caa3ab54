"""An arm is one setting over its seeds and folds. Only runs that trained to the end are in one."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from reports.runs import Run
from reports.statistics.estimates import Counts


@dataclass(frozen=True, eq=False)
class Arm:
    runs: list[Run]
    metric: str

    @property
    def first(self) -> Run:
        return self.runs[0]

    @cached_property
    def mixed(self) -> bool:
        """Whether its folds chose different settings."""
        return len({run.arm for run in self.runs}) > 1

    @property
    def label(self) -> str:
        if not self.mixed:
            return self.first.label
        return f"{' or '.join(dict.fromkeys(run.title for run in self.runs))}, as chosen in each fold"

    @property
    def name(self) -> str:
        """Short enough for a sentence."""
        return self.label if self.mixed else self.first.name

    @property
    def seeds(self) -> int:
        return len(self.test.seeds)

    @cached_property
    def validation(self) -> Counts | None:
        return self._counts("validation") if self.first.validation else None

    @cached_property
    def test(self) -> Counts:
        return self._counts("test")

    def _counts(self, group: str) -> Counts:
        """Folds are pooled. Someone who validated several folds has their matrices summed."""
        seeds = sorted({run.seed for run in self.runs})
        scored = [(run, getattr(run, group)) for run in self.runs if getattr(run, group)]
        people = sorted({person for _, scores in scored for person in scores.subjects})
        matrices, folds = np.zeros((len(seeds), len(people), 5, 5), int), np.zeros(len(people), int)
        for run, scores in scored:
            rows = np.searchsorted(people, scores.subjects)
            matrices[seeds.index(run.seed), rows] += scores.confusion
            folds[rows] = run.fold
        steady = all(run.steady for run in self.runs)
        return Counts(tuple(seeds), tuple(people), matrices, self.metric, folds if folds.any() else None, steady)

    def in_fold(self, fold: int) -> "Arm":
        return Arm([run for run in self.runs if run.fold == fold], self.metric)

    def majority(self) -> "Arm":
        """The same people, always given the stage that was commonest among the training labels."""
        names = {"method": "majority", "arm": "majority", "title": "Majority class", "role": "control"}
        blank = {"point": {}, "steps": 0, "epochs_seen": 0, "train_s": 0, "embedding": {}, "controls": {}}
        runs = [run.model_copy(update=names | blank, deep=True) for run in self.runs]
        for run in runs:
            for scores in filter(None, (run.validation, run.test)):
                totals = np.sum(scores.confusion, -1, keepdims=True)
                scores.confusion = (totals * (np.arange(5) == run.majority)).tolist()
        return Arm(runs, self.metric)


def join(parts: list[Arm]) -> Arm | None:
    """One arm from a part for each fold, on the seeds that all have."""
    seeds = set.intersection(*({run.seed for run in part.runs} for part in parts))
    runs = [run for part in parts for run in part.runs if run.seed in seeds]
    return Arm(runs, parts[0].metric) if runs else None


def make_arms(runs: list[Run], folds: int, metric: str) -> dict[str, Arm]:
    """A seed counts only if all its folds finished. A search's own trials are left out, as they were chosen on."""
    seeds: dict[tuple[str, int], list[Run]] = defaultdict(list)
    for run in runs:
        if run.status == "finished" and run.trial is None:
            seeds[run.arm, run.seed].append(run)
    whole: dict[str, list[Run]] = defaultdict(list)
    for (arm, _), own in seeds.items():
        if len(own) == folds:
            whole[arm] += own
    return {arm: Arm(own, metric) for arm, own in whole.items()}
