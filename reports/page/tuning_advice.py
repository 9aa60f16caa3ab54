"""Warns when `--tune` chose a value at the edge of its list."""

from reports.formatting import format_value
from reports.page.phrases import count_noun
from reports.statistics.nuisance import arms_at_edge
from reports.statistics.study_results import StudyResults


def tuning_warnings(results: StudyResults) -> list[str]:
    """Returns a sentence for each end of a tuned parameter's list that some settings chose."""
    warnings = []
    for method, tuned in results.metadata.tuned.items():
        arms = results.arms_of(method)
        for name, values in tuned.items():
            for edge, at_edge in arms_at_edge(arms, name, values).items():
                end = "lowest" if edge == min(values) else "highest"
                warnings.append(
                    f"{len(at_edge)} of {count_noun(len(arms), 'setting')} of {results.title(method)} chose "
                    f"{name}={format_value(edge)}, the {end} value of --tune. A better one may lie beyond, so those "
                    "settings may score too low."
                )
    return warnings
