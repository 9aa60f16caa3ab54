"""Prints what `sweep` says before it starts and after it ends."""

import shlex
from collections import Counter

from reports.formatting import format_params
from reports.metadata import StudyMetadata
from reports.metrics import score_title
from reports.page.next_steps import NextSteps
from reports.page.phrases import count_noun, describe_groups, describe_target
from reports.page.score_columns import WHY_FOLDS_DIFFER, has_one_seed, score_cells, score_header
from reports.page.search_advice import describe_failed_trials
from reports.page.summary import make_summary, what_to_do_next
from reports.page.terms import TERMS, terms_in
from reports.page.tuning_advice import tuning_warnings
from reports.runs import RunSpec
from reports.statistics.questions import make_findings
from reports.statistics.study_results import StudyResults
from study.common.errors import join_names
from study.common.terminal import print_line, print_table
from study.plans.plan import Plan, steps_to_train
from study.plans.split_advice import split_warnings
from study.record.folder import StudyFolder

MAX_ROWS = 24
#: The terminal explains these terms. The report explains all.
EXPLAINED_TERMS = ("macro-F1", "interval", "undecided", "validation people", "test people", "hand features")


def print_plan(plan: Plan, metadata: StudyMetadata) -> None:
    """Prints a study's data, what it varies, any warnings, and how many runs and steps it takes."""
    if metadata.simulated:
        print_line("SIMULATED DATA: for trying the tool. It says nothing about real sleep.", "bold yellow")
    folds = f", {metadata.folds} folds" if metadata.folds > 1 else ""
    print_line(f"Study {metadata.name}: {metadata.plan} plan, {count_noun(metadata.seeds, 'seed')}{folds}", "bold")
    signal = f"{', '.join(metadata.channels)} at {metadata.rate_hz:g} Hz"
    print_line(f"Data: {metadata.cohort}, {signal}.")
    print_line(f"People: {describe_groups(metadata)}.")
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
        defaults = [name for name in fixed if name not in space.pinned]
        if metadata.simulated and defaults and plan.config.chosen_setting(space.name) is None:
            changes.append(f"(by default for simulated data: {', '.join(defaults)})")
        origin = "its defaults" if ":" in space.name else "the paper"
        print_line(f"{line}. Changed from {origin}: {' '.join(changes)}" if changes else line)
    for note in [*metadata.notes, *split_warnings(plan.config, plan.data)]:
        print_line(note, "yellow")
    steps = sum(steps_to_train(plan.initial_runs).values()) + sum(plan.future_budgets())
    bound = "Up to " if plan.is_search else ""
    controls = sum(spec.role == "control" for spec in plan.initial_runs)
    print_line(
        f"{bound}{metadata.expected_runs} runs and {steps:,} training steps in all. {controls} of the runs are "
        "controls: simple alternatives that a method should beat."
    )


def _print_reuse(holders: dict[str, str], verb: str) -> None:
    """Prints how many networks are reused, and from which studies. `holders` has such a study for each network."""
    if holders:
        names = join_names(sorted(set(holders.values())), 3)
        print_line(f"Networks that {verb} reused, not trained again: {len(holders)}, from {names}.")


def print_planned_runs(plan: Plan, holders: dict[str, str]) -> None:
    """Prints a table of a plan's settings. `holders` gives, by network key, a study that has already trained it."""
    by_setting: dict[tuple[str, str, int], list[RunSpec]] = {}
    for spec in plan.known_runs({}):
        by_setting.setdefault((spec.role, spec.label, spec.budget), []).append(spec)
    rows = []
    for specs in by_setting.values():
        reused = sum(spec.network_key in holders for spec in specs)
        rows.append([specs[0].label, specs[0].role, str(len(specs)), f"{specs[0].budget:,}", str(reused)])
    future_count = len(plan.future_budgets())
    if future_count:
        rows.append(["settings that the search chooses", "", str(future_count), "", ""])
    print_table(["setting", "role", "runs", "steps each", "reused"], rows)
    if any(role == "confirmation" for role, _, _ in by_setting):
        print_line("A confirmation repeats the search's start, or its winner, on fresh seeds.")
    _print_reuse(holders, "will be")


def _print_scores(results: StudyResults) -> None:
    """Prints a table of the validation and test scores of each method and control."""
    rows = []
    for arm in results.main_arms[:MAX_ROWS]:
        seeds = str(arm.seed_count)
        if arm.failure_count:
            seeds += f" ({count_noun(arm.failure_count, 'run')} failed)"
        validation = f"{arm.validation.score():.2f}" if arm.validation else "–"
        rows.append([arm.short_label, seeds, validation, *map(str, score_cells(results, arm))])
    if rows:
        metric = score_title(results.metadata.metric)
        corner = "SIMULATED" if results.metadata.simulated else ""
        test, *folds = score_header(results)
        test += "" if has_one_seed(results) else " (95 % interval)"
        print_table([corner, "seeds", f"validation {metric}", test, *folds], rows)
        if folds:
            print_line(WHY_FOLDS_DIFFER, "dim")


def _print_run_counts(results: StudyResults, study: StudyFolder) -> None:
    """Prints how many runs finished, were pruned or failed, how many networks were reused, and why runs failed."""
    runs = results.runs
    counts = ", ".join(f"{number} {status}" for status, number in Counter(run.status for run in runs).items())
    print_line(f"Runs: {counts}.")
    _print_reuse({run.network_key: run.reused_from for run in runs if run.reused_from}, "were")
    reasons = dict.fromkeys(run.message for run in runs if run.status == "failed")
    if reasons:
        print_line(f"Failed: {join_names(reasons, 3)}", "red")
    for run in {run.params["probe"]: run for run in runs if not run.can_be_restored}.values():
        print_line(f"{run.label}: {run.message}", "yellow")
    if study.read_config().compile:
        for run in {run.method: run for run in runs if run.status == "finished" and run.budget}.values():
            print_line(f"{run.label}: {run.message or 'its network was trained earlier'}.")
    if results.interrupted_runs:
        print_line(f"The tracebacks are in {study.log_file}. To debug them, add --in-process.", "red")


def print_outcome(results: StudyResults, study: StudyFolder, report: str) -> None:
    """Prints a study's scores, its answer and warnings, what to do next, and the path of its `report`."""
    findings = make_findings(results)
    summary = make_summary(results, findings)
    if summary.notice:
        print_line(summary.notice, "bold yellow")
    _print_scores(results)
    _print_run_counts(results, study)
    print_line(f"\n{summary.answer.question}", "bold")
    for sentence in summary.answer.sentences:
        print_line(sentence)
    for warning in summary.warnings + describe_failed_trials(results) + tuning_warnings(results):
        print_line(warning, "yellow")
    for sentences in filter(None, (summary.comparisons, summary.transfer)):
        print_line("\n" + "\n".join(sentences))
    used = terms_in(" ".join(summary.paragraphs), [term for term in TERMS if term.name in EXPLAINED_TERMS])
    if used:
        print_line("\n" + "\n".join(f"{term.name}: {term.meaning}." for term in used), "dim")
    print_line("\nWhat to do next", "bold")
    next_steps = NextSteps(results, findings, study.root.uri, study.config_file.read().decode())
    for step in what_to_do_next(summary, next_steps):
        print_line(f"{step.text}\n  {step.command}" if step.command else step.text)
    print_line(f"To browse the runs in MLflow:\n  sleepsweep ui --workspace {shlex.quote(study.workspace.uri)}")
    if results.representative_arms:
        print_line(f"Tables, figures and methods for a paper, in LaTeX: {study.root / 'paper'}")
    print_line(f"\nReport: {report}", "bold")
