"""The plan `labels`: does pretraining save labels?"""

from collections.abc import Iterator
from typing import ClassVar

from reports.page.answers import (
    Answer,
    Wording,
    comparison_sentences,
    findings_about,
    in_method,
    method_titles,
    score_sentences,
)
from reports.page.phrases import describe_labels
from reports.page.sections.labels import labels_section
from reports.statistics.arms import Arm
from reports.statistics.effects import arms_by_label_amount
from reports.statistics.findings import Finding, compare
from reports.statistics.selection import largest
from reports.statistics.study_results import StudyResults
from study.common.errors import StudyError
from study.plans import migrations
from study.plans.data import StudyData, labelled_count
from study.plans.plan import Plan
from study.plans.settings import Settings, doubling_sizes, one_at_a_time
from study.plans.space import ParameterSpace

EPOCH_FRACTIONS = [0.01, 0.05, 0.1, 0.25, 0.5, 1.0]


def _distinct_fractions(fractions: list[float], data: StudyData) -> list[float]:
    """Returns label fractions that each give another number of labelled people. Of several, the most exact is kept."""
    people = len(data.splits[0].train)

    def rounding_error(fraction: float) -> float:
        return abs(fraction * people - labelled_count(fraction, people))

    by_counts = {}
    for fraction in sorted(fractions, key=rounding_error, reverse=True):
        by_counts[tuple(labelled_count(fraction, len(split.train)) for split in data.splits)] = fraction
    return [fraction for fraction in fractions if fraction in by_counts.values()]


class Labels(Plan):
    """Sets pretraining against training from scratch, with more and more of the labels."""

    compares_with_scratch = True
    needs_several_settings = False
    method_defaults: ClassVar = {"probe_max_epochs": None}  # a limit would make several amounts of labels the same
    sections = (labels_section,)

    def fill_defaults(self) -> None:
        """Counts labels in epochs, if there are too few people to count."""
        if len(self.data.splits[0].train) < 4:
            self.config.set.setdefault("label_unit", "epoch")

    def settings(self, space: ParameterSpace) -> Settings:
        """Returns a setting for each share of the training labels: of the people, or of the epochs."""
        others = space.varied.keys() - {"label_fraction"}
        if others:
            raise StudyError(f"the labels plan varies label_fraction, not {min(others)}. Use --set, or --plan grid.")
        fractions = space.varied_levels().get("label_fraction")
        if space.base["label_unit"] == "subject":
            people = len(self.data.splits[0].train)
            fractions = fractions or [round(count / people, 4) for count in doubling_sizes(people)]
            distinct = _distinct_fractions(fractions, self.data)
            fractions = migrations.label_fractions_of_format(space.config.format_version, fractions, distinct)
        return one_at_a_time({"label_fraction": fractions or EPOCH_FRACTIONS})

    @classmethod
    def representative_arm(cls, results: StudyResults, method: str) -> Arm | None:
        """Returns the arm with the most labels."""
        return largest(results.arms_of(method)) or super().representative_arm(results, method)

    @classmethod
    def findings(cls, results: StudyResults) -> Iterator[Finding]:
        """Yields each amount of labels against training from scratch on as many."""
        for method in results.metadata.methods:
            for arm in arms_by_label_amount(results, method):
                from_scratch = results.controls_of(arm).get("supervised")
                if from_scratch:
                    yield compare("scratch", arm, from_scratch, results.alpha)

    @classmethod
    def answer(cls, results: StudyResults, findings: list[Finding]) -> Answer:
        """Answers with how many labels pretraining beats training from scratch."""
        comparisons = findings_about(findings, "scratch")
        wording = Wording(
            "pretraining is better than training from scratch with {}",
            "pretraining is worse than training from scratch with {}",
            "pretraining equals training from scratch with {}",
            "whether pretraining differs from training from scratch with {}",
        )

        def name(finding: Finding) -> str:
            return describe_labels(finding.arms[0], results.metadata) + in_method(finding, results)

        sentences = comparison_sentences(comparisons, name, wording, results.metadata)
        question = f"Does pretraining with {method_titles(results)} help when there are few labels?"
        return Answer(question, sentences + score_sentences(results, findings), comparisons, "labels")
