"""Which parameters a search's trials point to."""

import warnings

from reports.runs import Run, spell

MIN_TRIALS = 8


def comparable(runs: list[Run]) -> tuple[list[Run], list[float], str]:
    """Trials that trained equally long: those that finished, or if they are few, all at the first rung."""
    finished = [run for run in runs if run.status == "finished"]
    probed = [run for run in runs if run.rungs]
    if len(finished) < MIN_TRIALS <= len(probed) and len({min(run.rungs) for run in probed}) == 1:
        step = min(probed[0].rungs)
        return probed, [run.rungs[step] for run in probed], f" at step {step}"
    return finished, [run.validation_score() for run in finished], ""


def importance(values: dict[str, list[object]], logs: dict[str, bool], scores: list[float]) -> dict[str, float]:
    """Optuna's functional analysis of variance, largest share first."""
    import optuna
    from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution

    optuna.logging.set_verbosity(optuna.logging.WARNING)
    distributions: dict[str, BaseDistribution] = {}
    columns: dict[str, list[object]] = {}
    for name, column in values.items():
        numbers = [value for value in column if isinstance(value, int | float)]
        if len(numbers) == len(column):
            distributions[name] = FloatDistribution(min(numbers), max(numbers), log=logs[name] and min(numbers) > 0)
            columns[name] = column
        else:
            distributions[name] = CategoricalDistribution(sorted(set(map(spell, column))))
            columns[name] = list(map(spell, column))
    study = optuna.create_study(direction="maximize")
    for index, score in enumerate(scores):
        params = {name: column[index] for name, column in columns.items()}
        study.add_trial(optuna.trial.create_trial(params=params, distributions=distributions, value=score))
    with warnings.catch_warnings(action="ignore"):
        evaluator = optuna.importance.FanovaImportanceEvaluator(n_trees=32, seed=0)
        return optuna.importance.get_param_importances(study, evaluator=evaluator)
