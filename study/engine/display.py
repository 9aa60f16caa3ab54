"""Prints what `sweep` says before it starts and after it ends."""

import shlex
from collections import Counter

from reports.formatting import format_params
from reports.metadata import StudyMetadata
from reports.metrics import score_title
from reports.page.headlines import headline_findings, transfer_headlines
from reports.page.law_sentences import describe_laws
from reports.page.next_steps import NextStep, NextSteps
from reports.page.phrases import count_noun, describe_extra_samples, describe_groups, describe_target
from reports.page.search_advice import describe_failed_trials, edge_warning
from reports.page.sentences import describe_finding, describe_question, incomplete_notice
from reports.page.tuning_advice import tuning_warnings
from reports.runs import RunSpec
from reports.statistics.findings import Finding
from reports.statistics.questions import make_findings
from reports.statistics.study_results import StudyResults
from study.common.errors import join_names
from study.common.terminal import print_line, print_table
from study.plans.plan import Plan, longest_trainings

MAX_ROWS = 24


def print_plan(plan: Plan, metadata: StudyMetadata) -> None:
    """Prints a study's data, what it varies, any warnings, and how many runs and steps it takes."""
    if metadata.simulated:
        print_line("SIMULATED DATA: for trying the tool. Give --data for real recordings.", "bold yellow")
    folds = f", {metadata.folds} folds" if metadata.folds > 1 else ""
    print_line(f"Study {metadata.name}: {metadata.plan} plan, {count_noun(metadata.seeds, 'seed')}{folds}", "bold")
    signal = f"{', '.join(metadata.channels)} at {metadata.rate_hz:g} Hz"
    print_line(f"Data: {metadata.cohort}, {signal}. People: {describe_groups(metadata)}.")
    for target in metadata.targets:
        print_line(f"Target {describe_target(target)}.")
    for name, people in metadata.other_cohorts.items():
        print_line(f"Also tested on {name}: {count_noun(people, 'person', 'people')}.")
    for space in plan.spaces:
        varied = metadata.axes[space.name]
        line = f"{space.title}: varies {', '.join(varied)}" if varied else f"{space.title}: one setting"
        if space.tuned:
            line += f", and tunes {', '.join(space.tuned)} at every setting"
        fixed = {
            name: value
            for name, value in metadata.changes_from_paper(space.name).items()
            if name not in varied | space.tuned
        }
        changes = format_params(fixed)
        if metadata.simulated and fixed.keys() - space.pinned.keys():
            changes.append("(simulated data has defaults of its own)")
        print_line(f"{line}; unlike the paper, {' '.join(changes)}" if changes else line)
    for note in metadata.notes:
        print_line(note, "yellow")
    steps = sum(spec.budget for spec in longest_trainings(plan.initial_runs)) + sum(plan.future_budgets())
    bound = "Up to " if metadata.plan == "search" else ""
    controls = sum(spec.role == "control" for spec in plan.initial_runs)
    print_line(f"{bound}{metadata.expected_runs} runs, {controls} of them controls; {steps:,} steps.")


def _print_reuse(holders: dict[str, str], verb: str) -> None:
    """Prints how many networks are reused, and from which studies. `holders` has such a study for each network."""
    if holders:
        names = join_names(sorted(set(holders.values())), 3)
        print_line(f"Networks that {verb} reused, not trained again: {len(holders)}, from {names}.")


def print_planned_runs(plan: Plan, holders: dict[str, str]) -> None:
    """Prints a table of a plan's settings. `holders` gives, by network key, a study that has already trained it."""
    by_setting: dict[tuple[str, str], list[RunSpec]] = {}
    for spec in plan.known_runs({}):
        by_setting.setdefault((spec.role, spec.arm), []).append(spec)
    rows = []
    for specs in by_setting.values():
        reused = sum(spec.network_key in holders for spec in specs)
        rows.append([specs[0].label, specs[0].role, str(len(specs)), f"{specs[0].budget:,}", str(reused)])
    future_count = len(plan.future_budgets())
    if future_count:
        rows.append(["settings that the search will choose", "", str(future_count), "", ""])
    print_table(["setting", "role", "runs", "steps each", "reused"], rows)
    _print_reuse(holders, "will be")


def _print_scores(results: StudyResults) -> None:
    """Prints a table of the validation and test scores of each method and control."""
    rows = []
    for arm in results.main_arms[:MAX_ROWS]:
        seeds = str(arm.seed_count)
        if arm.failure_count:
            seeds += f" ({count_noun(arm.failure_count, 'run')} failed)"
        validation = f"{arm.validation.score():.2f}" if arm.validation else "–"
        rows.append([arm.short_label, seeds, validation, str(results.test_estimate(arm))])
    if rows:
        metric = score_title(results.metadata.metric)
        corner = "SIMULATED" if results.metadata.simulated else ""
        print_table([corner, "seeds", f"validation {metric}", f"test {metric} (95 % interval)"], rows)


def _print_run_counts(results: StudyResults) -> None:
    """Prints how many runs finished, were pruned or failed, how many networks were reused, and why runs failed."""
    runs = results.runs
    print_line(", ".join(f"{number} {status}" for status, number in Counter(run.status for run in runs).items()) + ".")
    _print_reuse({run.network_key: run.reused_from for run in runs if run.reused_from}, "were")
    reasons = dict.fromkeys(run.message.partition(" by step")[0] for run in runs if run.status == "failed")
    if reasons:
        print_line(f"Failed: {join_names(reasons, 3)}", "red")


def _easiest_first(option: tuple[Finding, NextStep]) -> tuple[bool, bool]:
    """Returns a sort key that puts steps which run as printed first, and among them those that need no more people."""
    finding, step = option
    return not step.runnable, bool(finding.needs and finding.needs.people)


def _print_next_step(results: StudyResults, headlines: list[Finding], next_steps: NextSteps, folder: str) -> None:
    """Prints one command to run next: to finish the study, else to settle an open question, else to open MLflow."""
    options = [(finding, step) for finding in headlines if (step := next_steps.to_settle(finding))]
    if not results.is_complete:
        print_line(f"Next, to finish the study:\n  {next_steps.to_finish().command}")
    elif options:
        finding, step = min(options, key=_easiest_first)
        print_line(f"Next, to settle {describe_question(finding, results.metadata)}. {step.text}\n  {step.command}")
    else:
        print_line(f"Next, to compare the runs:\n  sleepsweep ui --workspace {shlex.quote(folder.rpartition('/')[0])}")


def print_outcome(results: StudyResults, folder: str, report: str) -> None:
    """Prints a study's scores, its main findings and warnings, the path of its `report`, and what to run next."""
    if not results.is_complete:
        print_line(incomplete_notice(results), "bold yellow")
    _print_scores(results)
    _print_run_counts(results)
    print_line("")
    for sentence in describe_laws(results):
        print_line(sentence)
    findings = make_findings(results)
    headlines = headline_findings(findings) + transfer_headlines(findings)
    for finding in headlines:
        text = describe_finding(finding, results.metadata)
        if finding.needs:
            text += f" It needs {describe_extra_samples(finding)}."
        print_line(text, "bold" if finding.verdict == "yes" else None)
    next_steps = NextSteps(results, findings, folder, relative=False)
    for warning in describe_failed_trials(results) + tuning_warnings(results):
        print_line(warning, "yellow")
    edge = edge_warning(results)
    if edge:
        command = f" To search a wider range:\n  {next_steps.to_widen_search(edge.flags).command}" if edge.flags else ""
        print_line(edge.text + command, "yellow")
    print_line(f"\nReport: {report}", "bold")
    _print_next_step(results, headlines, next_steps, folder)
