"""Findings as sentences and rows. It draws nothing, so the terminal and MLflow use it too."""

import math
from collections import Counter
from collections.abc import Iterable

from reports.metrics import TITLES
from reports.runs import Facts, spell
from reports.statistics.advice import Needs
from reports.statistics.arms import Arm
from reports.statistics.curves import Curve
from reports.statistics.evidence import Evidence
from reports.statistics.findings import Finding

COLUMNS = ("kind", "method", "about", "metric", "estimate", "low", "high", "p", "verdict", "needs", "sentence")
MAX_HEADLINES = 7
NOUNS = {"pretext_subjects": "pretraining people", "width": "width", "steps": "steps"}
CONTROLS = {
    "random": "the untrained encoder",
    "random-start": "its true start",
    "band-power": "band power",
    "hand-features": "hand features",
    "log-spectrum": "the log spectrum",
    "supervised": "training from scratch",
}
#: For each obstacle to a verdict: the reason as a sentence gives it, and what the question needs.
OBSTACLES = {
    "incomplete": ("runs are missing", "the rest of the study's runs"),
    "failed control": ("a control failed", "controls that do not fail"),
    "failed runs": ("runs failed", "settings that do not fail"),
    "unequal scaling": ("the two were scaled differently", "the study's command run again, which scales them alike"),
    "unequal labels": ("supervised pretraining had every label", "a method that pretrains without labels"),
}
MAX_FAILED_ARMS = 4


def listing(items: Iterable[object]) -> str:
    *first, last = map(str, items)
    return f"{', '.join(first)} and {last}" if first else last


def count(number: int, one: str, many: str = "") -> str:
    return f"{number:,} {one if number == 1 else many or one + 's'}"


def span(curve: Curve, chosen: tuple[bool, ...] = ()) -> str:
    values = list(curve.levels)
    places = [index for index in range(len(values)) if not chosen or chosen[index]]
    numeric = all(isinstance(value, int | float) for value in values)
    if numeric and len(places) > 2 and places[-1] - places[0] == len(places) - 1:
        return f"{spell(values[places[0]])} to {spell(values[places[-1]])}"
    return listing(spell(values[index]) for index in places)


def labelled_people(arm: Arm, facts: Facts) -> int:
    return arm.first.labelled_people or max(1, round(arm.first.params["label_fraction"] * facts.groups["train"]))


def amount(arm: Arm, facts: Facts) -> str:
    """The labels that it really had."""
    if arm.first.params["label_unit"] == "subject":
        return count(labelled_people(arm, facts), "labelled person", "labelled people")
    return f"{100 * arm.first.params['label_fraction']:.3g} % of the labels"


def spell_needs(needs: Needs | None, group: str) -> str:
    if needs is None:
        return ""
    seeds, people = count(needs.seeds, "more seed"), count(needs.people, f"more {group} person", f"more {group} people")
    wanted = [seeds] * bool(needs.seeds) + [people] * bool(needs.people) + ["more folds"] * needs.folds
    return f"{'at least' if needs.rough else 'about'} {listing(wanted)}"


def needs_of(finding: Finding) -> str:
    """Returns what would settle an undecided finding, or nothing."""
    if finding.obstacle:
        return OBSTACLES[finding.obstacle][1]
    return spell_needs(finding.needs, finding.group)


def incomplete_notice(evidence: Evidence) -> str:
    """Returns what an incomplete study says before all else. For a complete one that is nothing."""
    if evidence.complete:
        return ""
    done = evidence.ended - len(evidence.interrupted)
    if done < evidence.expected:
        about = "about " if evidence.facts.plan == "search" and not evidence.all_ended else ""
        said = [f"The study is incomplete: {done:,} of {about}{evidence.expected:,} runs have a result."]
    else:
        said = ["The study is incomplete: its command has not ended."]
    if evidence.interrupted:
        [(message, _)] = Counter(run.message for run in evidence.interrupted).most_common(1)
        names = list(dict.fromkeys(run.name for run in evidence.interrupted))
        if len(names) > MAX_FAILED_ARMS:
            names[MAX_FAILED_ARMS:] = ["others"]
        runs = count(len(evidence.interrupted), "run")
        said.append(f"{runs} failed with an error ({message.rstrip('.')}), in {listing(names)}.")
        said.append("If that happens again, mend its cause, or start a study without that setting.")
    if not evidence.can_judge:
        said.append("There are no verdicts until it is complete.")
    return " ".join(said)


