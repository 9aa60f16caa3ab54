"""Chooses the parameters of `--tune` anew at every setting, on the validation people.

Such a *nuisance parameter*, like the learning rate, is not what the study asks about. But left at one value, it could
make a setting look worse only because that value does not suit it.
"""

from collections import defaultdict
from typing import Any, NamedTuple

from reports.metadata import StudyMetadata
from reports.statistics.arms import Arm
from reports.statistics.selection import best_in_each_fold


class TunedArms(NamedTuple):
    """A study's arms after tuning, by key, and for each tuned one the keys of the arms that it was chosen from."""

    arms: dict[str, Arm]
    candidates: dict[str, list[str]]


def choose_tuned_arms(arms: dict[str, Arm], metadata: StudyMetadata) -> TunedArms:
    """Replaces the arms that differ only in tuned parameters by the best of them on validation, in each fold.

    In the chosen arm's runs, the tuned parameters no longer count as differences from the base setting.
    """
    untuned = {}
    keys_by_setting: dict[str, list[str]] = defaultdict(list)
    for key, arm in arms.items():
        run = arm.first_run
        tuned = metadata.tuned.get(run.method)
        if not tuned or arm.is_control:
            untuned[key] = arm
        else:
            others = sorted((name, repr(value)) for name, value in run.overrides.items() if name not in tuned)
            keys_by_setting[f"{run.method} {others}"].append(key)
    chosen = {}
    for setting, keys in keys_by_setting.items():
        best = best_in_each_fold([arms[key] for key in keys], metadata.choosing_folds)
        if best:
            tuned = metadata.tuned[best.first_run.method]
            overrides = {name: value for name, value in best.first_run.overrides.items() if name not in tuned}
            chosen[setting] = Arm([run.replace(arm=setting, overrides=overrides) for run in best.runs], best.metric)
    return TunedArms(chosen | untuned, dict(keys_by_setting))


def chosen_values(arm: Arm, parameter: str) -> list[Any]:
    """Returns the values of a tuned parameter that an arm ended with: several, if its folds chose differently."""
    return list(dict.fromkeys(run.params[parameter] for run in arm.runs))


def edge_values(values: list[Any]) -> list[Any]:
    """Returns the lowest and the highest of a tuned parameter's values. Those that are not numbers have no edge."""
    has_edges = len(values) > 1 and all(isinstance(value, int | float) for value in values)
    return [min(values), max(values)] if has_edges else []
