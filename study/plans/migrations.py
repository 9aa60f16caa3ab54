"""Holds all that sleepsweep knows about studies of earlier formats. Other modules know only the present one.

A study keeps the format version that it began with, and goes on under the defaults and rules of that release.
Otherwise its runs would get other keys, and be made again. A parameter that was added later carries an `Earlier`
marker where it is declared, and only this module reads those markers.
"""

import json
import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from methods.params import Earlier, ProbeParams, find_marker
from methods.signal import SignalSpec
from reports.metadata import CodeFingerprint
from reports.runs import OTHER_SCALING, STAGING, WITH_HAND_FEATURES, Run
from study.common.errors import StudyError
from study.common.locations import Location
from study.plans.config import StudyConfig
from study.plans.config_loading import make_config
from study.probes.registry import probe_class, probe_traits
from study.shards import simulated

#: What the built-in methods computed in the releases of formats 1 and 2, and the signal that they were given.
RELEASED_OUTPUTS = Path(__file__).with_name("released_outputs.json")
RELEASED_SIGNAL = SignalSpec(2, 100)
#: By recipe, the settings in which its first release differed.
_FIRST_RECIPES: dict[str, dict[str, Any]] = {
    "muleeg-table1": {"methods": ["muleeg", "single-view", "simple-fusion", "cmc", "supervised"]},
    "muleeg-table2": {"methods": ["muleeg", "single-view", "simple-fusion", "cmc"]},
    "rp-scale": {"figures": []},
}
#: By parameter, the first format in which a plan gives it a default of its own.
_PLAN_DEFAULTS_SINCE = {"schedule": 2, "probe_scaling": 3}


def _earlier_values(params_class: type[ProbeParams], format_version: int = 1) -> dict[str, Any]:
    """Returns the parameters that studies of this format lacked, with the values that they in effect ran with."""
    markers = {name: find_marker(params_class, name, Earlier) for name in params_class.model_fields}
    return {name: marker.value for name, marker in markers.items() if marker and format_version <= marker.until}


def fill_added_params(params_class: type[ProbeParams], stored: dict[str, Any]) -> dict[str, Any]:
    """Returns stored parameters, with each that was added since at the value that the old code in effect had."""
    return _earlier_values(params_class) | stored


def params_for_keys(params_class: type[ProbeParams], params: dict[str, Any]) -> dict[str, Any]:
    """Returns the parameters that a run's key is a hash of.

    One that was added since the first release is left out while it has the value that the old code in effect had. So
    adding a parameter does not change the keys of stored runs.
    """
    earlier = _earlier_values(params_class)
    return {name: value for name, value in params.items() if (name, value) not in earlier.items()}


def probe_params_for_keys(params: dict[str, Any]) -> dict[str, Any]:
    """Does what `params_for_keys` does, for the parameters that a run's probe declares."""
    kept = params_for_keys(probe_class(params.get("probe", "logistic")).Params, params)
    return {name: value for name, value in params.items() if name in kept or name in ProbeParams.model_fields}


def feature_count(model: dict[str, Any]) -> int:
    """Returns the size of a stored model's features. Before format 4 only a fine-tuned head needed and showed it."""
    head = model["method"].get("head.weight")
    return model.get("dimensions") or (0 if head is None else head.shape[-1])


def defaults_of_format(
    format_version: int, params_class: type[ProbeParams], plan_defaults: dict[str, Any]
) -> dict[str, Any]:
    """Returns the defaults with which a study of this format replaces a method's own.

    Args:
        format_version: The study's format.
        params_class: The method's parameters.
        plan_defaults: The defaults that the study's plan sets in the present format.
    """
    known_then = {
        name: value for name, value in plan_defaults.items() if format_version >= _PLAN_DEFAULTS_SINCE.get(name, 1)
    }
    return _earlier_values(params_class, format_version) | known_then


def label_fractions_of_format(format_version: int, given: list[float], distinct: list[float]) -> list[float]:
    """Returns the label fractions to run. Format 1 ran all that were `given`, even those that gave the same people."""
    return given if format_version == 1 else distinct


