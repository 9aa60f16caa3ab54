"""The plan `scaling-law`, which varies people, hours, width and steps together.

A step's cost grows with the square of the width. So the narrowest network is trained on every amount of data, and each
wider one on a third as many amounts. Every network is scored at every number of steps, which takes no more training.
"""

import math
from itertools import product
from typing import Any

import numpy as np

from methods.signal import EPOCH_S
from reports.formatting import format_value
from reports.page.answers import (
    MORE,
    Answer,
    comparison_sentences,
    findings_about,
    method_titles,
)
from reports.page.headlines import leading_arm
from reports.page.law_sentences import summarise_law
from reports.page.phrases import SIZE_NAMES
from reports.page.sections.scaling_law import scaling_law_section
from reports.runs import RunSpec
from reports.statistics.findings import Finding
from reports.statistics.scaling_law import MIN_SETTINGS
from reports.statistics.scaling_study import AXES, scaling_law_findings
from reports.statistics.study_results import StudyResults
from study.common.errors import StudyError
from study.plans.config import StudyConfig
from study.plans.data import StudyData
from study.plans.scale import SizePlan
from study.plans.settings import Settings
from study.plans.space import ParameterSpace


def _halvings(largest: float, count: int) -> list[float]:
    """Returns `count` rising values that end in `largest`, each half the next."""
    return [largest / 2**times for times in reversed(range(count))]


def _default_levels(space: ParameterSpace, data: StudyData) -> dict[str, list[Any]]:
    """Returns each axis's default values: its base value or all there is, and some halves of that."""
    base = space.base
    hours_by_person = data.hours_by_pretext_person()
    if not hours_by_person:
        raise StudyError(f"{space.name} needs people to pretrain on, and the pretext group has none.")
    epochs = sum(hours_by_person[person] for person in data.splits[0].pretext) * 3600 / EPOCH_S
    people = base["pretext_subjects"] or min(
        len(data.pretext_pool(fold, base["pretext_cohorts"])) for fold in range(len(data.splits))
    )
    median_hours = float(np.median(list(hours_by_person.values())))
    hours = base["pretext_hours"] or math.ceil(median_hours * 100) / 100
    steps = base["steps"] or math.ceil(space.method.passes * round(epochs) / base["batch_size"])
    return {
        "pretext_subjects": [math.ceil(count) for count in _halvings(people, 4)],
        "pretext_hours": [round(value, 3) for value in _halvings(hours, 3)],
        "width": _halvings(base["width"], 3),
        "steps": [math.ceil(count) for count in _halvings(steps, 4)],
    }


def _levels(space: ParameterSpace, data: StudyData) -> dict[str, list[Any]]:
    """Returns the rising values of each of the four axes. Raises StudyError if they cannot support a law."""
    others = space.varied.keys() - AXES
    if others:
        raise StudyError(f"the scaling-law plan varies {', '.join(AXES)}, not {min(others)}. Use --set or --tune.")
    if "pretext_hours" not in space.fields:
        raise StudyError(f"{space.name} does not pretrain, so it has no scaling law. Use --plan labels or grid.")
    if ":" in space.base["encoder"]:
        raise StudyError("a scaling law needs several widths, and `width` changes nothing in an encoder of your own.")
    tuned_axes = space.tuned.keys() & AXES
    if tuned_axes:
        raise StudyError(f"the scaling-law plan varies {min(tuned_axes)}, so it cannot be tuned.")
    levels = _default_levels(space, data) | space.varied_levels()
    for name, values in levels.items():
        if not all(values):
            raise StudyError(f"a scaling law needs values of {name} above zero, and one is or rounds to zero.")
    levels = {name: sorted(set(values)) for name, values in levels.items()}
    if len(levels["width"]) < 3:
        raise StudyError("a scaling law needs three widths or more. To vary one thing at a time, use --plan scale.")
    return levels


def _amounts_of_data(people: list[int], hours: list[float], count: int) -> list[tuple[int, float]]:
    """Returns about `count` pairs of people and hours, spread evenly by their product, and by rising product.

    The largest is always among them, and so are the two that have one step fewer people or fewer hours.
    """
    every = sorted(product(people, hours), key=lambda pair: (pair[0] * pair[1], pair))
    spread = [every[round(index)] for index in np.linspace(0, len(every) - 1, min(count, len(every)))]
    largest = [(people[-1], hours[-1]), (people[-2:][0], hours[-1]), (people[-1], hours[-2:][0])]
    return [pair for pair in every if pair in largest or pair in spread]


class ScalingLaw(SizePlan):
    """Fits a law to the scores of many sizes."""

    sections = (scaling_law_section,)
    methods_sentence = (
        "We fitted one minus the test score by a power law in the encoder's weights and in the data, with a floor "
        "(Hoffmann et al. 2022) and with repeated data worth less than new (Muennighoff et al. 2023), and tested "
        "it on the costliest fifth of the runs, with any others of equal cost."
    )

    @classmethod
    def check(cls, config: StudyConfig) -> None:
        """Raises ValueError for `--passes`."""
        super().check(config)
        if config.passes:
            raise ValueError("a scaling-law study varies the steps; give --steps for the most, or --vary steps")

    def settings(self, space: ParameterSpace) -> Settings:
        """Returns the settings of a scaling-law study. The last has the largest value of every axis."""
        levels = _levels(space, self.data)
        amount_count = len(levels["pretext_subjects"]) * len(levels["pretext_hours"])
        settings = []
        for width in levels["width"]:
            for people, hours in _amounts_of_data(levels["pretext_subjects"], levels["pretext_hours"], amount_count):
                settings += [dict(zip(AXES, (people, hours, width, steps), strict=True)) for steps in levels["steps"]]
            amount_count = max(2, amount_count // 3)
        if len(settings) < MIN_SETTINGS:
            raise StudyError(
                f"a scaling law needs {MIN_SETTINGS} settings, and these axes give {len(settings)}. Vary more."
            )
        return settings

    def may_represent(self, space: ParameterSpace, spec: RunSpec) -> bool:
        """Returns whether a run has the largest value of every axis."""
        return all(spec.params[name] == value for name, value in self.settings_by_method[space.name][-1].items())

    @classmethod
    def findings(cls, results: StudyResults) -> list[Finding]:
        """Returns what the last step up each axis brought, and what the law expects of another."""
        return [finding for method in results.metadata.methods for finding in scaling_law_findings(results, method)]

    @classmethod
    def answer(cls, results: StudyResults, findings: list[Finding]) -> Answer:
        """Answers what the last step up each axis brought the leading method, and what its law expects of another."""
        leader = leading_arm(results, findings)
        titles = method_titles(results)
        question = f"What helps {titles} most: more people, more hours from each, a wider network or more steps?"
        if leader is None:
            return Answer(question, [], [], "overview")
        method = leader.first_run.method
        doublings = [finding for finding in findings_about(findings, "doubling") if finding.method == method]

        def name(finding: Finding) -> str:
            axis = finding.parameter
            larger, smaller = (format_value(arm.first_run.params[axis]) for arm in finding.arms)
            return f"more {SIZE_NAMES[axis]} (from {smaller} to {larger})"

        sentences = comparison_sentences(doublings, name, MORE, results.metadata)
        if sentences and len(results.metadata.methods) > 1:
            sentences[0] = f"For {leader.first_run.title}, the best method: {sentences[0]}"
        forecasts = [finding for finding in findings_about(findings, "forecast") if finding.method == method]
        return Answer(question, [*sentences, summarise_law(results, method, forecasts)], doublings, "doublings")
