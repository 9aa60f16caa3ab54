"""A study from its settings to its report."""

import os
from collections.abc import Sequence
from typing import Any

from study.cluster.machine import default_workspace
from study.common.locations import Location, digest
from study.plans.config import FORMAT_VERSION, make_config


def run_sweep(
    methods: str | Sequence[str] = (),
    *,
    config: str | os.PathLike[str] | None = None,
    workspace: str | os.PathLike[str] | None = None,
    dry_run: bool = False,
    **options: Any,
) -> str:
    """Runs a study, or goes on with it, and returns its folder.

    The arguments are the flags of `sweep`, with `_` for `-`; `set`, `vary` and `groups` are dicts.
    Raises StudyError for bad input.
    """
    options["methods"] = methods if isinstance(methods, str) else list(methods)
    settings, root = make_config(config, options), Location.of(default_workspace(workspace))

    # Imported only now, so that what is wrong with the flags alone is said at once.
    from study.engine.display import print_plan
    from study.engine.driver import drive, rehearse
    from study.engine.facts import gather_facts
    from study.engine.resume import as_begun, take_up
    from study.plans.data import open_data
    from study.plans.plan import make_plan
    from study.plans.space import make_spaces
    from study.record.folder import StudyFolder
    from study.scoring.starts import load_starts

    if settings.name:
        settings = as_begun(StudyFolder(root / settings.name), settings, config, options)
    settings.format_version = FORMAT_VERSION  # a file's version is not a new study's
    make_spaces(settings, simulated=False)
    data = open_data(settings, root, download=not dry_run)
    plan = make_plan(settings, data)
    load_starts(plan, root)
    if not settings.name:
        starts = sorted(start.origin.digest for start in data.starts.values())
        identity = (settings.identity(), data.fingerprint, data.splits, *starts)
        first = settings.methods[0].rpartition(":")[2] + "-and-others" * (len(settings.methods) > 1)
        settings.name = f"{first}-{settings.plan}-{digest(identity, length=6)}"
    study = StudyFolder(root / settings.name)
    if study.exists():
        take_up(study, settings, data)
        notes, plan = plan.notes, make_plan(settings, data)
        plan.notes = notes
    facts = gather_facts(plan, settings.name)
    print_plan(plan, facts)
    if dry_run:
        rehearse(plan, study)
    else:
        drive(plan, facts, study, root)
    return study.root.uri
