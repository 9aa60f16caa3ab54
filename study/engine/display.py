"""What `sweep` prints before it starts and after it ends."""

import shlex
from collections import Counter

from reports.metrics import TITLES
from reports.page.next_steps import Adviser
from reports.page.search_advice import failure_places, widening
from reports.page.wording import count, headlines, incomplete_notice, question, sentence, spell_needs
from reports.runs import Facts, Run, spell
from reports.statistics.evidence import Evidence
from reports.statistics.findings import find
from study.common.errors import some
from study.common.terminal import say, show_table
from study.plans.plan import Plan

MAX_ROWS = 24


def print_plan(plan: Plan, facts: Facts) -> None:
    if facts.simulated:
        say("SIMULATED DATA: for trying the tool. Give --data for real recordings.", "bold yellow")
    say(
        f"Study {facts.name}: {facts.plan} plan, {facts.seeds} seeds" + f", {facts.folds} folds" * (facts.folds > 1),
        "bold",
    )
    groups = ", ".join(f"{number} {group}" for group, number in facts.groups.items())
    say(f"Data: {facts.cohort}, {', '.join(facts.channels)} at {facts.rate_hz:g} Hz. People: {groups}.")
    for space in plan.spaces:
        departures = [f"{name}={spell(value)}" for name, value in facts.departures(space.name).items()]
        varies = f"varies {', '.join(facts.axes[space.name])}" if facts.axes[space.name] else "one setting"
        say(f"{space.title}: {varies}" + f"; unlike the paper, {' '.join(departures)}" * bool(departures))
    for note in facts.notes:
        say(note, "yellow")
    steps = sum({run.training: run.budget for run in plan.initial}.values()) + sum(plan.unnamed())
    bound = "Up to " if facts.plan == "search" else ""
    controls = sum(run.role == "control" for run in plan.initial)
    say(f"{bound}{facts.expected_runs} runs, {controls} of them controls; {steps:,} steps.")


def _print_reuse(holders: dict[str, str], verb: str) -> None:
    if holders:
        names = some(sorted(set(holders.values())), 3)
        say(f"Networks that {verb} reused, not trained again: {len(holders)}, from {names}.")


def print_runs(runs: list[Run], holders: dict[str, str]) -> None:
    """`holders` gives, by network, a study that has already trained it."""
    arms: dict[tuple[str, str], list[Run]] = {}
    for run in runs:
        arms.setdefault((run.role, run.arm), []).append(run)
    rows = [
        [same[0].label, role, str(len(same)), f"{same[0].budget:,}", str(sum(run.training in holders for run in same))]
        for (role, _), same in arms.items()
    ]
    show_table(["setting", "role", "runs", "steps each", "reused"], rows)
    _print_reuse(holders, "will be")


def print_outcome(evidence: Evidence, folder: str, report: str) -> None:
    facts, runs, metric = evidence.facts, evidence.runs, TITLES[evidence.facts.metric]
    if not evidence.complete:
        say(incomplete_notice(evidence), "bold yellow")
    rows = []
    for arm in evidence.leading[:MAX_ROWS]:
        validation = f"{arm.validation.score():.2f}" if arm.validation else "–"
        seeds = f"{arm.seeds} ({count(arm.failures, 'run')} failed)" if arm.failures else str(arm.seeds)
        rows.append([arm.name, seeds, validation, str(evidence.score(arm))])
    if rows:
        show_table(
            ["SIMULATED" * facts.simulated, "seeds", f"validation {metric}", f"test {metric} (95 % interval)"], rows
        )
    say(", ".join(f"{number} {status}" for status, number in Counter(run.status for run in runs).items()) + ".")
    _print_reuse({run.training: run.reused_from for run in runs if run.reused_from}, "were")
    if failures := Counter(run.message.partition(" by step")[0] for run in runs if run.status == "failed"):
        say(f"Failed: {some(failures, 3)}", "red")
    say("")
    for finding in (found := headlines(findings := find(evidence))):
        needs = spell_needs(finding.needs, finding.group)
        say(
            sentence(finding, facts) + f" It needs {needs}." * bool(needs), "bold" if finding.verdict == "yes" else None
        )
    adviser, edge = Adviser(evidence, findings, folder, inside=False), widening(evidence)
    for warning in failure_places(evidence):
        say(warning, "yellow")
    if edge:
        command = f" To search a wider range:\n  {adviser.wider(edge.flags).command}" if edge.flags else ""
        say(edge.warning + command, "yellow")
    say(f"\nReport: {report}", "bold")
    steps = [(one, step) for one in found if (step := adviser.step(one))]
    if not evidence.complete:
        say(f"Next, to finish the study:\n  {adviser.finish().command}")
    elif steps:
        one, step = min(steps, key=lambda pair: (not pair[1].at_hand, bool(pair[0].needs and pair[0].needs.people)))
        say(f"Next, to settle {question(one, facts)}. {step.words}\n  {step.command}")
    else:
        say(f"Next, to compare the runs:\n  sleepsweep ui --workspace {shlex.quote(folder.rpartition('/')[0])}")
