"""Which settings more seeds should go to. Each look at the findings takes an equal part of the error rate."""

from reports.statistics.advice import seeds_help
from reports.statistics.evidence import Evidence
from reports.statistics.findings import find


def look_schedule(seeds: int, most: int) -> list[int]:
    """Doubling keeps the looks few, and so each one's share of the error rate large."""
    return [seeds, *look_schedule(min(2 * seeds, most), most)] if seeds < most else [seeds]


def open_settings(evidence: Evidence, most: int) -> set[str]:
    """The keys of the arms behind each undecided question that `most` seeds could still bring nearer to a verdict."""
    questions = [one for one in find(evidence) if one.needs]
    hopeful = [one for one in questions if one.gap and seeds_help(one.gap, most, evidence.alpha)]
    return {run.arm for one in hopeful for arm in one.all_arms for run in arm.runs}
