"""Finds the papers' own figures that describe a study's arms."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from reports.statistics.arms import Arm
from reports.statistics.study_results import StudyResults

#: A figure still describes an arm that differs from the paper in these alone. The page names such differences.
BUDGET_PARAMS = ("steps", "batch_size", "lr", "ema", "probe_steps", "augmentation_strength")


@dataclass(frozen=True)
class PublishedScore:
    """A score from a paper, and the arm of this study that has the same setting."""

    paper: str
    protocol: str
    arm: Arm
    metric: str
    value: float


def _has_setting(arm: Arm, setting: dict[str, Any]) -> bool:
    """Returns whether an arm ran at a paper's setting, apart from its training budget, and never failed."""
    if arm.differs_by_fold or arm.failure_count:
        return False
    params = arm.first_run.params
    return all(params.get(name, value) == value for name, value in setting.items() if name not in BUDGET_PARAMS)


def _matching_arms(results: StudyResults, paper: dict[str, Any], row: dict[str, Any]) -> list[Arm]:
    """Returns the arms that have the method and setting of one row of a paper's table, or the control that it names."""
    setting = results.metadata.paper_params.get(row["method"], {}) | paper["set"] | row.get("set", {})
    arms = [arm for arm in results.arms_of(row["method"]) if _has_setting(arm, setting)]
    if "control" in row:
        return [control for arm in arms if (control := results.controls_of(arm).get(row["control"]))]
    return arms


def published_scores(results: StudyResults) -> Iterator[PublishedScore]:
    """Yields the scores in `published.yaml` that are for this study's cohort, method, setting, probe and labels."""
    metadata = results.metadata
    if metadata.simulated:
        return
    cohort = f"{metadata.pretext_card} to {metadata.card}" if metadata.pretext_cohort else metadata.card
    for paper in yaml.safe_load(Path(__file__).with_suffix(".yaml").read_text(encoding="utf-8")):
        for row in paper["rows"]:
            if cohort not in row:
                continue
            for arm in _matching_arms(results, paper, row):
                for metric, value in zip(paper["metrics"], row[cohort], strict=True):
                    yield PublishedScore(paper["paper"], paper["protocol"], arm, metric, value)
