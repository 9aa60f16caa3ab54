"""From a study's settings and data to its plan."""

from reports.statistics.sequel import look_schedule
from study.common.errors import StudyError
from study.plans.config import StudyConfig, demo_seed
from study.plans.data import StudyData
from study.plans.plan import Plan
from study.plans.space import make_spaces

#: Five seeds give intervals half as wide as three do, for a third more time.
DEMO_SEEDS = 5


def make_plan(config: StudyConfig, data: StudyData) -> Plan:
    if config.plan == "scale" and any("patience" in space.names for space in make_spaces(config, data.simulated)):
        config.set.setdefault("patience", 0)  # stopping early would give the sizes unequal steps
    if config.plan == "labels" and len(data.splits[0].train) < 4:
        config.set.setdefault("label_unit", "epoch")
    if config.plan == "search" and demo_seed(config.data or "") is not None and "seeds" not in config.model_fields_set:
        config.seeds = min(DEMO_SEEDS, config.until_decided or DEMO_SEEDS)
    if config.until_decided:
        config.looks_at = sorted({*config.looks_at, *look_schedule(config.seeds, config.until_decided)})
    if config.plan != "search":
        return Plan(config, data)
    from study.plans.search_plan import Search  # it imports Optuna

    return Search(config, data)


def refuse_unequal_labels(plan: Plan) -> None:
    """Raises StudyError if a method would be said to have few labels, after pretraining on all of this cohort's."""
    data = plan.data
    trained = {person for split in data.splits for person in split.train}
    if data.pretext_cohort.fingerprint != data.cohort.fingerprint and trained.isdisjoint(data.pretext_cohort.subjects):
        return
    for space in plan.spaces:
        fewer_labels = space.base["label_fraction"] < 1 or "label_fraction" in plan.axes[space.name]
        if space.method.reads_labels and fewer_labels:
            raise StudyError(
                f"{space.name} pretrains on every label of the pretext group, so its score with a share of the labels "
                "would be false. Use `supervised`, which trains on that share alone, or pretrain on another cohort "
                "with --pretext-data."
            )
