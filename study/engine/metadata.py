"""Collects what a study records about itself, for its report and for MLflow."""

import importlib.metadata
from collections.abc import Iterator
from typing import Any

import numpy as np

from methods.recipe import Recipe, is_in_recipe
from reports.metadata import StudyMetadata
from study.common.errors import join_names
from study.ingest.cohorts.summary import cohort_warnings
from study.plans.config_loading import make_config, recipe_names
from study.plans.plan import Plan
from study.plans.space import ParameterSpace
from study.probes.base import MIN_NIGHT_EPOCHS
from study.probes.registry import method_params

LIBRARIES = ("torch", "scikit-learn", "ray", "optuna")


def _recipe_params(plan: Plan) -> dict[str, dict[str, Any]]:
    """Returns, by method, the parameters that the study's recipe sets. A recipe is a paper's built-in config."""
    if plan.config.recipe not in recipe_names():
        return {}
    recipe = make_config(plan.config.recipe, {})
    spaces = [ParameterSpace(space.name, recipe, simulated=False) for space in plan.spaces]
    return {space.name: {name: space.base[name] for name in space.pinned} for space in spaces}


def _parameter_descriptions(plan: Plan) -> dict[str, str]:
    """Returns what each parameter means that the study varies, tunes or sets otherwise than the paper."""
    descriptions = {}
    for space in plan.spaces:
        defaults = space.defaults_under(space.base["probe"])
        changed = [name for name, value in space.base.items() if value != defaults.get(name)]
        for name in [*plan.axes[space.name], *space.tuned, *changed]:
            descriptions[name] = space.fields[name].description
    return {name: text for name, text in descriptions.items() if text}


def _probes_that_sample(plan: Plan) -> Iterator[str]:
    """Yields a remark for each probe that will be fitted on only some of the labelled epochs."""
    labelled = sum(int(plan.data.cohort.subjects[person].sum()) for person in plan.data.splits[0].train)
    limits = {
        spec.params["probe"]: limit
        for spec in plan.initial_runs
        if (limit := spec.params.get("probe_max_epochs")) and limit < labelled * spec.params["label_fraction"]
    }
    for probe, limit in limits.items():
        yield (
            f"The probe {probe} is fitted on {limit:,} of the {labelled:,} labelled epochs, taken evenly, to bound its "
            "time. `--set probe_max_epochs=N` changes that."
        )


def _recipe_warnings(plan: Plan, space: ParameterSpace) -> Iterator[str]:
    """Yields a warning for each parameter of a method's recipe that will not do what its name says."""
    for name in Recipe._fields:
        if not is_in_recipe(space.method.Params, name):
            yield (
                f"{space.title} declares `{name}` itself, so only its own code acts on that. To have sleepsweep's "
                f"`{name}` with another default, declare it with its type from methods.params."
            )
    varied = space.varied | space.tuned
    for name, (other, values) in {"cooldown": ("schedule", ["wsd"]), "beta2": ("optimizer", ["adam", "adamw"])}.items():
        is_ours = is_in_recipe(space.method.Params, name) and is_in_recipe(space.method.Params, other)
        if is_ours and name in varied | space.pinned and set(values).isdisjoint(space.listed_values(other)):
            yield f"{space.title}: `{name}` changes nothing unless `{other}` is {' or '.join(values)}."
    if "lr" in varied:
        ends = space.levels("lr", varied["lr"])
        low, high = (plan.factory.instance_info(space, space.base | {"lr": lr}) for lr in (min(ends), max(ends)))
        if len(set(ends)) > 1 and low.own_rates and low.own_rates == high.own_rates:
            yield f"{space.title}: its own optimiser or scheduler seems to ignore `lr`, which is varied."
    own_runs = (spec for spec in plan.initial_runs if spec.method == space.name and spec.budget)
    if is_in_recipe(space.method.Params, "warmup_steps") and any(
        spec.params["warmup_steps"] > spec.budget for spec in own_runs
    ):
        yield f"{space.title}: some runs end before their warm-up does, and so never reach `lr`."


