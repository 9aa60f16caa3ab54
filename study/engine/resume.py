"""Finds a command's study, and decides whether it is the same as the one stored under that name."""

import os
from contextlib import suppress
from typing import Any

from study.common.errors import StudyError
from study.common.locations import Location, digest
from study.plans.config import FORMAT_VERSION, StudyConfig, make_config
from study.plans.data import StudyData, open_data
from study.plans.plan import Plan
from study.plans.planning import make_plan, refuse_unequal_labels
from study.plans.space import make_spaces
from study.record.folder import StudyFolder
from study.scoring.starts import load_starts
from study.shards import simulated


def as_begun(
    root: Location, settings: StudyConfig, config: str | os.PathLike[str] | None, options: dict[str, Any]
) -> StudyConfig:
    """A study that began on a recipe's earlier form goes on with that."""
    study = StudyFolder(root)
    if settings.recipe and study.exists() and not make_config(study.config_file.uri, {}).recipe:
        return make_config(config, options, earlier=True).model_copy(update={"recipe": None})
    return settings


def take_up(study: StudyFolder, config: StudyConfig, data: StudyData) -> None:
    """Refuses other settings. Otherwise `config` grows to cover all that the study was asked for before."""
    stored = make_config(study.config_file.uri, {})
    before, now = stored.identity(), config.identity()
    changed = [f"{key} was {getattr(stored, key)!r}" for key in now | before if now.get(key) != before.get(key)]
    if study.facts().fingerprint != data.fingerprint:
        changed.append(f"the data was other than it is now ({stored.data})")
    elif other := [
        init
        for init, was in study.facts().starts.items()
        if init in data.starts and data.starts[init].origin.digest != was.digest
    ]:
        changed.append(f"the weights in {other[0]} were others")
    elif not changed and study.splits() != [split.model_dump() for split in data.splits]:
        changed.append("the split was another")
    if config.search_lag and config.search_lag != stored.search_lag:
        changed.append(f"search_lag was {stored.search_lag}")
    if changed:
        raise StudyError(
            f"{study.root} is a study with other settings: {'; '.join(changed)}. "
            f"Choose another --name, or go on with it by --config {study.config_file}."
        )
    config.format_version = stored.format_version
    config.seeds = max(config.seeds, stored.seeds)
    config.search_lag, config.made_trials = stored.search_lag, stored.made_trials
    config.until_decided = max(config.until_decided or 0, stored.until_decided or 0) or None
    config.looks_at = sorted({*stored.looks_at, *[stored.seeds] * bool(config.until_decided)})
    if config.trials and stored.trials:
        config.trials = max(config.trials, stored.trials)


def _plan_and_folder(settings: StudyConfig, workspace: Location, download: bool) -> tuple[Plan, StudyFolder]:
    data = open_data(settings, workspace, download)
    load_starts(plan := make_plan(settings, data), workspace)
    if not settings.name:
        starts = sorted(start.origin.digest for start in data.starts.values())
        identity = (settings.identity(), data.fingerprint, data.splits, *starts)
        first = settings.methods[0].rpartition(":")[2] + "-and-others" * (len(settings.methods) > 1)
        settings.name = f"{first}-{settings.plan}-{digest(identity, length=6)}"
    return plan, StudyFolder(workspace / settings.name)


def _on_first_cohort(settings: StudyConfig, workspace: Location) -> bool:
    """Whether a command that names no data began a study on `simulated`, which was once the default."""
    if settings.data or os.environ.get("STUDY_DATA"):
        return False
    if not settings.name and (workspace / "_data" / simulated.NAME).exists():
        with suppress(StudyError):
            earlier = settings.model_copy(update={"data": "simulated"}, deep=True)
            return _plan_and_folder(earlier, workspace, False)[1].exists()
    named = StudyFolder(workspace / (settings.name or ""))
    return named.exists() and make_config(named.config_file.uri, {}).data == "simulated"


def find_study(settings: StudyConfig, workspace: Location, download: bool) -> tuple[Plan, StudyFolder]:
    settings.format_version = FORMAT_VERSION  # a file's version is not a new study's
    make_spaces(settings, simulated=False)
    if _on_first_cohort(settings, workspace):
        settings.data = "simulated"
    first, study = _plan_and_folder(settings, workspace, download)
    if not study.exists():
        refuse_unequal_labels(first)
        return first, study
    take_up(study, settings, first.data)
    plan = make_plan(settings, first.data)
    plan.notes = first.notes
    return plan, study
