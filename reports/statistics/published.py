"""The papers' own figures, and which arms they describe."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from reports.statistics.arms import Arm
from reports.statistics.evidence import Evidence

#: A figure still describes an arm that differs from the paper in these alone. The page names such departures.
BUDGET = ("steps", "batch_size", "lr", "ema", "probe_steps", "augmentation_strength")


@dataclass(frozen=True)
class Match:
    paper: str
    protocol: str
    arm: Arm
    metric: str
    published: float


def _describes(setting: dict[str, Any], arm: Arm) -> bool:
    params = arm.first.params
    return not (arm.mixed or arm.failures) and all(
        params.get(name, value) == value for name, value in setting.items() if name not in BUDGET
    )


def matches(evidence: Evidence) -> Iterator[Match]:
    """Only on the paper's cohort, and for its own method, setting, probe and amount of labels."""
    facts = evidence.facts
    cohort = f"{facts.pretext_card} to {facts.card}" if facts.pretext_cohort else facts.card
    for paper in yaml.safe_load(Path(__file__).with_suffix(".yaml").read_text(encoding="utf-8")):
        for row in paper["rows"] if not facts.simulated else []:
            setting = facts.paper.get(row["method"], {}) | paper["set"] | row.get("set", {})
            arms = [arm for arm in evidence.arms_of(row["method"]) if cohort in row and _describes(setting, arm)]
            if "control" in row:
                arms = [control for arm in arms if (control := evidence.controls_of(arm).get(row["control"]))]
            for arm in arms:
                for metric, figure in zip(paper["metrics"], row[cohort], strict=True):
                    yield Match(paper["paper"], paper["protocol"], arm, metric, figure)