def _warnings(plan: Plan) -> Iterator[str]:
    """Yields what a reader should know about a study's cohorts and settings before it runs."""
    manifest = plan.data.cohort.manifest
    cohorts = [*plan.data.source_cohorts, *(other.cohort for other in plan.data.other_cohorts)]
    yield from dict.fromkeys(warning for cohort in cohorts for warning in cohort_warnings(cohort))
    yield from plan.data.notes
    pretext = plan.data.pretext_cohort.manifest.recordings
    if any(map(plan.data.cleaned_channels, plan.initial_runs)) and not any(entry.quality for entry in pretext):
        yield "No epoch's signal is doubtful, so pretext_epochs=clean changes nothing."
    for space in plan.spaces:
        if plan.config.source and plan.config.chosen_setting(space.name) is None and not plan.is_search:
            yield f"{space.title} is not in the study of --from, and so is not tuned as the methods of that were."
        remark = method_params(space.method, space.base).remark()
        if remark:
            yield f"{space.title}: {remark}."
        if space.method.trains():
            yield from _recipe_warnings(plan, space)
        if "width" in space.pinned and any(":" in encoder for encoder in space.listed_values("encoder")):
            yield f"{space.title}: `width` changes nothing in an encoder of your own."
    if any(spec.role != "control" and spec.scales_by_night for spec in plan.initial_runs):
        scored = [entry for entry in manifest.recordings if entry.stage_count]
        fragments = [entry.name for entry in scored if entry.epochs < MIN_NIGHT_EPOCHS or entry.stage_count < 3]
        if fragments:
            yield (
                f"Scaling within a night assumes a whole one. Of {len(scored)} scored recordings, {len(fragments)} "
                f"are naps or fragments, with under three hours or three stages: {join_names(fragments, 3)}."
            )
    yield from _probes_that_sample(plan)
    yield from plan.warnings()
    yield from plan.too_few_steps()
    yield from plan.notes


def make_metadata(plan: Plan, name: str) -> StudyMetadata:
    """Returns the metadata of a study with this plan and name: its data, its settings and its warnings."""
    config = plan.config
    data = plan.data
    manifest = data.cohort.manifest
    split = data.splits[0]
    labelled = {person for fold in data.splits for person in fold.train + fold.validation + fold.test}
    return StudyMetadata(
        name=name,
        plan=config.plan,
        about=config.about,
        methods=config.methods,
        seeds=config.seeds,
        metric=config.metric,
        negligible=config.negligible,
        looks=max(1, len(config.looks_at)),
        max_seeds=config.until_decided,
        scored_people=sum(counts.any() or not data.has_stages for counts in data.cohort.subjects.values()),
        subjects=config.subjects,
        named_split=config.split is not None,
        train_apart=not config.pretext_data and set(split.train).isdisjoint(split.pretext),
        versions={library: importlib.metadata.version(library).partition("+")[0] for library in LIBRARIES},
        folds=len(data.splits),
        folds_share_validation=len(data.splits) > 1 and split.validation == data.splits[1].validation,
        compares_by_probe=plan.config.format_version >= 4,
        epochs_by_stage=np.sum([data.cohort.subjects[person] for person in labelled], 0).tolist(),
        earlier_selections=config.source.selections if config.source else {},
        expected_runs=len(plan.initial_runs) + len(plan.future_budgets()),
        simulated=data.simulated,
        cohort=manifest.cohort,
        card=manifest.card,
        citation=manifest.citation,
        pretext_cohort=data.pretext_cohort.manifest.cohort if config.pretext_data else None,
        pretext_card=data.pretext_cohort.manifest.card if config.pretext_data else None,
        has_stages=data.has_stages,
        targets=[target.summary() for target in data.targets],
        targets_on_test_group=data.targets_on_test_group,
        validation_chooses=data.validation_chooses,
        other_cohorts={
            one.name: len({entry.subject for entry in one.recordings(data.has_stages)}) for one in data.other_cohorts
        },
        outcomes_fingerprint=data.outcomes_fingerprint,
        channels=[manifest.channels[index] for index in plan.channels_read()],
        rate_hz=manifest.rate_hz,
        trim_wake_minutes=manifest.trim_wake_minutes,
        fingerprint=data.fingerprint,
        group_sizes={group: len(people) for group, people in split.model_dump().items()},
        paper_params={space.name: space.defaults_under(space.base["probe"]) for space in plan.spaces},
        base_params={space.name: space.base for space in plan.spaces},
        recipe_params=_recipe_params(plan),
        axes=plan.axes,
        parameter_descriptions=_parameter_descriptions(plan),
        tuned={space.name: space.tuned for space in plan.spaces if space.tuned},
        sampler=config.sampler_name,
        pruner=config.pruner_name,
        ranges=plan.ranges(),
        initial_weights={init: weights.origin for init, weights in data.initial_weights.items()},
        figures=list(config.figures),
        equal_passes=config.passes is not None,
        notes=list(_warnings(plan)),
    )
