"""Says whether a study's scaling law passed its test."""

import numpy as np

from reports.page.phrases import SIZE_NAMES, count_noun, join_words
from reports.page.sentences import OBSTACLES
from reports.statistics.best_rate import rate_trend
from reports.statistics.estimates import Estimate
from reports.statistics.findings import Finding
from reports.statistics.scaling_study import StudyLaw, study_law
from reports.statistics.study_results import StudyResults

#: A best rate at an edge is only a bound, and many such would flatten the trend.
MAX_SHARE_AT_EDGE = 1 / 3


def describe_law(results: StudyResults, method: str) -> str:
    """Returns the sentences on how well a method's scaling law predicted the costliest runs, which it had not seen."""
    title = results.title(method)
    law = study_law(results, method)
    if isinstance(law, str):
        return f"For {title}, no scaling law can be fitted, as {law}."
    check = law.law.check
    actual = law.law.curve.error(law.law.sizes) * np.exp(law.law.residuals)
    misses = check.curve.error(law.law.sizes) - actual  # positive where a run scored above the law
    held_out = misses[check.held_out]
    test = (
        f"Fitted without the {count_noun(len(held_out), 'costliest run')}, it missed their scores by a median of "
        f"{np.median(np.abs(held_out)):.3f}, "
        f"and those of the other runs by {np.median(np.abs(misses[~check.held_out])):.3f}"
    )
    if law.law.holds:
        return f"For {title}, a scaling law holds: it predicts new runs as well as their noise allows. {test}."
    lean = "better" if np.median(held_out) > 0 else "worse"
    return (
        f"For {title}, the scaling law does not hold, so nothing is extrapolated. "
        f"{test}; most of the costliest did {lean} than predicted."
    )


def _in_digits(estimate: Estimate) -> str:
    """Returns an estimate and any interval to two significant digits."""
    interval = f" ({estimate.low:.2g} to {estimate.high:.2g})" if estimate.has_interval else ""
    return f"{estimate.value:.2g}{interval}"


def describe_exponents(law: StudyLaw) -> str:
    """Returns the sentence on a law's exponents."""
    exponents = {name: _in_digits(estimate) for name, estimate in law.exponents().items()}
    return (
        f"By the law, the error above its floor falls as the number of weights to the power {exponents['parameters']}, "
        f"and as the data to the power {exponents['data']}. The intervals are of 95 %, within 0.01 and 2."
    )


def describe_best_rate(results: StudyResults, method: str) -> str:
    """Returns the sentences on how the tuned learning rate moves with size, or nothing if it was not tuned."""
    if "lr" not in results.metadata.tuned.get(method, {}):
        return ""
    trend = rate_trend([run for run in results.runs if run.method == method and run.role != "control"])
    if trend is None:
        return "There are too few sizes to tell how the best learning rate moves with them."
    if trend.share_at_edge > MAX_SHARE_AT_EDGE:
        return (
            f"At {trend.share_at_edge:.0%} of the sizes, the best learning rate was the lowest or the highest that was "
            "tried. So it cannot be told how it moves with size. Give `--tune` a wider range."
        )
    moves = [f"{_in_digits(factor)} with twice the {name}" for name, factor in trend.per_doubling.items()]
    sizes = join_words(f"{name}={value:g}" for name, value in trend.next_sizes.items())
    return (
        f"The best learning rate on the validation people is multiplied by {join_words(moves)}. "
        f"At {sizes}, use lr={_in_digits(trend.next_rate)}."
    )


def summarise_law(results: StudyResults, method: str, forecasts: list[Finding]) -> str:
    """Returns one sentence on which doubling a method's law expects most of, or on why there is no forecast."""
    law = study_law(results, method)
    if isinstance(law, str):
        return f"There is no forecast beyond these sizes: no scaling law can be fitted, as {law}."
    if not law.law.holds:
        return (
            "There is no forecast beyond these sizes, because a scaling law fitted to the cheaper runs did not predict "
            "the costliest ones."
        )
    obstacles = [finding.obstacle for finding in forecasts if finding.obstacle]
    if obstacles or not forecasts:
        reason = f", because {OBSTACLES[obstacles[0]].reason}" if obstacles else ""
        return f"There is no forecast beyond these sizes{reason}."
    promising = [finding for finding in forecasts if finding.estimate.low > 0]
    best = max(promising or forecasts, key=lambda finding: finding.estimate.value)
    axis = (
        "data (people or hours)"
        if best.parameter in ("pretext_subjects", "pretext_hours")
        else SIZE_NAMES[best.parameter]
    )
    opening = "A scaling law fitted to the cheaper runs predicted the costliest ones"
    gain = best.reported.format("+")
    if promising and best.estimate.value < max(finding.estimate.value for finding in forecasts):
        return f"{opening}. Of the doublings that it is sure will help, it expects most from the {axis}: {gain}."
    if promising:
        return f"{opening}, and expects most from doubling the {axis}: {gain}."
    return f"{opening}, but it cannot promise a gain from any doubling; its best guess is the {axis}, at {gain}."
