"""Predicts each person's target from their pooled embeddings, by ridge regression. It reads no stage label."""

from collections.abc import Iterator

import numpy as np

from reports.targets import TargetScores
from study.evaluation.embedding import Features
from study.plans.targets import Target
from study.shards.manifest import RecordingEntry

#: By person, one row of features.
Pooled = dict[str, np.ndarray]
FOLDS = 5
#: The penalties to choose from, for each feature.
PENALTIES = np.logspace(-3, 3, 13)
#: Features are cut at so many standard deviations, so that one noisy night cannot throw a prediction far out.
MAX_DEVIATIONS = 5


def pool_by_person(features: Features, entries: list[RecordingEntry]) -> Pooled:
    """Returns the mean and the standard deviation of each person's embeddings, over all epochs of their recordings."""
    names_by_person: dict[str, list[str]] = {}
    for entry in entries:
        names_by_person.setdefault(entry.subject, []).append(entry.name)
    pooled = {}
    for person, names in names_by_person.items():
        rows = np.concatenate([features[name] for name in names], dtype=np.float64)
        pooled[person] = np.concatenate([rows.mean(0), rows.std(0)])
    return pooled


def _standardise(known: np.ndarray, new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Scales both sets of rows by the mean and deviation of the `known` ones. A missing value becomes that mean."""
    masked = np.ma.masked_invalid(known)
    mean = masked.mean(0).filled(0)
    deviation = masked.std(0).filled(0)
    scale = np.where(deviation > 1e-6 * np.abs(mean), deviation, np.inf)
    first, second = (
        np.nan_to_num((rows - mean) / scale).clip(-MAX_DEVIATIONS, MAX_DEVIATIONS) for rows in (known, new)
    )
    return first, second


def _guess(values: np.ndarray, class_count: int, count: int) -> np.ndarray:
    """Returns the predictions for so many people of a probe that knows only these training values."""
    return np.zeros((count, class_count)) if class_count else np.full((count, 1), np.median(values))


def ridge_weights(features: np.ndarray, outputs: np.ndarray, penalties: np.ndarray) -> np.ndarray:
    """Returns the weights of ridge regression on centred data, under the penalty with the least leave-one-out error.

    That is scikit-learn's `RidgeCV`. Here all penalties share one decomposition, which for thousands of people is
    several times faster.
    """
    features = features - features.mean(0)
    outputs = outputs - outputs.mean(0)
    if len(features) > features.shape[1]:
        variances, directions = np.linalg.eigh(features.T @ features)
    else:
        _, singular_values, rows = np.linalg.svd(features, full_matrices=False)
        variances = singular_values**2
        directions = rows.T
    rotated = features @ directions
    projected = rotated.T @ outputs
    shrinkage = 1 / (variances.clip(0)[:, None] + penalties)
    leverages = 1 / len(features) + np.square(rotated) @ shrinkage
    errors = [
        np.square((outputs - rotated @ (shrinkage[:, [index]] * projected)) / (1 - leverages[:, [index]])).mean()
        for index in range(len(penalties))
    ]
    return directions @ (shrinkage[:, [int(np.argmin(errors))]] * projected)


def fit_and_predict(known: np.ndarray, values: np.ndarray, class_count: int, new: np.ndarray) -> np.ndarray:
    """Fits ridge regression to some people, and predicts others. Its penalty is chosen on the former alone.

    Args:
        known: The training people's features, of shape (people, features).
        values: Their numbers, or the indices of their classes.
        class_count: The number of classes, or 0 for a number.
        new: The features of the people to predict.

    Returns:
        Their numbers, of shape (people, 1), or their score for each class. Scores have a mean of 0 and a deviation of
        1 over the training people, so that those of different folds can be ranked together.
    """
    known, new = _standardise(known, new)
    if not known.any() or not np.ptp(values):
        return _guess(values, class_count, len(new))
    outputs = np.eye(class_count)[values.astype(int)] if class_count else values[:, None]
    weights = ridge_weights(known, outputs, PENALTIES * known.shape[1])
    fitted, predicted = ((rows - known.mean(0)) @ weights + outputs.mean(0) for rows in (known, new))
    if class_count:
        return (predicted - fitted.mean(0)) / fitted.std(0).clip(1e-12)
    # The median, and not the mean, is what minimises an absolute error.
    return (predicted + np.median(outputs - fitted)).clip(values.min(), values.max())


def _age_and_sex(target: Target, people: list[str], like: Target) -> np.ndarray | None:
    """Returns these people's age and sex as features, or None if they lack what the training target `like` has.

    Ages come with their squares, since many conditions peak in middle age. What is not known is NaN.
    """
    if not like.covariates or not like.covariates.keys() <= target.covariates.keys():
        return None
    columns = []
    if "age" in like.covariates:
        ages = np.array([target.covariates["age"].get(person, np.nan) for person in people], float)
        columns += [ages, (ages - 50) ** 2]
    if "sex" in like.covariates:
        sexes = sorted(set(like.covariates["sex"].values()), key=str)
        if set(sexes).isdisjoint(target.covariates["sex"].values()):  # the two cohorts code it differently
            return None
        code = {sex: index for index, sex in enumerate(sexes)}
        columns.append(np.array([code.get(target.covariates["sex"].get(person, ""), np.nan) for person in people]))
    return np.stack(columns, 1)


def predict_people(
    target: Target, pooled: Pooled, training: list[str], new_target: Target, new_pooled: Pooled, people: list[str]
) -> TargetScores:
    """Fits a target's probes to the `training` people, and predicts other `people`, who may be of another cohort."""
    values = np.array([target.values[person] for person in training])
    class_count = len(target.classes)
    known = np.stack([pooled[person] for person in training])
    predicted = fit_and_predict(known, values, class_count, np.stack([new_pooled[person] for person in people]))
    by_age_and_sex = None
    known_covariates = _age_and_sex(target, training, target)
    new_covariates = _age_and_sex(new_target, people, target)
    if known_covariates is not None and new_covariates is not None:
        by_age_and_sex = (
            fit_and_predict(known_covariates, values, class_count, new_covariates).astype(np.float32).tolist()
        )
    return TargetScores(
        subjects=people,
        true=[new_target.values[person] for person in people],
        predicted=predicted.astype(np.float32).tolist(),
        guessed=_guess(values, class_count, len(people)).astype(np.float32).tolist(),
        by_age_and_sex=by_age_and_sex,
    )


def _folds(target: Target, people: list[str]) -> Iterator[list[str]]:
    """Yields the people of each fold. Classes are dealt out evenly. Every run gets the same folds."""
    shuffled = np.random.default_rng(0).permutation(people).tolist()
    if target.classes:
        shuffled.sort(key=target.values.__getitem__)
    yield from filter(None, (shuffled[start::FOLDS] for start in range(FOLDS)))


def cross_validate(target: Target, pooled: Pooled, people: list[str], tested: list[str] | None = None) -> TargetScores:
    """Predicts each fold of these people by a probe that was fitted, and had its penalty chosen, on the other folds.

    If `tested` is given, the others only help to fit.
    """
    parts = []
    wanted = set(tested or people)
    for fold in _folds(target, people):
        training = sorted(set(people) - set(fold))
        predicted = [person for person in fold if person in wanted]
        if predicted:
            parts.append(predict_people(target, pooled, training, target, pooled, predicted))
    lists = ("subjects", "true", "predicted", "guessed", "by_age_and_sex")
    joined = {name: [row for part in parts for row in getattr(part, name) or []] or None for name in lists}
    return TargetScores.model_validate(joined | {"cross_validated": True})
