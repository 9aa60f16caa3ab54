"""Takes a study from its settings to its report."""

import os
from collections.abc import Iterable, Sequence
from typing import Any

from study.cluster.machine import default_workspace
from study.common.errors import StudyError
from study.common.locations import Location
from study.plans.config_loading import make_config


def _names(methods: Any) -> list[str]:
    """Returns the name of each method, be it given by its name or as a class. Raises StudyError for anything else."""
    given = list(methods) if isinstance(methods, Iterable) else [methods]
    if all(isinstance(method, str) for method in given):
        return given
    from study.engine.given_classes import method_name

    names = [method if isinstance(method, str) else method_name(method) for method in given]
    if len(set(names)) < len(set(given)):
        raise StudyError(f"two of these methods have the same name: {', '.join(names)}. Rename one.")
    return names


def run_sweep(
    methods: str | type | Sequence[str | type] = (),
    *,
    config: str | os.PathLike[str] | None = None,
    from_study: str | os.PathLike[str] | None = None,
    workspace: str | os.PathLike[str] | None = None,
    no_training: bool = False,
    dry_run: bool = False,
    accept_edit: bool = False,
    in_process: bool = False,
    **options: Any,
) -> str:
    """Runs a study, or goes on with it: it trains and probes the methods as the plan asks, and writes a report.

    Args:
        methods: The methods' names or classes. One of your own is named as `my_pkg.mod:MyMethod`. A class may come from
            a notebook.
        config: A YAML file of settings, or a recipe's name. The other arguments override it.
        from_study: The flag `--from`: a finished study, whose data, chosen settings and networks this one takes.
        workspace: The folder that holds the studies. By default that is `$STUDY_WORKSPACE`, or else `runs`.
        no_training: Whether to refuse, if a network would have to be trained.
        dry_run: Whether only to print the runs, their resources and about how long they would take.
        accept_edit: Whether to go on with a study after an edit of its code that changes none of its results.
        in_process: Whether to run every stage in this process, one after another, and start no Ray.
        **options: The other flags of `sweep`, with `_` for `-`. `set`, `vary`, `tune` and `groups` are dicts.

    Returns:
        The study's folder.

    Raises:
        StudyError: If the settings or the data cannot be used, the study cannot run here, or no run finishes.
    """
    options["methods"] = methods if isinstance(methods, str) else _names(methods)
    inherited = None
    if from_study:
        from study.engine.source_study import settings_from
        from study.record.folder import StudyFolder
        from study.record.workspaces import find_folder

        if config:
            raise StudyError("give --from or --config, not both.")
        source = find_folder(os.fspath(from_study), os.fspath(workspace) if workspace else None)
        inherited = settings_from(StudyFolder(source), options)
    settings = make_config(config, options, inherited)
    if in_process and (settings.workers > 1 or settings.ray_train):
        raise StudyError("--in-process has one worker and no Ray Train. Leave it out, or give --workers 1.")
    root = Location.of(default_workspace(workspace))

    # Imported only now, so that what is wrong with the flags alone is said at once.
    from study.engine.display import print_plan
    from study.engine.driver import Driver
    from study.engine.dry_run import print_dry_run
    from study.engine.resume import open_study
    from study.engine.source_networks import SourceNetworks
    from study.plans import migrations
    from study.record.folder import StudyFolder

    if settings.name:
        stored_config = StudyFolder(root / settings.name).config_file
        settings = migrations.config_with_first_recipe(settings, stored_config, config, options)
    plan, metadata, study = open_study(settings, root, download=not dry_run, accept_edit=accept_edit)
    print_plan(plan, metadata)
    networks = SourceNetworks(plan, accept_edit)
    networks.print_reuse()
    if no_training:
        networks.refuse_training(study)
    if dry_run:
        print_dry_run(plan, study, networks)
    else:
        Driver(plan, metadata, study, networks, in_process).run()
    return study.root.uri
