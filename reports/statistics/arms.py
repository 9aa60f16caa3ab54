"""An arm is one setting over its seeds and folds.

A run that diverged or collapsed stays in its arm, and scores as the majority class does. That is what a probe makes of
a constant embedding. Leaving such runs out would flatter the setting that caused them.
"""

from collections import Counter, defaultdict
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from reports.runs import Run, Scores, scales_by_night
from reports.statistics.estimates import Counts


def always_predict(stage: int, scores: Scores | None) -> Scores | None:
    """Returns the confusion matrices of the same people, had every epoch been given this stage."""
    if scores is None:
        return None
    confusion = np.zeros_like(scores.confusion)
    confusion[:, :, stage] = np.sum(scores.confusion, -1)
    return Scores.model_construct(subjects=scores.subjects, confusion=confusion.tolist())


@dataclass(frozen=True, eq=False)
class Arm:
    runs: list[Run]
    metric: str

    @property
    def first(self) -> Run:
        return self.runs[0]

    @cached_property
    def finished(self) -> list[Run]:
        return [run for run in self.runs if run.status == "finished"]

    @property
    def failures(self) -> int:
        return len(self.runs) - len(self.finished)

    @property
    def predicts_one_stage(self) -> bool:
        return self.first.method == "majority" or not self.finished

    @property
    def scaled(self) -> bool:
        """Whether its embeddings were standardised within each night."""
        return any(scales_by_night(run.params) for run in self.runs)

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
        return self._counts("validation") if all(run.validation for run in self.runs) else None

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
        runs = []
        for run in self.runs:
            scores = {group: always_predict(run.majority, getattr(run, group)) for group in ("validation", "test")}
            runs.append(run.model_copy(update=names | blank | scores | {"status": "finished"}))
        return Arm(runs, self.metric)

    def under_scaling(self, by_night: bool) -> "Arm | None":
        """Returns the arm as probed with or without scaling within the night, or None if it was not."""
        scores = [run.test if scales_by_night(run.params) == by_night else run.test_other_scaling for run in self.runs]
        return self._rescored(scores)

    def with_hand_features(self) -> "Arm | None":
        """Returns the arm as probed together with the hand features, or None if it was not."""
        return self._rescored([run.test_with_hand_features for run in self.runs])

    def _rescored(self, tests: list[Scores | None]) -> "Arm | None":
        runs = []
        for run, test in zip(self.runs, tests, strict=True):
            if run.status != "finished":
                runs.append(run)
            elif test is None:
                return None
            else:
                runs.append(run.model_copy(update={"test": test, "validation": None}))
        return Arm(runs, self.metric) if self.finished else None


def join(parts: list[Arm]) -> Arm | None:
    """One arm from a part for each fold, on the seeds that all have."""
    seeds = set.intersection(*({run.seed for run in part.runs} for part in parts))
    runs = [run for part in parts for run in part.runs if run.seed in seeds]
    return Arm(runs, parts[0].metric) if runs else None


def score_failures(runs: list[Run]) -> list[Run]:
    """Returns copies of the runs that diverged or collapsed, with the scores of the majority class.

    The people and their stages come from a finished run of the same fold. Without one, a failure cannot be scored.
    """
    finished: dict[int, list[Run]] = defaultdict(list)
    for run in runs:
        if run.status == "finished":
            finished[run.fold].append(run)
    by_fold = {}
    for fold, others in finished.items():
        [(majority, _)] = Counter(run.majority for run in others).most_common(1)
        by_fold[fold] = {
            "majority": majority,
            "validation": always_predict(majority, others[0].validation),
            "test": always_predict(majority, others[0].test),
        }
    return [run.model_copy(update=by_fold[run.fold]) for run in runs if run.failed_by_setting and run.fold in by_fold]


def make_arms(runs: list[Run], folds: int, metric: str) -> dict[str, Arm]:
    """A seed counts only once all its folds have a result. A search's trials are left out, as they were chosen on."""
    failures = {run.key: run for run in score_failures(runs)}
    seeds: dict[tuple[str, int], list[Run]] = defaultdict(list)
    for run in runs:
        if run.trial is None and (run.status == "finished" or run.key in failures):
            seeds[run.arm, run.seed].append(failures.get(run.key, run))
    whole: dict[str, list[Run]] = defaultdict(list)
    for (arm, _), own in seeds.items():
        if len(own) == folds:
            whole[arm] += own
    return {arm: Arm(own, metric) for arm, own in whole.items()}
