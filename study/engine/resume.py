"""Decides whether a command is the same study as the one stored under its name."""

import os
from typing import Any

from study.common.errors import StudyError
from study.plans.config import StudyConfig, make_config
from study.plans.data import StudyData
from study.record.folder import StudyFolder


def as_begun(
    study: StudyFolder, settings: StudyConfig, config: str | os.PathLike[str] | None, options: dict[str, Any]
) -> StudyConfig:
    """A study that began on a recipe's earlier form goes on with that."""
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
    if changed:
        raise StudyError(
            f"{study.root} is a study with other settings: {'; '.join(changed)}. "
            f"Choose another --name, or go on with it by --config {study.config_file}."
        )
    config.format_version = stored.format_version
    config.seeds, config.search_lag = max(config.seeds, stored.seeds), stored.search_lag
    if config.trials and stored.trials:
        config.trials = max(config.trials, stored.trials)