def failure_note(finding: Finding) -> str:
    """Returns the words that follow a finding which rests on failed runs."""
    failed = sorted((arm for arm in finding.all_arms if arm.failures), key=lambda arm: -arm.failures)
    if not failed:
        return ""
    listed = [f"{arm.name} failed in {arm.failures} of {count(len(arm.runs), 'run')}" for arm in failed]
    if len(failed) > MAX_FAILED_ARMS:
        rest = sum(arm.failures for arm in failed[MAX_FAILED_ARMS:])
        listed[MAX_FAILED_ARMS:] = [f"other settings in {rest} more"]
    return f" {_opening(listing(listed))}; a failed run scores as the majority class."


def pairing_note(finding: Finding, shared: str = "seeds") -> str:
    """Returns the words that follow a difference which is not that of the two arms' own scores."""
    if not (finding.paired_scores and finding.gap):
        return ""
    first, second = (f"{score:.{finding.estimate.decimals}f}".replace("-", "−") for score in finding.paired_scores)
    if shared == "seeds":
        shared = count(len(finding.gap.seeds), "seed")
    return f" That is on the {shared} that both have, where they score {first} and {second}; the tables use all."


def _opening(name: str) -> str:
    """Our own words take a capital; a name such as mulEEG keeps its spelling."""
    return name[0].upper() + name[1:] if name.startswith(("with ", "on fresh ", "tuned ")) else name


def _figure(finding: Finding, facts: Facts) -> str:
    figure, gap = f"{finding.estimate.spell('+')} in {TITLES[facts.metric]}", finding.gap
    if gap and gap.units == 1 and (alone := gap.over_seeds()).low < alone.high:
        figure += f"; for the one person who was scored, {alone.spell('+')} over seeds"
    if finding.tries > 1 and finding.estimate.low < finding.estimate.high:
        figure += f", allowing for a choice among {finding.tries}"
    return figure


def ablated(arm: Arm, facts: Facts) -> str:
    """A subset of the augmentations is named by what it lacks."""
    run = arm.first
    if run.point.keys() == {"augmentations"}:
        full, kept = (params["augmentations"].split("+") for params in (facts.base[run.method], run.params))
        if set(kept) < set(full):
            return f"{run.title} without {listing(name for name in full if name not in kept)}"
    return arm.name


def _sides(finding: Finding, facts: Facts) -> tuple[str, str]:
    first, second = finding.arms
    if finding.topic in ("start", "control", "scratch"):
        untrained = finding.topic == "start" and second.first.method == "random"  # as under fine-tuning
        return first.name, "its true start, the untrained encoder" if untrained else CONTROLS[second.first.method]
    if finding.topic == "addition":
        return f"hand features with the embedding of {first.name}", "hand features alone"
    if finding.topic == "ablation":
        return ablated(first, facts), "the full method"
    return first.name, second.name


def _chance_caveat(finding: Finding) -> str:
    if finding.verdict == "undecided" and (finding.estimate.low > 0 or finding.estimate.high < 0):
        return "; that leaves out zero, but with this many questions it could by chance"
    return ""


