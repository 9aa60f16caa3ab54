"""Renders one page that compares several studies."""

from typing import NamedTuple

from reports.formatting import format_params
from reports.metrics import METRIC_TITLES
from reports.page.figures.scores import ForestRow, draw_forest
from reports.page.phrases import describe_groups, join_words
from reports.page.render import Opening, render_files
from reports.page.sections.base import CaptionedFigure, Section
from reports.page.sentences import (
    OBSTACLES,
    describe_verdict,
    explain_verdict,
    failure_note,
    incomplete_notice,
    pairing_note,
    scaling_note,
)
from reports.page.tables import Table, ThreeDecimals
from reports.statistics.between_studies import StudyPair, compare_studies
from reports.statistics.findings import Finding
from reports.statistics.study_results import StudyResults

MAX_HEADLINES = 7


class _Comparison(NamedTuple):
    """A difference between the methods of two named studies, and the number of people that it rests on."""

    finding: Finding
    first_study: str
    second_study: str
    people: int


def _describe_comparison(comparison: _Comparison, negligible: float) -> str:
    """Returns the sentence on how a method of one study compares with a method of another."""
    finding = comparison.finding
    first, second = finding.arms
    figure = f"{finding.estimate.format('+')} in {METRIC_TITLES[first.metric]}"
    other = f"{second.short_label} in {comparison.second_study}"
    if finding.obstacle:
        sides = f"{first.short_label} in {comparison.first_study} against {other}"
        text = f"There is no verdict on {sides}, as {OBSTACLES[finding.obstacle].reason}. They differ by {figure}."
    else:
        relation = describe_verdict(finding, negligible)
        text = (
            f"In {comparison.first_study}, {first.short_label} {relation} {other}: {figure}{explain_verdict(finding)}."
        )
    return text + pairing_note(finding, "people and seeds") + scaling_note(finding) + failure_note(finding)


def _describe_partial_overlaps(pairs: list[StudyPair], studies: list[StudyResults], names: list[str]) -> list[str]:
    """Returns a sentence for each pair of studies that share some of their test people, but not all."""
    sentences = []
    for pair in pairs:
        tested = [len(studies[index].representative_arms[0].test.people) for index in (pair.first, pair.second)]
        if 0 < pair.shared_people < max(tested):
            sentences.append(
                f"{names[pair.first]} and {names[pair.second]} tested {join_words(tested)} people, "
                f"and are paired on the {pair.shared_people} in both."
            )
    return sentences


def _describe_unpaired(pairs: list[StudyPair], names: list[str]) -> list[str]:
    """Returns a paragraph on the studies that share no test people, as a list that is empty if there are none."""
    unpaired: dict[str, list[str]] = {}
    for pair in pairs:
        if not pair.shared_people:
            unpaired.setdefault(names[pair.second], []).append(names[pair.first])
    sentences = [f"{name} shares no test people with {join_words(others)}." for name, others in unpaired.items()]
    if sentences:
        sentences.append(
            "Such studies are not paired and get no verdict, as their scores differ by the people too. To compare "
            "them, run them on the same data with one --split."
        )
    if any(pair.same_name_only for pair in pairs):
        sentences.append(
            "Some test people have the same name but other epochs or labels, and count as different people."
        )
    return [" ".join(sentences)] if sentences else []


def _list_cautions(pairs: list[StudyPair], studies: list[StudyResults], names: list[str]) -> list[str]:
    """Returns each study's own warnings, and one more if studies on different shards are compared."""
    cautions = [f"{name}: {note}" for name, study in zip(names, studies, strict=True) for note in study.metadata.notes]
    fingerprints = [study.metadata.fingerprint for study in studies]
    if any(pair.shared_people and fingerprints[pair.first] != fingerprints[pair.second] for pair in pairs):
        cautions.append(
            "Studies that are paired here were not made on the same shards. People count as the same if their names "
            "and their epochs in each stage are; their signals were not compared."
        )
    return cautions


def _scores_section(studies: list[StudyResults], names: list[str]) -> Section:
    """Returns the section that plots each study's methods and its hand features."""
    metric = METRIC_TITLES[studies[0].metadata.metric]
    rows = [
        ForestRow(f"{name}: {arm.short_label}", study.test_estimate(arm), arm.is_control)
        for name, study in zip(names, studies, strict=True)
        for arm in study.main_arms
        if arm in study.representative_arms or arm.first_run.method == "hand-features"
    ]
    caption = f"Test {metric} with 95 % intervals, each on its own study's test people."
    return Section("Scores", [CaptionedFigure("scores", caption, draw_forest(rows, f"test {metric}"))])


def _differences_section(comparisons: list[_Comparison]) -> Section:
    """Returns the section with a table of every comparison between the studies."""
    rows: list[list[object]] = [
        [
            f"{first_study}: {finding.arms[0].short_label}",
            f"{second_study}: {finding.arms[1].short_label}",
            people,
            len(finding.contrast.seeds) if finding.contrast else None,
            finding.estimate,
            ThreeDecimals(finding.p_value),
            finding.verdict,
        ]
        for finding, first_study, second_study, people in comparisons
    ]
    header = ["first", "second", "people", "seeds", "difference", "corrected p", "verdict"]
    table = Table("pairs", "Paired by seed and person. Each p is corrected for all rows of this table.", header, rows)
    return Section("Differences", [table] if rows else [])


def _studies_section(studies: list[StudyResults], names: list[str]) -> Section:
    """Returns the section with a table of each study's plan, data and settings."""
    rows: list[list[object]] = []
    for name, study in zip(names, studies, strict=True):
        metadata = study.metadata
        changes = [
            text for method in metadata.base_params for text in format_params(metadata.changes_from_paper(method))
        ]
        data = f"{metadata.cohort}, {', '.join(metadata.channels)} at {metadata.rate_hz:g} Hz"
        unlike_paper = ", ".join(dict.fromkeys(changes)) or "nothing"
        rows.append([name, metadata.plan, data, describe_groups(metadata), metadata.seeds, unlike_paper])
    header = ["study", "plan", "data", "people", "seeds", "unlike the paper"]
    return Section("The studies", [Table("studies", "What each was.", header, rows)])


def render_side_by_side(studies: list[StudyResults], names: list[str]) -> tuple[dict[str, str | bytes], list[str]]:
    """Renders the page that compares these studies.

    Returns:
        Each file's content by its path, and the sentences with which the page opens.
    """
    pairs = compare_studies(studies)
    comparisons = [
        _Comparison(finding, names[pair.first], names[pair.second], pair.shared_people)
        for pair in pairs
        for finding in pair.findings
    ]
    named = zip(names, studies, strict=True)
    answers = [f"{name}: {incomplete_notice(study)}" for name, study in named if not study.is_complete]
    decided_first = sorted(comparisons, key=lambda comparison: comparison.finding.verdict == "undecided")
    negligible = studies[0].metadata.negligible
    answers += [_describe_comparison(comparison, negligible) for comparison in decided_first[:MAX_HEADLINES]]
    answers += _describe_partial_overlaps(pairs, studies, names)
    answers += _describe_unpaired(pairs, names)
    sections = [_scores_section(studies, names), _differences_section(comparisons), _studies_section(studies, names)]
    sections.append(Section("Caveats", list(_list_cautions(pairs, studies, names))))
    opening = Opening(f"How do {join_words(names)} compare?", answers)
    simulated = any(study.metadata.simulated for study in studies)
    files = render_files("page.html", opening, sections, simulated, title=join_words(names))
    return files, answers
