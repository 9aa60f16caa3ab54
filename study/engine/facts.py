"""What a study records about itself, for its report and for MLflow."""

import importlib.metadata
from typing import Any

from reports.runs import Facts, scales_by_night
from study.common.errors import some
from study.ingest.cohorts.summary import cautions
from study.plans.config import make_config, recipe_names
from study.plans.plan import Plan
from study.plans.space import Space
from study.scoring.probes import NIGHT_EPOCHS

LIBRARIES = ("torch", "scikit-learn", "ray", "optuna")


def _recipe_settings(plan: Plan) -> dict[str, dict[str, Any]]:
    if plan.config.recipe not in recipe_names():
        return {}
    recipe = make_config(plan.config.recipe, {})
    spaces = [Space(space.name, recipe, simulated=False) for space in plan.spaces]
    return {space.name: {name: space.base[name] for name in space.pinned} for space in spaces}


def gather_facts(plan: Plan, name: str) -> Facts:
    config, data, manifest = plan.config, plan.data, plan.data.cohort.manifest
    notes = list(dict.fromkeys([*cautions(manifest), *cautions(data.pretext_cohort.manifest)]))
    for space in plan.spaces:
        if remark := space.method.Params(**space.base).remark():
            notes.append(f"{space.title}: {remark}.")
        if "width" in space.pinned and any(":" in encoder for encoder in space.values("encoder")):
            notes.append(f"{space.title}: `width` changes nothing in an encoder of your own.")
    if any(run.role != "control" and scales_by_night(run.params) for run in plan.initial):
        scored = [entry for entry in manifest.recordings if any(entry.counts.values())]
        if partial := [e.name for e in scored if e.epochs < NIGHT_EPOCHS or sum(map(bool, e.counts.values())) < 3]:
            notes.append(
                f"Scaling within a night assumes a whole one. Of {len(scored)} scored recordings, {len(partial)} "
                f"are naps or fragments, with under three hours or three stages: {some(partial, 3)}."
            )
    return Facts(
        name=name,
        plan=config.plan,
        about=config.about,
        methods=config.methods,
        seeds=config.seeds,
        metric=config.metric,
        negligible=config.negligible,
        looks=max(1, len(config.looks_at)),
        most_seeds=config.until_decided,
        scored_people=sum(counts.any() for counts in data.cohort.subjects.values()),
        subjects=config.subjects,
        named_split=config.split is not None,
        train_apart=not config.pretext_data and set(data.splits[0].train).isdisjoint(data.splits[0].pretext),
        versions={name: importlib.metadata.version(name).partition("+")[0] for name in LIBRARIES},
        folds=len(data.splits),
        expected_runs=len(plan.initial) + len(plan.unnamed()),
        simulated=data.simulated,
        cohort=manifest.cohort,
        card=manifest.card,
        citation=manifest.citation,
        pretext_cohort=data.pretext_cohort.manifest.cohort if config.pretext_data else None,
        pretext_card=data.pretext_cohort.manifest.card if config.pretext_data else None,
        channels=manifest.channels,
        rate_hz=manifest.rate_hz,
        trim_wake_minutes=manifest.trim_wake_minutes,
        fingerprint=data.fingerprint,
        groups={group: len(people) for group, people in data.splits[0].model_dump().items()},
        paper={space.name: space.paper for space in plan.spaces},
        base={space.name: space.base for space in plan.spaces},
        axes=plan.axes,
        sampler=config.sampler_name,
        pruner=config.pruner_name,
        ranges=plan.ranges(),
        recipe=_recipe_settings(plan),
        starts={init: start.origin for init, start in data.starts.items()},
        figures=list(config.figures),
        equal_passes=config.passes is not None,
        notes=notes + plan.notes,
    )
