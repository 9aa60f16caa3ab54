"""Lists the settings of each plan that knows them all in advance.

A setting is given as its changes to the method's base setting, so `{}` is the base setting itself.
"""

import math
from collections.abc import Callable
from itertools import product
from typing import Any

from reports.statistics.scaling_study import AXES
from study.common.errors import StudyError
from study.plans import migrations
from study.plans.channels import chosen_channels, select_channels
from study.plans.data import StudyData, labelled_count
from study.plans.scaling_design import scaling_law_settings
from study.plans.space import ParameterSpace

MAX_RUNS = 20_000
EPOCH_FRACTIONS = [0.01, 0.05, 0.1, 0.25, 0.5, 1.0]
Settings = list[dict[str, Any]]


def check_run_count(count: int) -> None:
    """Raises StudyError if a study would have more runs than the limit."""
    if count > MAX_RUNS:
        raise StudyError(f"that makes {count:,} runs or more, and the limit is {MAX_RUNS:,}. Vary less, or search.")


def _doubling_sizes(largest: int) -> list[int]:
    """Returns up to eight rising sizes that end in `largest`, each about half the next."""
    return sorted({math.ceil(largest / 2**halvings) for halvings in range(8)})


def _one_at_a_time(levels: dict[str, list[Any]]) -> Settings:
    """Returns a setting for each value of each parameter, in which that parameter alone is changed."""
    return [{name: value} for name, values in levels.items() for value in values]


def _varied_levels(space: ParameterSpace) -> dict[str, list[Any]]:
    """Returns the values to run for each parameter of `--vary`."""
    return {name: space.levels(name, axis) for name, axis in space.varied.items()}


def all_combinations(levels: dict[str, list[Any]]) -> Settings:
    """Returns every combination of these parameters' values. For no parameters, that is the one empty setting."""
    check_run_count(math.prod(map(len, levels.values())))
    return [dict(zip(levels, values, strict=True)) for values in product(*levels.values())]


def grid_settings(space: ParameterSpace, data: StudyData) -> Settings:
    """Returns every combination of the varied parameters' values."""
    return all_combinations(_varied_levels(space))


def sensitivity_settings(space: ParameterSpace, data: StudyData) -> Settings:
    """Returns the base setting, and then those that change one parameter at a time."""
    levels = {name: space.levels(name, axis, include_base=True) for name, axis in space.axes_to_explore().items()}
    return [{}, *_one_at_a_time(levels)]


def scale_settings(space: ParameterSpace, data: StudyData) -> Settings:
    """Returns settings that change one size at a time. By default that is the number of people to pretrain on."""
    others = space.varied.keys() - AXES
    if others:
        raise StudyError(f"the scale plan varies {', '.join(AXES)}, not {min(others)}. Use --set, or --plan grid.")
    levels = _varied_levels(space)
    if not space.config.vary and "pretext_subjects" in space.param_names:
        pools = [data.pretext_pool(fold, space.base["pretext_cohorts"]) for fold in range(len(data.splits))]
        levels = {"pretext_subjects": _doubling_sizes(min(map(len, pools)))}
    return _one_at_a_time(levels) or [{}]


def _distinct_fractions(fractions: list[float], data: StudyData) -> list[float]:
    """Returns label fractions that each give another number of labelled people. Of several, the most exact is kept."""
    people = len(data.splits[0].train)

    def rounding_error(fraction: float) -> float:
        return abs(fraction * people - labelled_count(fraction, people))

    by_counts = {}
    for fraction in sorted(fractions, key=rounding_error, reverse=True):
        by_counts[tuple(labelled_count(fraction, len(split.train)) for split in data.splits)] = fraction
    return [fraction for fraction in fractions if fraction in by_counts.values()]


def labels_settings(space: ParameterSpace, data: StudyData) -> Settings:
    """Returns a setting for each share of the training labels: of the people, or of the epochs."""
    others = space.varied.keys() - {"label_fraction"}
    if others:
        raise StudyError(f"the labels plan varies label_fraction, not {min(others)}. Use --set, or --plan grid.")
    fractions = _varied_levels(space).get("label_fraction")
    if space.base["label_unit"] == "subject":
        people = len(data.splits[0].train)
        fractions = fractions or [round(count / people, 4) for count in _doubling_sizes(people)]
        distinct = _distinct_fractions(fractions, data)
        fractions = migrations.label_fractions_of_format(space.config.format_version, fractions, distinct)
    return _one_at_a_time({"label_fraction": fractions or EPOCH_FRACTIONS})


def ablation_settings(space: ParameterSpace, data: StudyData) -> Settings:
    """Returns the base setting, and then the method's own ablations, or those that `--vary` gives."""
    if space.config.vary:
        return [{}, *_one_at_a_time(_varied_levels(space))]
    return [{}, *space.method.ablations(select_channels(data.signal, chosen_channels(space.method.Params, space.base)))]


PLANS: dict[str, Callable[[ParameterSpace, StudyData], Settings]] = {
    "grid": grid_settings,
    "sensitivity": sensitivity_settings,
    "scale": scale_settings,
    "scaling-law": scaling_law_settings,
    "labels": labels_settings,
    "ablation": ablation_settings,
}
