"""Chooses the flags of `sweep` that may mend a problem in training."""

from typing import Any, NamedTuple

from reports.statistics.diagnosis import Diagnosis
from reports.statistics.study_results import StudyResults

LONGER = 4
RATE_FACTOR = 10


class Remedy(NamedTuple):
    """A change of settings, and the study that tries it."""

    advice: str
    #: The end of the new study's name.
    suffix: str = ""
    #: There are none if no flag makes the change.
    flags: tuple[str, ...] = ()
    #: How many times as long as this study's training the new one's takes.
    cost_factor: float = 1


def _is_varied(results: StudyResults, parameter: str) -> bool:
    """Returns whether the study already tries several values of a parameter."""
    metadata = results.metadata
    return any(parameter in [*metadata.axes[method], *metadata.tuned.get(method, {})] for method in metadata.axes)


def _train_longer(results: StudyResults, settings: dict[str, Any]) -> Remedy:
    """Returns the remedy that trains every method for longer, so that they stay comparable."""
    advice = f"Train {LONGER} times as long."
    if results.plan.varies_sizes:
        advice = f"What this study says of sizes rests on networks that had not finished learning. {advice}"
    trained = [run for run in results.runs if run.role != "control" and run.budget]
    longest = {run.method: run.budget for run in sorted(trained, key=lambda run: run.budget)}
    is_varied = _is_varied(results, "steps")
    if is_varied and (results.plan.is_search or "steps" in settings.get("tune", {})):
        return Remedy("Train for longer, by giving larger values of steps.")
    if is_varied:
        levels = sorted({run.budget for run in trained})
        flags = ["--vary", f"steps={','.join(str(LONGER * steps) for steps in levels)}"]
    elif settings.get("passes"):
        flags = ["--passes", f"{LONGER * settings['passes']:g}"]
    elif len(set(longest.values())) == 1 and not any(key.endswith(".steps") for key in settings.get("set", {})):
        flags = ["--steps", str(LONGER * max(longest.values()))]
    else:
        flags = [word for method, steps in longest.items() for word in ("--set", f"{method}.steps={LONGER * steps}")]
    return Remedy(advice, "longer", tuple(flags), LONGER)


def _lower_rate(results: StudyResults, diagnoses: list[Diagnosis]) -> Remedy:
    """Returns the remedy that lowers the learning rate of these methods."""
    if _is_varied(results, "lr"):
        return Remedy("Try lower learning rates (lr) than this study did: too high a rate is the usual cause.")
    flags: list[str] = []
    for run in (diagnosis.arm.first_run for diagnosis in diagnoses):
        flags += ["--set", f"{run.method}.lr={run.params['lr'] / RATE_FACTOR:g}"]
    return Remedy(
        "Lower the learning rate: too high a rate is the usual cause of a collapse.", "lower-lr", tuple(flags)
    )


def _can_tune_rate(results: StudyResults, settings: dict[str, Any]) -> bool:
    """Returns whether `--tune lr=…` can be added to the study."""
    metadata = results.metadata
    is_set_for_one = any(key.endswith(".lr") for key in settings.get("set", {}))
    has_validation = metadata.group_sizes["validation"] > 0
    return not results.plan.is_search and has_validation and not (is_set_for_one or _is_varied(results, "lr"))


def choose_remedies(results: StudyResults, diagnoses: list[Diagnosis], settings: dict[str, Any]) -> list[Remedy]:
    """Returns what to try for these diagnoses. `settings` is the content of the study's `study.yaml`."""
    remedies = []
    collapsed = [one for one in diagnoses if {"failed", "collapsed"} & set(one.problems)]
    if collapsed:
        remedies.append(_lower_rate(results, collapsed))
    stalled = [one for one in diagnoses if one.problems == ["no gain"]]
    tunes_rate = bool(stalled) and _can_tune_rate(results, settings)
    if any("loss falling" in one.problems for one in diagnoses) or (stalled and not tunes_rate):
        remedies.append(_train_longer(results, settings))
    if tunes_rate:
        rate = stalled[0].arm.first_run.params["lr"]
        rates = f"lr={rate / RATE_FACTOR:g},{rate:g},{rate * RATE_FACTOR:g}"
        remedies.append(Remedy("Try a lower and a higher learning rate.", "tune-lr", ("--tune", rates), 3))
    return remedies
