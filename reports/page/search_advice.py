"""In words: where a search's best and failed trials lie, and the command that widens it."""

from typing import NamedTuple

from reports.page.wording import count, listing
from reports.runs import Facts, Run, spell
from reports.statistics.evidence import Evidence
from reports.statistics.tuning import edges, failure_region

MAX_LISTED_FAILURES = 3


class Widening(NamedTuple):
    warning: str
    #: The flags of `sweep` that give the wider ranges. There are none if no range can grow.
    flags: list[str]


def ended_trials(evidence: Evidence) -> dict[str, list[Run]]:
    """Returns a search's trials that have ended, by method and in order."""
    trials: dict[str, list[Run]] = {}
    for run in evidence.runs:
        if run.trial is not None and run.ended:
            trials.setdefault(run.method, []).append(run)
    return trials


def _vary_flags(facts: Facts, moved: dict[str, list[float]]) -> list[str]:
    """`--vary` replaces every method's own ranges, so each range is given, at its widest among the methods."""
    flags = []
    for name in dict.fromkeys(name for ranges in facts.ranges.values() for name in ranges):
        spans = [ranges[name] for ranges in facts.ranges.values() if name in ranges]
        ends = [*moved.get(name, []), *(end for span in spans for end in (span.low, span.high))]
        scale = ":log" if all(span.log for span in spans) else ""
        flags += ["--vary", f"{name}={min(ends):g}:{max(ends):g}{scale}"]
    return flags


def widening(evidence: Evidence) -> Widening | None:
    """Returns the warning for a search whose best trials lie at the edge of a range."""
    facts, said = evidence.facts, []
    moved: dict[str, list[float]] = {}
    for method, trials in ended_trials(evidence).items():
        ranges, places = facts.ranges.get(method, {}), []
        for name, side in edges(trials, ranges).items():
            span = ranges[name]
            end, wider = (span.low, span.wider[0]) if side == "low" else (span.high, span.wider[1])
            limit = ", which can go no further" if wider == end else ""
            places.append(f"the {side} end of {name} ({span.low:g} to {span.high:g}{limit})")
            if wider != end:
                moved.setdefault(name, []).append(wider)
        if places:
            said.append(f"The best trials of {evidence.title(method)} lie at {listing(places)}.")
    if not said:
        return None
    if not moved:
        return Widening(" ".join(said), [])
    return Widening(" ".join([*said, "A better setting may lie beyond."]), _vary_flags(facts, moved))


def failure_places(evidence: Evidence) -> list[str]:
    """Returns, for each method that has failed trials, a sentence on where they lie."""
    said = []
    for method, trials in ended_trials(evidence).items():
        failed, names = [run for run in trials if run.status == "failed"], list(evidence.facts.axes[method])
        if not failed:
            continue
        lead = f"{len(failed)} of {count(len(trials), 'trial')} of {evidence.title(method)} failed"
        region = failure_region(trials, names)
        if region:
            said.append(
                f"{lead}: {region.failures} of the {region.trials} with {region.parameter} {region.relation} "
                f"{spell(region.value)}, and {len(failed) - region.failures} of the others."
            )
        elif len(failed) <= MAX_LISTED_FAILURES:
            places = (" ".join(f"{name}={spell(run.params[name])}" for name in names) for run in failed)
            said.append(f"{lead}, at {'; '.join(places)}.")
        else:
            said.append(f"{lead}, and no one parameter sets them apart.")
    return said
