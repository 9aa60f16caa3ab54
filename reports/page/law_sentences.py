"""Says whether a study's scaling law passed its test."""

import numpy as np

from reports.page.phrases import count_noun
from reports.statistics.scaling_study import study_law
from reports.statistics.study_results import StudyResults


def describe_law(results: StudyResults, method: str) -> str:
    """Returns the sentences on how well a method's scaling law foretold the costliest runs, which it had not seen."""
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
        return f"For {title}, a scaling law holds. {test}."
    lean = "better" if np.median(held_out) > 0 else "worse"
    return (
        f"For {title}, the scaling law does not hold, so nothing is extrapolated. "
        f"{test}; most of the costliest did {lean} than foretold."
    )


def describe_laws(results: StudyResults) -> list[str]:
    """Returns, for each method of a scaling-law study with any result, whether its law holds."""
    if results.metadata.plan != "scaling-law":
        return []
    return [describe_law(results, method) for method in results.metadata.methods if results.arms_of(method)]
