"""Makes a study's plan from its settings and its data."""

from dataclasses import replace

from reports.statistics.sequential_testing import look_schedule
from study.common.errors import StudyError
from study.plans import migrations
from study.plans.config import StudyConfig
from study.plans.data import StudyData
from study.plans.plan import Plan
from study.plans.space import make_spaces

#: Five seeds give intervals half as wide as three do, for a third more time.
DEMO_SEEDS = 5


def _fill_defaults(config: StudyConfig, data: StudyData) -> None:
    """Sets those defaults of `config` that depend on the plan or the data, in place."""
    varies_size = config.plan in ("scale", "scaling-law")
    if varies_size and any("patience" in space.param_names for space in make_spaces(config, data.trains_on_simulated)):
        config.set.setdefault("patience", 0)  # stopping early would give the sizes unequal steps
    if config.plan == "labels" and len(data.splits[0].train) < 4:
        config.set.setdefault("label_unit", "epoch")
    if config.plan == "search" and config.on_demo_cohort and "seeds" not in config.model_fields_set:
        config.seeds = min(DEMO_SEEDS, config.until_decided or DEMO_SEEDS)
    if config.until_decided:
        config.looks_at = sorted({*config.looks_at, *look_schedule(config.seeds, config.until_decided)})


def make_plan(config: StudyConfig, data: StudyData) -> Plan:
    """Returns the plan that says which runs a study makes. Raises StudyError if its settings do not suit the data."""
    if not migrations.knows_channel_kinds(config.format_version):
        data = replace(data, knows_kinds=False)
    _fill_defaults(config, data)
    if config.plan != "search":
        return Plan(config, data)
    from study.plans.search_plan import SearchPlan  # it imports Optuna, which is slow

    return SearchPlan(config, data)


def check_equal_labels(plan: Plan) -> None:
    """Raises StudyError if a method would be said to have few labels, after pretraining on all of this cohort's."""
    data = plan.data
    train_people = {person for split in data.splits for person in split.train}
    if all(
        cohort.fingerprint != data.cohort.fingerprint and train_people.isdisjoint(cohort.subjects)
        for cohort in data.source_cohorts[1:]
    ):
        return
    for space in plan.spaces:
        fewer_labels = space.base["label_fraction"] < 1 or "label_fraction" in plan.axes[space.name]
        if space.method.reads_labels and fewer_labels:
            raise StudyError(
                f"{space.name} pretrains on every label of the pretext group, so its score with a share of the labels "
                "would be false. Use `supervised`, which trains on that share alone, or pretrain on another cohort "
                "with --pretext-data."
            )
