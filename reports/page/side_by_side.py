"""One page for several studies."""

from reports.metrics import TITLES
from reports.page.figures.scores import draw_forest
from reports.page.render import lay_out
from reports.page.sections.parts import Picture, Section
from reports.page.tables import Exact, Table
from reports.page.wording import (
    MAX_HEADLINES,
    OBSTACLES,
    failure_note,
    incomplete_notice,
    listing,
    pairing_note,
    scaling_note,
)
from reports.runs import spell
from reports.statistics.across import Pairing, pair_studies
from reports.statistics.evidence import Evidence
from reports.statistics.findings import Finding


def _sentence(finding: Finding, first: str, second: str, study: Evidence) -> str:
    relation = {
        "yes": f"is {'better' if finding.estimate.value > 0 else 'worse'} than",
        "no": f"is within {study.facts.negligible:g} of",
    }.get(finding.verdict or "", "cannot yet be told from")
    a, b = finding.arms
    figure = f"{finding.estimate.spell('+')} in {TITLES[a.metric]}"
    if finding.obstacle:
        sides, reason = f"{a.name} in {first} against {b.name} in {second}", OBSTACLES[finding.obstacle][0]
        said = f"There is no verdict on {sides}, as {reason}. They differ by {figure}."
    else:
        said = f"In {first}, {a.name} {relation} {b.name} in {second}: {figure}."
    return said + pairing_note(finding, "people and seeds") + scaling_note(finding) + failure_note(finding)


def _partly_paired(pairing: Pairing, studies: list[Evidence], names: list[str]) -> str | None:
    tested = [len(studies[place].featured[0].test.people) for place in (pairing.first, pairing.second)]
    if not 0 < pairing.shared < max(tested):
        return None
    both = f"{names[pairing.first]} and {names[pairing.second]}"
    return f"{both} tested {listing(tested)} people, and are paired on the {pairing.shared} in both."


def _unpaired(pairings: list[Pairing], names: list[str]) -> list[str]:
    strangers: dict[int, list[str]] = {}
    for pairing in (one for one in pairings if not one.shared):
        strangers.setdefault(pairing.second, []).append(names[pairing.first])
    said = [f"{names[place]} shares no test people with {listing(others)}." for place, others in strangers.items()]
    if said:
        said.append(
            "Such studies are not paired and get no verdict, as their scores differ by the people too. To compare "
            "them, run them on the same data with one --split."
        )
    if any(pairing.namesakes for pairing in pairings):
        said.append("Some test people have the same name but other epochs or labels, and count as different people.")
    return [" ".join(said)] if said else []


def _about(study: Evidence) -> list[object]:
    facts = study.facts
    unlike = [f"{name}={spell(value)}" for method in facts.base for name, value in facts.departures(method).items()]
    data = f"{facts.cohort}, {', '.join(facts.channels)} at {facts.rate_hz:g} Hz"
    people = ", ".join(f"{number} {group}" for group, number in facts.groups.items())
    return [facts.plan, data, people, facts.seeds, ", ".join(dict.fromkeys(unlike)) or "nothing"]


def side_by_side(studies: list[Evidence], names: list[str]) -> tuple[dict[str, str | bytes], list[str]]:
    """The report's files, and what it says first."""
    pairings, metric = pair_studies(studies), TITLES[studies[0].facts.metric]
    found = [(one, names[p.first], names[p.second], p.shared) for p in pairings for one in p.findings]
    leading = sorted(found, key=lambda row: row[0].verdict == "undecided")[:MAX_HEADLINES]
    answers = [
        f"{name}: {incomplete_notice(study)}" for name, study in zip(names, studies, strict=True) if not study.complete
    ]
    answers += [_sentence(one, first, second, studies[0]) for one, first, second, _ in leading]
    answers += [said for pairing in pairings if (said := _partly_paired(pairing, studies, names))]
    answers += _unpaired(pairings, names)
    cautions = [f"{name}: {note}" for name, study in zip(names, studies, strict=True) for note in study.facts.notes]
    if any(p.shared and studies[p.first].facts.fingerprint != studies[p.second].facts.fingerprint for p in pairings):
        cautions.append(
            "Studies that are paired here were not made on the same shards. People count as the same if their names "
            "and their epochs in each stage are; their signals were not compared."
        )
    scores = [
        (f"{name}: {arm.name}", study.score(arm), arm.first.role == "control")
        for name, study in zip(names, studies, strict=True)
        for arm in study.leading
        if arm in study.featured or arm.first.method == "hand-features"
    ]
    caption = f"Test {metric} with 95 % intervals, each on its own study's test people."
    rows: list[list[object]] = [
        [
            *(f"{a}: {one.arms[0].name}", f"{b}: {one.arms[1].name}", shared, one.gap and len(one.gap.seeds)),
            *(one.estimate, Exact(one.p), one.verdict),
        ]
        for one, a, b, shared in found
    ]
    header = ["first", "second", "people", "seeds", "difference", "corrected p", "verdict"]
    paired = Table("pairs", "Paired by seed and person. Each p is corrected for all rows of this table.", header, rows)
    about = [[name, *_about(study)] for name, study in zip(names, studies, strict=True)]
    sections = [
        Section("Scores", [Picture("scores", caption, draw_forest(scores, f"test {metric}"))]),
        Section("Differences", [paired] if rows else []),
        Section(
            "The studies",
            [
                Table(
                    "studies", "What each was.", ["study", "plan", "data", "people", "seeds", "unlike the paper"], about
                )
            ],
        ),
    ]
    simulated = any(study.facts.simulated for study in studies)
    values = {"title": listing(names), "answers": [(answer, None) for answer in answers], "cautions": cautions}
    return lay_out("page.html", sections, simulated, **values), answers
