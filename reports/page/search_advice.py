"""Says where a search's best and failed trials lie, and gives the flags that widen its ranges."""

from typing import NamedTuple

from reports.formatting import format_params, format_value
from reports.metadata import StudyMetadata
from reports.page.phrases import count_noun, join_words
from reports.runs import Run
from reports.statistics.study_results import StudyResults
from reports.statistics.tuning import failure_region, parameters_at_edge, region_of_all_failures

MAX_LISTED_FAILURES = 3


class EdgeWarning(NamedTuple):
    """A warning that a search's best trials lie at the edge of a range."""

    text: str
    #: The flags of `sweep` that give the wider ranges. There are none if no range can grow.
    flags: list[str]


def ended_trials(results: StudyResults) -> dict[str, list[Run]]:
    """Returns a search's trials that have ended, by method and in order."""
    trials: dict[str, list[Run]] = {}
    for run in results.runs:
        if run.trial is not None and run.ended:
            trials.setdefault(run.method, []).append(run)
    return trials


def _vary_flags(metadata: StudyMetadata, new_ends: dict[str, list[float]]) -> list[str]:
    """Returns a `--vary` flag for each searched parameter, with its range stretched to include any `new_ends`.

    `--vary` replaces every method's own ranges, so each range is given, at its widest among the methods.
    """
    flags = []
    for name in dict.fromkeys(name for ranges in metadata.ranges.values() for name in ranges):
        bounds = [ranges[name] for ranges in metadata.ranges.values() if name in ranges]
        ends = [*new_ends.get(name, []), *(end for bound in bounds for end in (bound.low, bound.high))]
        scale = ":log" if all(bound.log for bound in bounds) else ""
        flags += ["--vary", f"{name}={min(ends):g}:{max(ends):g}{scale}"]
    return flags


def edge_warning(results: StudyResults) -> EdgeWarning | None:
    """Returns a warning if a search's best trials lie at the edge of a range, and else None."""
    sentences = []
    new_ends: dict[str, list[float]] = {}
    for method, trials in ended_trials(results).items():
        ranges = results.metadata.ranges.get(method, {})
        places = []
        for name, side in parameters_at_edge(trials, ranges).items():
            bounds = ranges[name]
            end = bounds.low if side == "low" else bounds.high
            wider_end = bounds.wider[0] if side == "low" else bounds.wider[1]
            limit = ", which can go no further" if wider_end == end else ""
            places.append(f"the {side} end of {name} ({bounds.low:g} to {bounds.high:g}{limit})")
            base = results.metadata.base_params[method][name]
            if base is not None and (base < end if side == "low" else base > end):
                places[-1] += f" or at its base value of {format_value(base)}, which the first trial always has"
            if wider_end != end:
                new_ends.setdefault(name, []).append(wider_end)
        if places:
            sentences.append(f"The best trials of {results.title(method)} lie at {join_words(places)}.")
    if not sentences:
        return None
    if not new_ends:
        return EdgeWarning(" ".join(sentences), [])
    sentences.append("A better setting may lie beyond.")
    return EdgeWarning(" ".join(sentences), _vary_flags(results.metadata, new_ends))


def describe_failed_trials(results: StudyResults) -> list[str]:
    """Returns, for each method that has failed trials, a sentence on the settings at which they failed."""
    sentences = []
    for method, trials in ended_trials(results).items():
        failed = [run for run in trials if run.status == "failed"]
        if not failed:
            continue
        names = list(results.metadata.axes[method])
        opening = f"{len(failed)} of {count_noun(len(trials), 'trial')} of {results.title(method)} failed"
        region = failure_region(trials, names)
        separating = region_of_all_failures(trials, names)
        if region:
            sentences.append(
                f"{opening}: {region.failures} of the {region.trials} with {region.parameter} {region.relation} "
                f"{format_value(region.value)}, and {len(failed) - region.failures} of the others."
            )
        elif len(failed) <= MAX_LISTED_FAILURES:
            settings = [" ".join(format_params({name: run.params[name] for name in names})) for run in failed]
            sentences.append(f"{opening}, at {'; '.join(settings)}.")
        elif separating:
            sentences.append(
                f"{opening}: all those with {separating.parameter} {separating.relation} "
                f"{format_value(separating.value)}, and no other. With so few trials, that could be chance."
            )
        else:
            sentences.append(f"{opening}, and no one parameter is shown to set them apart.")
    return sentences
