"""Maps the values of `--plan` to their classes. It imports none until asked, so that `--help` need not wait."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from reports.metadata import StudyMetadata
    from reports.runs import Run
    from reports.statistics.study_results import StudyResults
    from study.plans.plan import Plan

#: By name, each plan's class and the question that it answers. The first is the default.
PLANS = {
    "search": ("study.plans.search_plan:Search", "which values of the parameters are best? (the default)"),
    "grid": ("study.plans.grid:Grid", "which method is best?"),
    "sensitivity": ("study.plans.sensitivity:Sensitivity", "which parameters matter?"),
    "scale": ("study.plans.scale:Scale", "would more recordings help?"),
    "scaling-law": (
        "study.plans.scaling_law:ScalingLaw",
        "is more data, a wider network or longer training worth most?",
    ),
    "labels": ("study.plans.labels:Labels", "does pretraining save labels?"),
    "ablation": ("study.plans.ablation:Ablation", "which parts of a method matter?"),
}
DEFAULT_PLAN = next(iter(PLANS))


def plan_class(name: str) -> type[Plan]:
    """Imports and returns the class of a plan."""
    module, _, attribute = PLANS[name][0].partition(":")
    return getattr(importlib.import_module(module), attribute)


def results_of(metadata: StudyMetadata, runs: list[Run]) -> StudyResults:
    """Returns a study's runs, ready for the statistics that its plan asks for."""
    from reports.statistics.study_results import StudyResults

    return StudyResults(metadata, runs, plan_class(metadata.plan))
