"""Every choice that a study makes. None of them looks at a test score."""

from reports.runs import Run, order
from reports.statistics.arms import Arm, make_arms

#: Parameters of which more is expected to be no worse, the most telling first.
AMOUNTS = ("pretext_subjects", "label_fraction", "steps", "width")


def search_winner(trials: list[Run]) -> Run | None:
    """The earliest of the best."""
    finished = [run for run in trials if run.status == "finished" and run.trial is not None]
    return max(finished, key=lambda run: (run.validation_f1, -(run.trial or 0)), default=None)


def best_on_validation(arms: list[Arm]) -> Arm | None:
    """With no validation group there is a best only if there is no choice."""
    if len(arms) == 1:
        return arms[0]
    return max((arm for arm in arms if arm.validation), key=lambda arm: arm.validation.score(), default=None)  # type: ignore[union-attr]


def _unchosen(arms: list[Arm]) -> list[Arm]:
    """With nobody to choose on: the most data, where amounts are all that varies, and else the base setting."""
    varied = [name for name in AMOUNTS if any(name in arm.first.point for arm in arms)]
    if varied and all(arm.first.point.keys() <= {*AMOUNTS} for arm in arms):
        return [max(arms, key=lambda arm: [order(arm.first.params[name]) for name in varied])]
    return [arm for arm in arms if not arm.first.point]


def method_choices(runs: list[Run], arms: dict[str, Arm]) -> list[Arm]:
    """For each method, the setting that the study stands by: its search's confirmed winner, or its best."""
    chosen = []
    for method in dict.fromkeys(run.method for run in runs if run.role != "control"):
        own = [arm for arm in arms.values() if arm.first.method == method and arm.first.role != "control"]
        winner = search_winner([run for run in runs if run.method == method])
        best = arms.get(winner.arm) if winner else best_on_validation(own)
        chosen += [best] if best else _unchosen(own)
    return chosen


def chosen_run(runs: list[Run]) -> Run | None:
    """The model that `predict` uses: of the best setting, the best run."""
    arm = best_on_validation(method_choices(runs, make_arms(runs)))
    return max(arm.runs, key=lambda run: run.validation_f1 or 0) if arm else search_winner(runs)


def controls_of(arm: Arm, arms: dict[str, Arm]) -> list[Arm]:
    return [arms[key] for _, key in sorted(arm.first.controls.items(), reverse=True) if key in arms]


def leading_arms(runs: list[Run], folds: int | None = None) -> list[Arm]:
    """Each method's choice and its base setting, then their controls."""
    arms = make_arms(runs, folds)
    chosen = method_choices(runs, arms)
    bases = [arm for arm in arms.values() if not arm.first.point and arm.first.role != "control"]
    leading = sorted(chosen + bases, key=lambda arm: arm.first.method) or list(arms.values())
    controls = [control for arm in leading for control in controls_of(arm, arms)]
    shown = {arm.first.arm: arm for arm in leading + controls}
    return [*shown.values(), leading[0].majority()] if leading else []
