"""Warns when `--tune` chose a value at the edge of its list."""

from reports.formatting import format_value
from reports.page.phrases import count_noun, join_words
from reports.statistics.nuisance import edge_values
from reports.statistics.study_results import StudyResults


def tuning_warnings(results: StudyResults) -> list[str]:
    """Returns a sentence for each tuned parameter of a method that was chosen at an end of its list."""
    folds = results.metadata.choosing_folds
    warnings = []
    for method, tuned in results.metadata.tuned.items():
        arms = results.arms_of(method)
        choices = [arm.in_fold(fold).first_run.params for arm in arms for fold in range(folds)]
        among = count_noun(len(choices), "setting" if folds == 1 else "fold")
        if folds > 1 and len(arms) > 1:
            among += f" of its {len(arms)} settings"
        for name, values in tuned.items():
            counts = {edge: sum(params[name] == edge for params in choices) for edge in edge_values(values)}
            ends = [
                f"{count} chose {name}={format_value(edge)}, the {'lowest' if edge == min(values) else 'highest'} value"
                for edge, count in counts.items()
                if count
            ]
            if ends:
                warnings.append(
                    f"For {results.title(method)}, of {among}, {join_words(ends)} of --tune. A better one may lie "
                    "beyond, so the score may be too low."
                )
    return warnings