def _addition(finding: Finding, facts: Facts) -> str:
    embedding = f"the embedding of {finding.arms[0].name}"
    figure = f"a probe on both, minus one on hand features alone, is {_figure(finding, facts)}"
    if finding.verdict == "yes":
        claim = "adds to" if finding.estimate.value > 0 else "takes away from"
        return f"The embedding of {finding.arms[0].name} {claim} the hand features: {figure}."
    if finding.verdict == "no":
        return f"Given with the hand features, {embedding} changes their score by under {facts.negligible:g}: {figure}."
    return f"Whether {embedding} adds to the hand features is open: {figure}{_chance_caveat(finding)}."


def scaling_note(finding: Finding) -> str:
    """Returns the words that follow a difference between a scaled and an unscaled arm, unless their names say so."""
    scaled = [arm for arm in finding.arms if arm.scaled]
    if len(scaled) != 1 or all("probe_scaling" in arm.first.point for arm in finding.arms):
        return ""
    return f" Of the two, only {scaled[0].first.title} was scaled within the night."


def _difference(finding: Finding, facts: Facts) -> str:
    first, (name, other) = finding.arms[0], _sides(finding, facts)
    if finding.topic == "control":
        so_far = " so far" if finding.obstacle == "incomplete" else ""
        other = f"the strongest control{so_far}, {other}"
    elif finding.topic == "scratch":
        name = f"with {amount(first, facts)}, {first.first.title}"
    elif finding.topic == "tuning":
        method = first.first.method
        changed = [key for key in facts.axes[method] if facts.base[method][key] != facts.paper[method][key]]
        name, other = (
            f"on fresh seeds, {name}",
            "the paper's setting" + (f" (but for {listing(changed)})" if changed else ""),
        )
    elif finding.topic == "size" and finding.curve:
        smallest, *_, largest = map(spell, finding.curve.levels)
        name, other = f"{first.first.title} with {largest} {NOUNS[finding.curve.parameter]}", f"with {smallest}"
        other = other if finding.verdict == "yes" else f"the same {other}"
    if finding.obstacle:
        reason = OBSTACLES[finding.obstacle][0]
        return f"There is no verdict on {name} against {other}, as {reason}. They differ by {_figure(finding, facts)}."
    if finding.topic == "addition":
        return _addition(finding, facts)
    if finding.verdict == "yes":
        relation = f"is {'better' if finding.estimate.value > 0 else 'worse'} than {other}"
    elif finding.verdict == "no":
        relation = f"is within {facts.negligible:g} of {other}"
    else:
        relation = f"cannot yet be told from {other}"
    return f"{_opening(name)} {relation}: {_figure(finding, facts)}{_chance_caveat(finding)}."


def _effect(finding: Finding, curve: Curve, facts: Facts) -> str:
    lead, tried = f"For {finding.arms[0].first.title}, ", f"{curve.parameter} ({span(curve)})"
    moves = f"{finding.estimate} in {finding.group} {TITLES[facts.metric]}"
    moves += ", averaged over the other parameters" * any(len(arms) > 1 for arms in curve.levels.values())
    if finding.obstacle:
        reason = OBSTACLES[finding.obstacle][0]
        return f"{lead}there is no verdict on whether {tried} matters, as {reason}. Its values differ by {moves}."
    if finding.verdict == "yes" and finding.effect:
        good = sum(finding.effect.as_good)
        best = (
            f"; the best {'is' if good == 1 else 'lies among'} {span(curve, finding.effect.as_good)}"
            if 0 < good <= 8
            else ""
        )
        return f"{lead}{curve.parameter} matters, by {moves}{best * bool(facts.groups['validation'])}."
    if finding.verdict == "no":
        return f"{lead}{tried} does not matter: its values lie within {facts.negligible:g} of each other."
    return f"{lead}whether {tried} matters is open: its values differ by {moves}."


def _forecast(finding: Finding, curve: Curve, facts: Facts) -> str:
    lead = f"For {finding.arms[0].first.title}"
    doubled = f"doubling the {NOUNS[finding.about]} from {spell(max(curve.levels))}"
    if finding.obstacle:
        return f"{lead}, there is no forecast for {doubled}, as {OBSTACLES[finding.obstacle][0]}."
    unsure = "; with one seed or one test person that has no interval" if math.isnan(finding.estimate.low) else ""
    return f"{lead}, {doubled} may bring {_figure(finding, facts)}{unsure}."