def uses_whole_group_pass_in_format(
    format_version: int, present_rule: bool, params: dict[str, Any], has_scheduler: bool
) -> bool:
    """Returns whether a run on part of the pretext group counts its passes over the whole group.

    Format 1 never did. Format 2 did if the run had a scheduler or the parameter `patience`. Later formats follow the
    `present_rule`.
    """
    if format_version == 1:
        return False
    if format_version == 2:
        return bool(has_scheduler or params.get("patience"))
    return present_rule


def knows_channel_kinds(format_version: int) -> bool:
    """Returns whether a study tells EEG from other channels. Formats 1 and 2 treated all as EEG."""
    return format_version >= 3


def reads_recordings_in_parts(format_version: int) -> bool:
    """Returns whether training may take part of a recording at a time. Before format 4 it took whole ones."""
    return format_version >= 4


def shares_lift_every_limit(format_version: int) -> bool:
    """Returns whether a share for one group lifts the limit on the size of all three, as it did before format 4."""
    return format_version < 4


def tells_methods_their_budget(format_version: int) -> bool:
    """Returns whether `params.steps` is always a number. Before format 4 it was None unless it was given."""
    return format_version >= 4


def may_have_wrong_rates(format_version: int) -> bool:
    """Returns whether a study began under a release that stepped every scheduler once a pass, with the loss."""
    return format_version < 4


def params_for_cache_keys(params_class: type[ProbeParams], params: dict[str, Any]) -> dict[str, Any]:
    """Returns a run's parameters, without those that format 4 added while they are as they in effect were."""
    earlier = _earlier_values(params_class, 3)
    return {name: value for name, value in params.items() if (name, value) not in earlier.items()}


def samples_people_at_rungs(format_version: int) -> bool:
    """Returns whether a search's early scores may rest on a sample. Before format 4 they took everyone."""
    return format_version >= 4


def choosers_test_no_target(format_version: int) -> bool:
    """Returns whether every choice keeps its people out of a target's test.

    Before format 4 only the choice of a setting by a target's own metric did. The report of such a study says so.
    """
    return format_version >= 4


def _outcomes(run: dict[str, Any]) -> dict[str, Any]:
    """Returns the outcomes of a run from before format 4, which had a field for each kind."""
    outcomes = {
        STAGING: {"validation": run.get("validation"), "test": run.get("test"), **run.get("other_cohorts", {})},
        OTHER_SCALING: {"test": run.get("test_other_scaling")},
        WITH_HAND_FEATURES: {"test": run.get("test_with_hand_features")},
        **run.get("targets", {}),
    }
    scored = {task: {group: one for group, one in by_group.items() if one} for task, by_group in outcomes.items()}
    return {task: by_group for task, by_group in scored.items() if by_group}


def _data_drawn(run: dict[str, Any]) -> dict[str, int]:
    """Returns what can be told of the data that a run from before format 4 drew, with 0 for what cannot.

    Its `unique_epochs` were those that it was given. A pass repeats no example, and takes no epoch more than three
    times on average.
    """
    given = run.get("unique_epochs", 0)
    seen = run.get("epochs_seen", 0)
    epochs_per_example = seen / max(1, run.get("steps", 0) * run["params"].get("batch_size", 0))
    people = run["params"].get("pretext_subjects") or 0
    is_whole = seen >= min(epochs_per_example, 3) * given > 0
    return {
        "subjects_given": people,
        "epochs_given": given,
        "subjects_seen": people if is_whole else 0,
        "unique_epochs": given if is_whole else min(seen, given) if epochs_per_example == 1 else 0,
    }


def upgrade_run(stored: dict[str, Any]) -> dict[str, Any]:
    """Returns the content of a run's file as the present format would have recorded it."""
    if stored["format_version"] >= 4:
        return stored
    run: dict[str, Any] = stored | {"outcomes": _outcomes(stored), "probe": probe_traits(stored["params"])}
    run |= _data_drawn(stored)
    run["message"] = run.get("message", "").partition(" by step")[0]
    # Format 2 always scaled this control, and its label did not say so.
    if (run["method"], run["role"], run["params"].get("probe_scaling")) == ("hand-features", "control", "night"):
        run["point"] = run["point"] | {"probe_scaling": "night"}
    if run["method"] == "random-start" and run["title"].startswith("True start of "):
        run["title"] = f"{run['title'].removeprefix('True start of ')} before training"
    # Searches of formats 1 and 2 all had a lag, and drew their first five settings at random.
    if run.get("prune_below") and not run.get("rung_steps"):
        run |= {"rung_steps": sorted(map(int, run["prune_below"])), "drawn_at_random": 0 < (run["trial"] or 0) < 6}
    return run


