"""Who is in which group. Splits are by person, and held-out people are in no other group."""

from pathlib import Path
from typing import Annotated, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from study.common.errors import StudyError, explain, some
from study.common.text import parse_document, read_small

HELD_OUT_SHARE = 0.2
#: Beyond this many people a group makes every probe slower, and its score hardly surer.
MAX_GROUP = 100
DRAWS = 300
Share = Annotated[float, Field(gt=0, lt=1)]


class Split(BaseModel):
    model_config = ConfigDict(extra="forbid", coerce_numbers_to_str=True, str_strip_whitespace=True)

    pretext: list[str] = []
    train: list[str] = Field(min_length=1)
    validation: list[str] = []
    test: list[str] = Field(min_length=1)

    @model_validator(mode="after")
    def _does_not_leak(self) -> Self:
        groups = self.model_dump()
        for name, people in groups.items():
            if len(set(people)) < len(people):
                raise ValueError(f"`{name}` lists someone twice")
            for held_out in {"validation", "test"} - {name}:
                if both := set(people) & set(groups[held_out]):
                    raise ValueError(f"{some(sorted(both))} cannot be in both `{held_out}` and `{name}`: that leaks")
        return self


class Groups(BaseModel):
    """Shares of the scored people. Given `train`, the pretext group is everyone else, as in the papers."""

    model_config = ConfigDict(extra="forbid")

    train: Share | None = None
    validation: Share = HELD_OUT_SHARE
    test: Share = HELD_OUT_SHARE


def read_split(path: Path) -> Split:
    try:
        return Split.model_validate(parse_document(read_small(path), path))
    except ValidationError as error:
        raise StudyError(f"--split {path}: {explain(error)}.") from error


def check_split(split: Split, people: dict[str, np.ndarray], pretext_people: dict[str, np.ndarray]) -> None:
    for name, listed in split.model_dump().items():
        known = pretext_people if name == "pretext" else people
        if unknown := [person for person in listed if person not in known]:
            raise StudyError(f"--split: `{name}` names {some(unknown)}, but the data has {some(known)}.")
        if name != "pretext" and (unscored := [person for person in listed if not known[person].any()]):
            raise StudyError(f"--split: {some(unscored)} in `{name}` has no scored epoch; move them to `pretext`.")


def _imbalance(groups: list[np.ndarray]) -> tuple[float, ...]:
    """Stages that a group all but lacks count first, in the groups' order; then uneven shares."""
    totals = np.array([group.sum(0) for group in groups])
    shares, overall = totals / totals.sum(1, keepdims=True), totals.sum(0) / totals.sum()
    return (*(shares < overall / 4).sum(1), np.abs(shares - overall).sum())


def draw_split(people: dict[str, np.ndarray], groups: Groups | None, seed: int) -> Split:
    """`people` has each person's epochs by stage. Of many seeded draws, takes the most even."""
    scored = np.array([name for name, counts in people.items() if counts.any()])
    shares, limit = groups or Groups(), len(scored) if groups else MAX_GROUP
    test, validation, train = (
        min(limit, max(1, round(share * len(scored)))) for share in (shares.test, shares.validation, shares.train or 1)
    )
    train = min(train, len(scored) - test - validation)
    if len(scored) < 3:
        raise StudyError(
            f"a study needs at least 3 people with scored epochs, to train, validate and test on, and the data has "
            f"{len(scored)}. Add recordings or hypnograms, or tell people apart with `prepare --subject-pattern`."
        )
    if train < 1:
        raise StudyError(f"--groups leaves none of the {len(scored)} scored people to train on; lower its shares.")
    counts, rng = np.array([people[name] for name in scored]), np.random.default_rng(seed)
    draws = [np.split(rng.permutation(len(scored)), np.cumsum([train, test, validation]))[:3] for _ in range(DRAWS)]
    best = min(draws, key=lambda draw: _imbalance([counts[group] for group in draw]))
    trained, tested, validated = (sorted(scored[group].tolist()) for group in best)
    taken = {*tested, *validated, *(trained if shares.train else [])}
    return Split(pretext=[n for n in people if n not in taken], train=trained, validation=validated, test=tested)


def cut_folds(pool: list[str], pretext: list[str], folds: int | str) -> list[Split]:
    """Each of `pool` is tested once, in order. The people after a test fold validate it."""
    count = len(pool) if folds == "loso" else int(folds)
    if count > len(pool) or len(pool) < 3 or (count, len(pool)) == (2, 3):
        raise StudyError(f"--folds {folds} is too many or too few for {len(pool)} scored people.")
    splits = []
    for part in np.array_split(np.arange(len(pool)), count):
        others = pool[part[-1] + 1 :] + pool[: part[0]]
        validated = max(1, round(HELD_OUT_SHARE * len(others)))
        test, validation = [pool[index] for index in part], others[:validated]
        kept = [name for name in pretext if name not in {*test, *validation}]
        splits.append(Split(pretext=kept, train=sorted(others[validated:]), validation=validation, test=test))
    return splits


def nested_sample(people: list[str], count: int | None, seed: int) -> list[str]:
    """For one seed, each smaller sample lies within each larger one."""
    return sorted(np.random.default_rng([seed, 1]).permutation(sorted(people))[:count].tolist())
