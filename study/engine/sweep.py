"""A study from its settings to its report."""

import os
from collections.abc import Sequence
from typing import Any

from study.cluster.machine import default_workspace
from study.common.locations import Location
from study.plans.config import make_config


def run_sweep(
    methods: str | Sequence[str] = (),
    *,
    config: str | os.PathLike[str] | None = None,
    workspace: str | os.PathLike[str] | None = None,
    dry_run: bool = False,
    accept_edit: bool = False,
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
    from study.engine.resume import as_begun, find_study
    from study.scoring.edits import record_code

    if settings.name:
        settings = as_begun(root / settings.name, settings, config, options)
    plan, study = find_study(settings, root, download=not dry_run)
    facts = gather_facts(plan, study.root.name)
    if study.exists() or not dry_run:
        record_code(plan, study, facts, accept_edit)
    print_plan(plan, facts)
    if dry_run:
        rehearse(plan, study)
    else:
        drive(plan, facts, study, root)
    return study.root.uri
