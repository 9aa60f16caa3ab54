"""The plans that know all their settings in advance. Each gives a method's departures from its base."""

import math
from collections.abc import Callable
from itertools import product
from typing import Any

from study.common.errors import StudyError
from study.plans.data import StudyData, labelled_count
from study.plans.space import Space

MAX_RUNS = 20_000
SCALE_AXES = ("pretext_subjects", "width", "steps")
EPOCH_FRACTIONS = [0.01, 0.05, 0.1, 0.25, 0.5, 1.0]
Points = list[dict[str, Any]]


def too_many(count: int) -> StudyError:
    return StudyError(f"that makes {count:,} runs or more, and the limit is {MAX_RUNS:,}. Vary less, or search.")


def _doublings(largest: int) -> list[int]:
    """At most eight sizes, each about half the next."""
    return sorted({math.ceil(largest / 2**halvings) for halvings in range(8)})


def _one_at_a_time(axes: dict[str, list[Any]]) -> Points:
    return [{name: value} for name, values in axes.items() for value in values]


def _varied(space: Space) -> dict[str, list[Any]]:
    return {name: space.levels(name, axis) for name, axis in space.varied.items()}


def grid(space: Space, data: StudyData) -> Points:
    axes = _varied(space)
    if (count := math.prod(map(len, axes.values()))) > MAX_RUNS:
        raise too_many(count)
    return [dict(zip(axes, values, strict=True)) for values in product(*axes.values())]


def sensitivity(space: Space, data: StudyData) -> Points:
    axes = space.varied if space.config.vary else space.declared()
    return [{}, *_one_at_a_time({name: space.levels(name, axis, through_base=True) for name, axis in axes.items()})]


def scale(space: Space, data: StudyData) -> Points:
    if others := space.varied.keys() - SCALE_AXES:
        raise StudyError(
            f"the scale plan varies {', '.join(SCALE_AXES)}, not {min(others)}. Use --set, or --plan grid."
        )
    axes = _varied(space)
    if not space.config.vary and "pretext_subjects" in space.names:
        axes = {"pretext_subjects": _doublings(min(len(split.pretext) for split in data.splits))}
    return _one_at_a_time(axes) or [{}]


def labels(space: Space, data: StudyData) -> Points:
    if others := space.varied.keys() - {"label_fraction"}:
        raise StudyError(f"the labels plan varies label_fraction, not {min(others)}. Use --set, or --plan grid.")
    people = len(data.splits[0].train)
    by_person = space.base["label_unit"] == "subject"
    default = [round(count / people, 4) for count in _doublings(people)] if by_person else EPOCH_FRACTIONS
    fractions = _varied(space).get("label_fraction", default)
    if by_person and space.config.format_version > 1:  # of shares that come to the same people, the nearest stands
        nearest_last = sorted(fractions, key=lambda share: -abs(share * people - labelled_count(share, people)))
        counts = {
            tuple(labelled_count(share, len(split.train)) for split in data.splits): share for share in nearest_last
        }
        fractions = [share for share in fractions if share in counts.values()]
    return _one_at_a_time({"label_fraction": fractions})


def ablation(space: Space, data: StudyData) -> Points:
    return [{}, *(_one_at_a_time(_varied(space)) if space.config.vary else space.method.ablations(data.signal))]


PLANS: dict[str, Callable[[Space, StudyData], Points]] = {
    plan.__name__: plan for plan in (grid, sensitivity, scale, labels, ablation)
}
