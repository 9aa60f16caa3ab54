"""Splits people into groups. Validation and test people are in no other group.

The pretext group is pretrained on without its labels. The train group's labels fit the probe. Choices are made on the
validation group, and scores are reported on the test group.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from study.common.errors import StudyError, describe_validation_error, join_names
from study.common.text import parse_document, read_small_file

HELD_OUT_SHARE = 0.2
MIN_SCORED_PEOPLE = 3
#: Beyond this many people a group makes every probe slower, and its score hardly surer.
MAX_GROUP_SIZE = 100
#: A split is the most even of so many random ones.
CANDIDATE_SPLITS = 300
Share = Annotated[float, Field(gt=0, lt=1)]
#: By person, the number of their epochs in each stage.
StageCounts = dict[str, np.ndarray]


class Split(BaseModel):
    """The people in each group."""

    model_config = ConfigDict(extra="forbid", coerce_numbers_to_str=True, str_strip_whitespace=True)

    pretext: list[str] = []
    train: list[str] = Field(min_length=1)
    validation: list[str] = []
    test: list[str] = Field(min_length=1)

    @property
    def identity(self) -> str:
        """The text that stands for it in stored hashes. It must never change."""
        return f"pretext={self.pretext} train={self.train} validation={self.validation} test={self.test}"

    def with_validation(self, people: list[str]) -> "Split":
        """Returns the split with these people moved to the validation group. A group may be left empty."""
        moved = set(people)
        groups = {name: [one for one in group if one not in moved] for name, group in self.model_dump().items()}
        return self.model_copy(update=groups | {"validation": sorted({*self.validation, *moved})})

    @model_validator(mode="after")
    def _check_no_leak(self) -> Self:
        """Raises ValueError if someone is listed twice, or a validation or test person is in another group too."""
        groups = self.model_dump()
        for name, people in groups.items():
            if len(set(people)) < len(people):
                raise ValueError(f"`{name}` lists someone twice")
            for held_out in {"validation", "test"} - {name}:
                both = sorted(set(people) & set(groups[held_out]))
                if both:
                    raise ValueError(f"{join_names(both)} cannot be in both `{held_out}` and `{name}`: that leaks")
        return self


class GroupShares(BaseModel):
    """The shares of the scored people that are given. With `train`, the pretext group is everyone else."""

    model_config = ConfigDict(extra="forbid")

    train: Share | None = None
    validation: Share | None = None
    test: Share | None = None

    @property
    def identity(self) -> dict[str, float | None]:
        """What stands for it in stored hashes. It must never change."""
        return {
            "train": self.train,
            "validation": self.validation or HELD_OUT_SHARE,
            "test": self.test or HELD_OUT_SHARE,
        }


def read_split(path: Path) -> Split:
    """Reads a split from a JSON or YAML file. Raises StudyError if it is malformed or leaks."""
    try:
        return Split.model_validate(parse_document(read_small_file(path), path))
    except ValidationError as error:
        raise StudyError(f"--split {path}: {describe_validation_error(error)}.") from error


def check_split(split: Split, people: StageCounts, pretext_people: StageCounts, has_stages: bool = True) -> None:
    """Raises StudyError if a split names someone who is not in the data, or gives labels to someone without any."""
    for group, listed in split.model_dump().items():
        known = pretext_people if group == "pretext" else people
        unknown = [person for person in listed if person not in known]
        if unknown:
            raise StudyError(f"--split: `{group}` names {join_names(unknown)}, but the data has {join_names(known)}.")
        unscored = [person for person in listed if not known[person].any()]
        if unscored and has_stages and group != "pretext":
            raise StudyError(
                f"--split: {join_names(unscored)} in `{group}` has no scored epoch; move them to `pretext`."
            )


def _stage_imbalance(groups: list[np.ndarray]) -> tuple[float, ...]:
    """Returns a sort key that is lower for groups whose mix of sleep stages is more alike.

    It first counts the stages that each group all but lacks, and then sums how far all shares are from the mean.

    Args:
        groups: For each group, its counts of epochs, of shape (people, stages).
    """
    totals = np.array([group.sum(0) for group in groups])
    shares = totals / totals.sum(1, keepdims=True)
    overall = totals.sum(0) / totals.sum()
    return (*(shares < overall / 4).sum(1), np.abs(shares - overall).sum())


def draw_split(people: StageCounts, shares: GroupShares | None, seed: int, max_size: int = MAX_GROUP_SIZE) -> Split:
    """Draws many random splits, and returns the one whose groups have the most similar mix of sleep stages.

    Args:
        people: By person, the number of their epochs in each stage. People without any can only be pretrained on.
        shares: The groups' sizes. Without one, validation and test get a fifth each, and the train group the rest.
        seed: The seed of the draws.
        max_size: The most people in a group whose share is not given.

    Raises:
        StudyError: If there are too few scored people.
    """
    scored = np.array([name for name, counts in people.items() if counts.any()])
    if len(scored) < MIN_SCORED_PEOPLE:
        raise StudyError(
            f"a study needs at least 3 people with scored epochs, to train, validate and test on, and the data has "
            f"{len(scored)}. Add recordings or hypnograms, or tell people apart with `prepare --subject-pattern`. "
            "Without hypnograms, give a --target."
        )
    shares = shares or GroupShares()

    def size(given: float | None, default: float) -> int:
        count = max(1, round((given or default) * len(scored)))
        return count if given else min(count, max_size)

    held_out_sizes = [size(shares.test, HELD_OUT_SHARE), size(shares.validation, HELD_OUT_SHARE)]
    train_size = min(size(shares.train, 1), len(scored) - sum(held_out_sizes))
    if train_size < 1:
        raise StudyError(f"--groups leaves none of the {len(scored)} scored people to train on; lower its shares.")
    counts = np.array([people[name] for name in scored])
    boundaries = np.cumsum([train_size, *held_out_sizes])
    rng = np.random.default_rng(seed)
    candidates = [np.split(rng.permutation(len(scored)), boundaries)[:3] for _ in range(CANDIDATE_SPLITS)]
    best = min(candidates, key=lambda groups: _stage_imbalance([counts[group] for group in groups]))
    train, test, validation = (sorted(scored[group].tolist()) for group in best)
    not_pretext = {*test, *validation, *(train if shares.train else [])}
    pretext = [name for name in people if name not in not_pretext]
    return Split(pretext=pretext, train=train, validation=validation, test=test)


def make_folds(people: list[str], pretext: list[str], folds: int | str, choosers: Sequence[str] = ()) -> list[Split]:
    """Returns a split for each fold of a cross-validation by person.

    Args:
        people: Each is tested once, in this order. A fold is validated by the people who follow its test people.
        pretext: Those who may be pretrained on, in the folds that do not hold them out.
        folds: The number of folds, or `loso` to leave one subject out at a time.
        choosers: People who choose the settings. If there are any, they validate every fold, and none tests them.

    Raises:
        StudyError: If there are too few people for so many folds.
    """
    people = [person for person in people if person not in choosers]
    fold_count = len(people) if folds == "loso" else int(folds)
    has_no_train_group = len(people) < 2 if choosers else len(people) < 3 or (fold_count, len(people)) == (2, 3)
    if fold_count > len(people) or has_no_train_group:
        besides = f", besides the {len(choosers)} who choose the settings" if choosers else ""
        raise StudyError(f"--folds {folds} is too many or too few for {len(people)} scored people{besides}.")
    splits = []
    for indices in np.array_split(np.arange(len(people)), fold_count):
        test = [people[index] for index in indices]
        others = people[indices[-1] + 1 :] + people[: indices[0]]
        validation_size = 0 if choosers else max(1, round(HELD_OUT_SHARE * len(others)))
        validation = list(choosers) or others[:validation_size]
        held_out = {*test, *validation}
        allowed = [name for name in pretext if name not in held_out]
        splits.append(Split(pretext=allowed, train=sorted(others[validation_size:]), validation=validation, test=test))
    return splits


def nested_sample(people: list[str], count: int | None, seed: int) -> list[str]:
    """Returns `count` people at random, or all for None. For one seed, each smaller sample lies within each larger."""
    return sorted(np.random.default_rng([seed, 1]).permutation(sorted(people))[:count].tolist())
