"""Decides when a study adds seeds, and to which settings.

The findings are tested again after each batch of seeds. Each such test, or *look*, gets an equal share of the
significance level (Bonferroni's correction).
"""

from reports.statistics.questions import make_findings
from reports.statistics.sample_size import more_seeds_would_help
from reports.statistics.study_results import StudyResults


def look_schedule(seeds: int, max_seeds: int) -> list[int]:
    """Returns the numbers of seeds at which the findings are tested: `seeds`, doubled again and again to `max_seeds`.

    Doubling keeps the tests few, and so each one's share of the significance level large.
    """
    schedule = [seeds]
    while schedule[-1] < max_seeds:
        schedule.append(min(2 * schedule[-1], max_seeds))
    return schedule


def arms_needing_seeds(results: StudyResults, max_seeds: int) -> set[str]:
    """Returns the keys of the arms behind each undecided question that `max_seeds` seeds could help to settle."""
    keys = set()
    for finding in make_findings(results):
        if finding.needs and finding.contrast and more_seeds_would_help(finding.contrast, max_seeds, results.alpha):
            keys |= {key for arm in finding.all_arms for key in results.planned_keys(arm)}
    return keys
