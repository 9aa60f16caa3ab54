"""Suggests the command that a study calls for next, and says about how long that would take."""

import math
import shlex
from collections.abc import Iterable
from typing import Any, NamedTuple

import yaml

from reports.formatting import format_duration
from reports.metadata import StudyMetadata
from reports.page.phrases import describe_extra_samples
from reports.page.remedies import choose_remedies
from reports.page.sentences import describe_needs
from reports.runs import Run
from reports.statistics.data_drawn import Shortfall
from reports.statistics.diagnosis import diagnose
from reports.statistics.findings import Finding
from reports.statistics.sample_size import ExtraSamples
from reports.statistics.study_results import StudyResults

#: Testing several times costs some power, so the limit is this many times the seeds that a single test would need.
SEED_MARGIN = 1.5
#: The most that `--until-decided` takes.
MAX_SEEDS = 1000
#: No advice takes more than this share of the people out of training.
MAX_SHARE_TAKEN = 0.5
FOLDS = 5
#: Each of five folds tests a fifth of the people, and validates on a fifth of the rest.
HELD_OUT_BY_FOLD = 0.36


class NextStep(NamedTuple):
    """Advice, a sentence on what following it costs, and the command that does, if a command can."""

    advice: str
    cost: str = ""
    command: str = ""

    @property
    def text(self) -> str:
        """The sentences that go before the command."""
        return f"{self.advice} {self.cost}".strip()


def _training_seconds(runs: Iterable[Run]) -> float:
    """Returns the time that these runs trained for. A network that several runs share or go on from counts once."""
    shortest_first = sorted(runs, key=lambda run: run.budget)
    return sum({run.trajectory_key or run.network_key: run.train_s for run in shortest_first}.values())


def _seconds_per_seed(questions: Iterable[Finding]) -> float:
    """Returns the time that one more seed would take, for all the settings that these questions rest on."""
    arms = dict.fromkeys(arm for question in questions for arm in question.all_arms if not arm.test.deterministic)
    runs = [run for arm in arms for run in arm.runs if run.seed == arm.first_run.seed]
    return _training_seconds(runs) + sum(run.probe_s for run in runs)


def _describe_cost(seconds: float) -> str:
    """Returns the words that introduce a command which takes this long."""
    if seconds < 1:
        return "Run:"
    return f"That takes about {format_duration(seconds)} if the runs go one at a time:"


def _labelled_people(metadata: StudyMetadata) -> int:
    """Returns the number of people in the train, validation and test groups together."""
    return sum(metadata.group_sizes[group] for group in ("train", "validation", "test"))


def _larger_group(metadata: StudyMetadata, group: str, more: int) -> tuple[str, list[str]] | None:
    """Returns a sentence and the flags of `sweep` for a split with `more` people in the validation or test `group`.

    A train group that had a set size keeps it. Returns None if the cohort cannot spare so many people.
    """
    present = metadata.group_sizes
    people = metadata.scored_people or _labelled_people(metadata)
    unassigned = people - _labelled_people(metadata)
    sizes = {name: max(1, present[name]) for name in ("validation", "test")}
    sizes[group] += more
    taken = sum(sizes.values()) - present["validation"] - present["test"]
    if metadata.folds > 1 or taken > MAX_SHARE_TAKEN * (unassigned or present["train"]):
        return None
    source = "train"
    if unassigned:
        source = "unused" if metadata.pretext_cohort else "pretraining"
    if unassigned or metadata.train_apart:
        sizes = {"train": present["train"]} | sizes
    digits = len(str(people)) + 1
    shares = ",".join(f"{name}={size / people:.{digits}g}" for name, size in sizes.items())
    return f"They can come out of the {source} group, in a new split.", ["--groups", shares]