def _fewer_seeds_note(finding: Finding) -> str:
    """Returns the words that follow an effect which leaves out the seeds that only some of its settings have."""
    if not finding.gap or all(arm.seeds == len(finding.gap.seeds) or arm.test.steady for arm in finding.arms):
        return ""
    return f" That is on {count(len(finding.gap.seeds), 'seed')} of each setting; the tables of scores use all."


def sentence(finding: Finding, facts: Facts) -> str:
    if finding.kind == "score":
        said = f"{_opening(finding.arms[0].name)} scores {finding.estimate} in test {TITLES[facts.metric]}."
    elif finding.kind == "effect" and finding.curve:
        said = _effect(finding, finding.curve, facts) + _fewer_seeds_note(finding)
    elif finding.kind == "forecast" and finding.curve:
        said = _forecast(finding, finding.curve, facts)
    else:
        said = _difference(finding, facts) + pairing_note(finding) + scaling_note(finding)
    return said + failure_note(finding)


def question(finding: Finding, facts: Facts) -> str:
    """A few words that point to a difference or an effect."""
    if finding.kind == "effect":
        return f"whether {finding.about} matters"
    return " against ".join(_sides(finding, facts))


def changes(arm: Arm, facts: Facts) -> str:
    """What differs from the paper's setting, with the paper's values."""
    paper = facts.paper[arm.first.method]
    own = {name: value for name, value in arm.first.point.items() if value != paper.get(name)}
    return (
        listing(f"{name} {spell(value)} (paper: {spell(paper.get(name))})" for name, value in own.items())
        if own
        else "the paper's values"
    )


def headlines(findings: list[Finding]) -> list[Finding]:
    """The plan's own answers, and the leading method against its controls. Open ones come last."""
    asked = [one for one in findings if one.topic not in ("score", "start", "control", "addition")]
    controlled = [one for one in findings if one.topic in ("start", "control")]
    leader = next((one.arms[0] for one in findings if one.topic in ("methods", "start", "control")), None)
    asked = [one for one in asked if one.topic != "methods" or one.arms[0] is leader]
    scores = [one for one in findings if one.kind == "score" and one.arms[0].first.role != "control"]
    last = [one for one in scores if leader in (None, one.arms[0])][:1] + [
        one for one in controlled if one.arms[0] is leader
    ]
    last += [one for one in findings if one.topic == "addition" and leader and one.method == leader.first.method]
    if not any(one.topic == "start" for one in last):  # the leader is not trained, so add the best that is
        last += [one for one in controlled if one.topic == "start"][:1]

    def rank(one: Finding) -> tuple[bool, bool, float]:
        """A plan's last question is its main one; among parameters none is."""
        return one.verdict == "undecided", one is not asked[-1] or one.kind == "effect", -abs(one.estimate.value)

    first = sorted(asked, key=rank)[: MAX_HEADLINES - len(last)]
    chosen = [one for one in asked if any(one is other for other in first)] + last
    return sorted(chosen, key=lambda one: one.verdict == "undecided")


def rows(findings: list[Finding], evidence: Evidence) -> list[list[object]]:
    """Returns a row under `COLUMNS` for each finding. A row may be read alone, so each says if runs are missing."""
    facts, table = evidence.facts, list[list[object]]()
    opening = "" if evidence.complete else "The study is incomplete. "
    for one in findings:
        figures = [
            None if math.isnan(x) else x for x in (one.estimate.value, one.estimate.low, one.estimate.high, one.p)
        ]
        words = [one.verdict, needs_of(one) or None, opening + sentence(one, facts)]
        table.append([one.kind, one.method, one.about, facts.metric, *figures, *words])
    return table
