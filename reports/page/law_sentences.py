"""Says whether a study's scaling law passed its test."""

import numpy as np

from reports.page.phrases import SIZE_NAMES, count_noun
from reports.page.sentences import OBSTACLES
from reports.statistics.findings import Finding
from reports.statistics.scaling_study import study_law
from reports.statistics.study_results import StudyResults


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
    best = max(forecasts, key=lambda finding: finding.estimate.value)
    axis = (
        "data (people or hours)"
        if best.parameter in ("pretext_subjects", "pretext_hours")
        else SIZE_NAMES[best.parameter]
    )
    opening = "A scaling law fitted to the cheaper runs predicted the costliest ones"
    gain = best.reported.format("+")
    if best.estimate.low > 0:
        return f"{opening}, and expects most from doubling the {axis}: {gain}."
    return f"{opening}, but it cannot promise a gain from any doubling; its best guess is the {axis}, at {gain}."