def _spare_pretext_people(results: StudyResults, settings: dict[str, Any]) -> float:
    """Returns how many people the pretext group can lose, if the settings name numbers of people to pretrain on."""
    keys = [key for kind in ("set", "vary", "tune") for key in settings.get(kind, {})]
    if results.metadata.pretext_cohort or not any(key.endswith("pretext_subjects") for key in keys):
        return math.inf
    largest = max((run.params.get("pretext_subjects") or 0 for run in results.runs), default=0)
    return results.metadata.group_sizes["pretext"] - largest


class NextSteps:
    """Makes the commands that go on with a study, or start another like it. They run from any folder.

    Args:
        results: The study's results.
        findings: Its findings.
        folder: Its folder.
        config: The text of its `study.yaml`.
    """

    def __init__(self, results: StudyResults, findings: list[Finding], folder: str, config: str = "") -> None:
        self.results = results
        self.metadata = results.metadata
        workspace, _, self.name = folder.rpartition("/")
        self._sweep = ["sleepsweep", "sweep", "--config", f"{folder}/study.yaml", "--workspace", workspace or "/"]
        self._settings = yaml.safe_load(config) or {}
        self._diagnoses = diagnose(results, findings)
        self._training_s = _training_seconds(results.runs)
        self._probing_s = sum(run.probe_s for run in results.runs)
        self._seed_s_of_all_undecided = _seconds_per_seed(finding for finding in findings if finding.needs)

    def _command(self, name: str, *flags: str) -> str:
        """Returns the `sweep` command for a study of this name, with this study's settings and these further flags."""
        return shlex.join([*self._sweep, "--name", name, *flags])

    @property
    def repeat_command(self) -> str:
        """The command that runs the whole study again, under another name."""
        return self._command(f"{self.name[:90]}-again", "--no-reuse")

    def to_widen_search(self, reason: str, flags: list[str]) -> NextStep:
        """Returns the step that searches again, over the ranges that these flags give, if there are any."""
        if not flags:
            return NextStep(reason)
        command = self._command(f"{self.name[:90]}-wider", *flags)
        return NextStep(f"Search a wider range. {reason}", _describe_cost(self._training_s + self._probing_s), command)

    def to_finish(self) -> NextStep:
        """Returns the step that completes an incomplete study."""
        done = self.results.ended_count - len(self.results.interrupted_runs)
        left_s = (self._training_s + self._probing_s) * (self.results.expected_count - done) / max(done, 1)
        return NextStep("First finish the study.", _describe_cost(left_s), self._command(self.name))

    def to_mend_training(self) -> list[NextStep]:
        """Returns the steps that may mend what went wrong in training."""
        steps: list[NextStep] = []
        for remedy in choose_remedies(self.results, self._diagnoses, self._settings):
            advice = remedy.advice if steps else f"{remedy.advice} Do that before you add seeds or people."
            if remedy.flags:
                cost = _describe_cost(remedy.cost_factor * self._training_s + self._probing_s)
                steps.append(NextStep(advice, cost, self._command(f"{self.name[:90]}-{remedy.suffix}", *remedy.flags)))
            else:
                steps.append(NextStep(advice))
        return steps

    def to_settle(self, finding: Finding) -> NextStep | None:
        """Returns the step that adds the seeds, people or steps which a finding needs.

        Returns None if it needs none, or if its training should be mended first.
        """
        if finding.shortfall and finding.obstacle == "data not drawn" and finding.kind != "forecast":
            return self._longer_study(finding, finding.shortfall)
        needs = finding.needs
        if not (needs and finding.contrast) or finding.has_training_problem:
            return None
        advice = f"That needs {describe_extra_samples(finding)}."
        if (needs.people or needs.folds) and (finding.is_cross_validated or finding.other_cohort):
            return NextStep(advice)  # everyone is scored already, so no other split would help
        seeds = len(finding.contrast.seeds)
        present_limit = max(self.metadata.seeds, self.metadata.max_seeds or 0)
        max_seeds = min(MAX_SEEDS, max(math.ceil(SEED_MARGIN * (seeds + needs.seeds)), present_limit + 1))
        seed_flags = ["--until-decided", str(max_seeds)] if needs.seeds else []
        if needs.people or needs.folds:
            seed_factor = 1 + needs.seeds / max(seeds, 1)
            step = self._larger_study(finding.group, needs, seed_factor, seed_flags)
            return step._replace(advice=f"{advice} {step.advice}".strip())
        expected_s = _seconds_per_seed([finding]) * needs.seeds
        longest_s = self._seed_s_of_all_undecided * (max_seeds - seeds)
        cost = _describe_cost(expected_s)
        if longest_s > 2 * expected_s >= 2:
            cost = f"{cost[:-1]}, and up to {format_duration(longest_s)} if it or other questions stay undecided:"
        advice += f" This command adds seeds until it is decided, up to {max_seeds}."
        return NextStep(advice, cost, self._command(self.name, *seed_flags))

    def _longer_study(self, finding: Finding, shortfall: Shortfall) -> NextStep:
        """Returns the step that trains for long enough to draw on all the data."""
        advice = f"That needs {describe_needs(finding)}."
        if self._settings.get("passes") or "steps" in {
            *self._settings.get("vary", {}),
            *self._settings.get("tune", {}),
        }:
            return NextStep(advice)
        seconds = self._training_s * shortfall.steps_needed / shortfall.steps + self._probing_s
        command = self._command(f"{self.name[:90]}-all-data", "--steps", str(shortfall.steps_needed))
        return NextStep(advice, _describe_cost(seconds), command)

    def _larger_study(self, group: str, needs: ExtraSamples, seed_factor: float, seed_flags: list[str]) -> NextStep:
        """Returns the step that scores more people in `group`, or uses more folds, as far as the cohort allows.

        `seed_factor` is the new study's number of seeds as a multiple of this one's, and `seed_flags` give that.
        """
        metadata = self.metadata
        labelled = _labelled_people(metadata)
        seconds = seed_factor * (self._training_s + self._probing_s)
        name = self.name[:60]
        spare = _spare_pretext_people(self.results, self._settings)
        if metadata.folds > 1:
            folds = min(labelled, max(2 * metadata.folds, FOLDS))
            if not needs.folds or folds <= metadata.folds:
                return NextStep("The folds already test all the labelled people, so it takes more recordings.")
            command = self._command(f"{name}-more-folds", "--folds", str(folds), *seed_flags)
            return NextStep("More folds may help.", _describe_cost(seconds * folds / metadata.folds), command)
        larger = _larger_group(metadata, group, needs.people)
        if larger and needs.people < spare:
            advice, flags = larger
            seconds += seed_factor * self._probing_s * needs.people / labelled
            command = self._command(f"{name}-{needs.people}-more-{group}", *flags, *seed_flags)
            return NextStep(advice, _describe_cost(seconds), command)
        advice = "" if needs.exceeds_cohort else "Taking so many from the people used for training would leave too few."
        if metadata.subjects and metadata.subjects == metadata.scored_people:
            advice += f" This study took only {metadata.subjects:,} people; raise --subjects if the data has more."
        keeps_labelled = metadata.named_split or "train" in self._settings.get("groups", {})
        tested = labelled if keeps_labelled else metadata.scored_people or labelled
        leaves_enough = (keeps_labelled and metadata.train_apart) or math.ceil(HELD_OUT_BY_FOLD * tested) < spare
        if self.results.plan.is_search or tested < FOLDS or not leaves_enough:
            return NextStep(f"{advice} Add recordings with hypnograms, or report it as undecided.".strip())
        advice += f" Cross-validation would test all {tested:,} labelled people in turn, which narrows the interval"
        advice += "." if tested >= metadata.group_sizes[group] + needs.people else " but may not be enough."
        command = self._command(f"{name}-folds", "--folds", str(FOLDS), *seed_flags)
        return NextStep(advice.strip(), _describe_cost(FOLDS * seconds), command)
