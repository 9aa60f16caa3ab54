"""Puts together what the report, the terminal and MLflow open with: the answer, any diagnosis, and what to do next."""

from dataclasses import dataclass

from reports.page.answers import Answer, make_answer
from reports.page.headlines import control_headlines, transfer_headlines
from reports.page.next_steps import NextStep, NextSteps
from reports.page.phrases import count_noun, join_words
from reports.page.search_advice import edge_warning
from reports.page.sentences import describe_finding, describe_question, failure_note, incomplete_notice
from reports.statistics.diagnosis import MIN_GAIN, Diagnosis, diagnose
from reports.statistics.findings import Finding
from reports.statistics.study_results import StudyResults

MAX_NAMED_QUESTIONS = 3


@dataclass
class Summary:
    """The opening of a study's report."""

    answer: Answer
    #: That the study is incomplete, or nothing.
    notice: str
    #: What went wrong in training.
    warnings: list[str]
    #: The leading method against its controls.
    comparisons: list[str]
    #: The leading method on targets and on other cohorts.
    transfer: list[str]
    #: The findings behind the answer and the comparisons.
    findings: list[Finding]

    @property
    def paragraphs(self) -> list[str]:
        """All its text, in order."""
        answer = " ".join(self.answer.sentences)
        parts = [self.notice, self.answer.question, answer, *self.warnings, *self.comparisons, *self.transfer]
        return [part for part in parts if part]


def _describe_diagnoses(diagnoses: list[Diagnosis]) -> list[str]:
    """Returns a sentence for each kind of problem, which names the methods that have it."""

    def titles(problem: str) -> list[str]:
        return [one.arm.first_run.title for one in diagnoses if problem in one.problems]

    sentences = [
        f"{one.arm.first_run.title} diverged or collapsed in {one.arm.failure_count} of "
        f"{count_noun(len(one.arm.runs), 'run')}, and such a run scores as the majority class."
        for one in diagnoses
        if "failed" in one.problems
    ]
    if titles("collapsed"):
        sentences.append(f"The embedding of {join_words(titles('collapsed'))} has nearly collapsed, to one direction.")
    if titles("no gain"):
        sentences.append(
            f"Training has done little or nothing for {join_words(titles('no gain'))}: the score is not even "
            f"{MIN_GAIN:g} above that of the same network before training."
        )
    if titles("loss falling"):
        sentences.append(
            f"The loss of {join_words(titles('loss falling'))} was still falling when training ended, so longer "
            "training may change this answer."
        )
    return sentences


def make_summary(results: StudyResults, findings: list[Finding]) -> Summary:
    """Returns the opening of a study's report, from its results and its findings."""
    answer = make_answer(results, findings)
    in_answer = {id(finding) for finding in answer.findings}
    comparisons = [finding for finding in control_headlines(results, findings) if id(finding) not in in_answer]
    transfer = transfer_headlines(findings)
    diagnoses = diagnose(results, findings)
    warnings = _describe_diagnoses(diagnoses)
    if results.choosers_who_test:
        warnings.append(
            f"Of the people who test the targets, {len(results.choosers_who_test)} also helped to choose the method or "
            "setting, which can flatter its scores. Run the study again under another --name; its networks are reused."
        )
    if not any("failed" in diagnosis.problems for diagnosis in diagnoses):
        notes = dict.fromkeys(failure_note(finding).strip() for finding in answer.findings)
        warnings += [note for note in notes if note and note not in " ".join(answer.sentences)][:MAX_NAMED_QUESTIONS]
    return Summary(
        answer,
        incomplete_notice(results),
        warnings,
        [describe_finding(finding, results.metadata) for finding in comparisons],
        [describe_finding(finding, results.metadata) for finding in transfer],
        answer.findings + comparisons + transfer,
    )


def _settling_steps(findings: list[Finding], next_steps: NextSteps) -> list[NextStep]:
    """Returns at most two steps for these findings: one that adds seeds, and the easiest that needs more people."""
    options = [(one, one.needs, step) for one in findings if one.needs and (step := next_steps.to_settle(one))]
    by_seeds = [option for option in options if not (option[1].people or option[1].folds)]
    by_people = [option for option in options if option[1].people or option[1].folds]
    chosen = []
    if by_seeds:  # the limit that the hardest of them needs does for all
        chosen.append(max(by_seeds, key=lambda option: option[1].seeds))
    if by_people:
        chosen.append(min(by_people, key=lambda option: option[1].people))
    steps = []
    for finding, _, step in chosen:
        question = describe_question(finding, next_steps.metadata)
        steps.append(step._replace(advice=f"Settle {question}. {step.advice}"))
    return steps


def what_to_do_next(summary: Summary, next_steps: NextSteps) -> list[NextStep]:
    """Returns the steps that a study calls for, in order. A problem in training comes before more seeds or people."""
    results = next_steps.results
    if not results.is_complete:
        return [next_steps.to_finish()]
    short = [finding for finding in summary.answer.findings if finding.obstacle == "data not drawn"]
    longest = max(short, key=lambda finding: finding.shortfall.steps_needed if finding.shortfall else 0, default=None)
    longer = longest and next_steps.to_settle(longest)
    if longest and longer:  # nothing else can be judged before that
        question = describe_question(longest, next_steps.metadata)
        return [longer._replace(advice=f"Settle {question}. {longer.advice}")]
    steps = next_steps.to_mend_training()
    edge = edge_warning(results)
    if edge:
        steps.append(next_steps.to_widen_search(edge.text, edge.flags))
    steps += _settling_steps(summary.answer.findings, next_steps)
    if not steps:
        steps = _settling_steps(summary.findings, next_steps)
    elif not any(step.command for step in steps):  # another question may be within this cohort's reach
        steps += [step for step in _settling_steps(summary.findings, next_steps) if step.command]
    if steps:
        return steps
    if any(finding.verdict == "undecided" for finding in summary.answer.findings):
        return [NextStep("More seeds would not settle this. The table of every finding says what each question needs.")]
    return [NextStep("This question needs no more runs. The folder paper/ has the tables and methods for your paper.")]
