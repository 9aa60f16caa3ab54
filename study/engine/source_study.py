"""Reads what `--from` takes from a finished study: its data, its split and each method's chosen setting."""

from typing import Any

from methods.params import ProbeParams
from methods.registry import method_class
from reports.runs import Run
from reports.statistics.choices import chosen_parameters, selection_of, selections_of, validation_people
from reports.statistics.study_results import StudyResults
from reports.targets import is_target_metric
from study.common.errors import StudyError
from study.common.locations import Location
from study.common.terminal import print_line
from study.ingest.cohorts.card import card_names
from study.plans import migrations
from study.plans.config import SourceStudy, StudyConfig
from study.probes.registry import own_param_names, probe_class
from study.record.folder import StudyFolder

#: The settings that stay as they were, unless a flag gives others. How and where it ran is not among them.
INHERITED = {
    *("methods", "data", "subjects", "pretext_data", "test_data", "distinct_people", "target", "people", "prepare"),
    *("seeds", "seed", "metric", "negligible", "passes", "starts", "split", "groups", "folds"),
}


def _changes_from_defaults(run: Run, study: StudyFolder, format_version: int, keeps_probe: bool) -> dict[str, Any]:
    """Returns the parameters that give a stored run's setting again, under today's defaults."""
    declared: list[type[ProbeParams]] = [method_class(run.method).Params, probe_class(run.params["probe"]).Params]
    params: dict[str, Any] = {}
    defaults: dict[str, Any] = {}
    for params_class in reversed(declared):
        params |= migrations.defaults_of_format(format_version, params_class, {})
        defaults |= params_class().model_dump()
    params |= run.params
    if params.get("pretext_subjects") == len(study.read_splits()[run.fold]["pretext"]):
        params["pretext_subjects"] = None  # everyone, however many a new split has
    dropped = () if keeps_probe else own_param_names(run.params["probe"])
    return {name: value for name, value in params.items() if name not in dropped and value != defaults.get(name, value)}


def _check_can_build_on(study: StudyFolder, results: StudyResults, stored: StudyConfig, flags: dict[str, Any]) -> None:
    """Raises StudyError if a study has not finished, or its data is elsewhere and no flag says where."""
    if not results.allows_verdicts:
        raise StudyError(
            f"--from {study.root}: it has not finished, so it has chosen nothing yet. Go on with it by "
            f"--config {study.config_file}."
        )
    for name in ("data", "pretext_data", "test_data", "people"):
        given = getattr(stored, name) or []
        for path in [given] if isinstance(given, str) else given:
            is_path = "/" in path and path not in card_names()
            if is_path and not flags.get(name) and not Location.of(path).exists():
                flag = f"--{name.replace('_', '-')}"
                raise StudyError(f"--from {study.root} had {flag} {path}, which is not here. Give {flag} again.")


def _inherited_params(stored: StudyConfig, methods: list[str], plan: str) -> dict[str, Any]:
    """Returns those values of a study's `--set` that are also meant for controls, and for methods that it lacks."""
    known = {name for method in methods for name in method_class(method).Params.model_fields}
    known -= {name.rpartition(".")[2] for name in stored.set | stored.vary | stored.tune if "." in name}
    return {
        name: value
        for name, value in stored.set.items()
        if name in known or (name.startswith("supervised.") and plan == stored.plan)
    }


def settings_from(study: StudyFolder, flags: dict[str, Any]) -> dict[str, Any]:
    """Returns the settings of a study that builds on this one, as a config file would give them.

    Where each fold of it chose for itself, the same values are tuned again in each fold of the new one.

    Args:
        study: The finished study.
        flags: The new study's flags, which will override these settings.

    Raises:
        StudyError: If that study has not finished, or one of its methods has no result or cannot be imported.
    """
    stored = study.read_config()
    results = study.read_results()
    metadata = results.metadata
    _check_can_build_on(study, results, stored, flags)
    given = flags["methods"]
    methods = (given.split() if isinstance(given, str) else given) or stored.methods
    flag_params = {name for kind in ("set", "vary", "tune") for name in flags.get(kind) or {}}
    source = (stored.source or SourceStudy(folder="")).model_copy(
        update={"folder": study.root.uri, "settings": {}, "selections": {}}
    )
    source.cohort = metadata.fingerprint.partition("+")[0]
    source.skips_first_seed |= results.plan.is_search
    tune: dict[str, list[Any]] = {}
    arms = {arm.first_run.method: arm for arm in results.representative_arms if arm.finished_runs}
    try:
        for method in (method for method in methods if method in stored.methods):
            if method not in arms:
                raise ValueError(f"no run of {method} finished there. Name the other methods")
            arm = arms[method]
            keeps_probe = flag_params.isdisjoint({"probe", f"{method}.probe"})
            run = arm.first_run
            setting = source.settings[method] = _changes_from_defaults(run, study, stored.format_version, keeps_probe)
            selection = selection_of(results, arm)
            source.selections[method] = selections_of(results, arm)
            if selection and metadata.choosing_folds > 1:
                source.selections[method].pop()
                for name in chosen_parameters(results, method):
                    setting.pop(name, None)
                    if flag_params.isdisjoint({name, f"{method}.{name}"}):
                        tune[f"{method}.{name}"] = list(selection.candidates[name])
            elif selection:
                source.choosers = sorted({*source.choosers, *validation_people(arm)})
                source.chosen_by_target |= is_target_metric(metadata.metric)
        inherited_params = _inherited_params(stored, methods, flags.get("plan") or "grid")
    except ValueError as error:
        raise StudyError(f"--from {study.root}: {str(error).rstrip('.')}.") from error
    if tune:
        print_line(f"Each fold of {study.root.name} chose {', '.join(tune)} for itself, and so does each fold here.")
    inherited = stored.model_dump(include=INHERITED, exclude_none=True)
    if flags.get("data") and not stored.test_data + stored.pretext_data:
        inherited.pop("distinct_people")
    if flags.get("data"):
        inherited.pop("subjects", None)
    return inherited | {"plan": "grid", "set": inherited_params, "tune": tune, "source": source.model_dump()}