def config_with_first_recipe(
    config: StudyConfig, stored_config: Location, file: str | os.PathLike[str] | None, options: dict[str, Any]
) -> StudyConfig:
    """Returns the settings from a recipe as it was first released, if the stored study began on that.

    Such a study does not name its recipe. In any other case `config` is returned as it is.

    Args:
        config: The settings of the present command.
        stored_config: Where `study.yaml` is, if the study exists.
        file: The command's `--config`.
        options: The command's other flags.
    """
    if not (config.recipe and stored_config.exists()) or make_config(stored_config.uri, {}).recipe:
        return config
    return make_config(file, options, _FIRST_RECIPES.get(config.recipe)).model_copy(update={"recipe": None})


def default_data_of_stored_study(
    config: StudyConfig, workspace: Location, is_stored: Callable[[StudyConfig], bool]
) -> str | None:
    """Returns `simulated` if a command that names no data began its study when that was the default, and else None.

    Args:
        config: The settings of the command.
        workspace: The folder that holds the studies.
        is_stored: Tells whether a study with the given settings is in the workspace, under its automatic name.
    """
    if config.data or os.environ.get("STUDY_DATA"):
        return None
    if config.name:
        stored = workspace / config.name / "study.yaml"
        return "simulated" if stored.exists() and make_config(stored.uri, {}).data == "simulated" else None
    if (workspace / "_data" / simulated.NAME).exists():
        with suppress(StudyError):
            if is_stored(config.model_copy(update={"data": "simulated"}, deep=True)):
                return "simulated"
    return None


def format_of_stored_study(
    config: StudyConfig, workspace: Location, is_stored: Callable[[StudyConfig], bool]
) -> int | None:
    """Returns the format of a study that this command began under other rules for its split, if there is one.

    An automatic name is a hash of the split too, so the present rules would not find that study.

    Args:
        config: The settings of the command, with the automatic name that they have now.
        workspace: The folder that holds the studies.
        is_stored: Tells whether a study with the given settings is in the workspace, under its automatic name.
    """
    stem = str(config.name).rpartition("-")[0]
    versions = set()
    for folder in workspace.children():
        if folder.name.rpartition("-")[0] == stem:
            with suppress(OSError, StudyError):
                stored = make_config((folder / "study.yaml").uri, {})
                if stored.format_version < config.format_version and stored.identity() == config.identity():
                    versions.add(stored.format_version)
    for version in sorted(versions, reverse=True):
        if is_stored(config.model_copy(update={"name": None, "format_version": version}, deep=True)):
            return version
    return None


def released_fingerprints(runs: list[Run]) -> Iterator[tuple[str, CodeFingerprint]]:
    """Yields the name of each built-in method and encoder of these runs, with what it computed in formats 1 and 2.

    Studies of those formats did not record what their code computed. The outputs are for `RELEASED_SIGNAL`.
    """
    networks = {run.network_method for run in runs}
    encoders = {run.params.get("encoder") for run in runs}
    for released in map(CodeFingerprint.model_validate, json.loads(RELEASED_OUTPUTS.read_text())):
        is_encoder = released.network_method == "random"
        name = released.params["encoder"] if is_encoder else released.network_method
        if name in (encoders if is_encoder else networks):
            yield name, released


def user_module_digests(metadata_file: Location) -> dict[str, dict[str, str]]:
    """Returns what format 2 recorded of each method or encoder of the user's: a digest of each of its modules."""
    return metadata_file.read_json().get("own_code", {})


def may_have_been_killed(metadata_file: Location) -> bool:
    """Returns whether a study of format 1 has no report. That format had no other sign of a driver that was killed."""
    return metadata_file.read_json()["format_version"] == 1 and not (metadata_file.parent / "report.html").exists()
