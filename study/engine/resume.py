"""Finds a command's study, and decides whether it is the same as the one stored under that name."""

from collections.abc import Iterator

from reports.metadata import StudyMetadata
from study.common.errors import StudyError
from study.common.locations import Location, digest
from study.engine.metadata import make_metadata
from study.identity.code_changes import with_code_fingerprints
from study.inference.pretrained import load_initial_weights
from study.plans import migrations
from study.plans.batch_order import DEFAULT_WINDOW_MIB
from study.plans.config import FORMAT_VERSION, StudyConfig
from study.plans.data import StudyData
from study.plans.opening import open_data
from study.plans.plan import Plan
from study.plans.space import ParameterSpace, make_spaces
from study.record.folder import StudyFolder


def _has_more_methods(config: StudyConfig, other: StudyConfig) -> bool:
    """Returns whether one config has all the methods of another, and more."""
    return set(config.methods) > set(other.methods)


def _differences_of_shared_methods(stored: StudyConfig, config: StudyConfig, data: StudyData) -> Iterator[str]:
    """Yields each way in which two configs with different methods would give a method that both have other runs."""

    def runs_depend_on(method: str, settings: StudyConfig) -> dict[str, object]:
        space = ParameterSpace(method, settings, data.trains_on_simulated)
        explores = settings.plan_class.is_search or settings.plan_class.reports_base_setting
        axes = space.axes_to_explore() if explores else space.varied
        of_control = {name: str(value) for name, value in settings.set.items() if name.startswith("supervised.")}
        return space.base | of_control | {"--vary": axes, "--tune": space.tuned}

    for method in (method for method in stored.methods if method in config.methods):
        before, now = (runs_depend_on(method, settings) for settings in (stored, config))
        for name in (name for name in before | now if before.get(name) != now.get(name)):
            yield f"{name} of {method} was {before.get(name)!r}"


def _differences(study: StudyFolder, stored: StudyConfig, config: StudyConfig, data: StudyData) -> Iterator[str]:
    """Yields, in words, each way in which a stored study's settings or data differ from the present ones."""
    before = stored.identity()
    now = config.identity()
    changed = [key for key in now | before if now.get(key) != before.get(key)]
    if _has_more_methods(config, stored) or _has_more_methods(stored, config):
        changed = [key for key in changed if key not in ("methods", "set", "vary", "tune", "source")]
        yield from _differences_of_shared_methods(stored, config, data)
    stored_values = dict(stored) | {"sampler": stored.sampler_name, "pruner": stored.pruner_name}
    yield from (f"{key} was {stored_values[key]!r}" for key in changed)
    metadata = study.read_metadata()
    changed_weights = [
        init
        for init, origin in metadata.initial_weights.items()
        if init in data.initial_weights and data.initial_weights[init].origin.digest != origin.digest
    ]
    if _has_more_methods(config, stored) and data.targets and data.validation_chooses != metadata.validation_chooses:
        yield "its validation people tested its targets, and with several methods they may not"
    if metadata.fingerprint != data.fingerprint:
        yield f"the data was other than it is now ({stored.data})"
    elif metadata.outcomes_fingerprint != data.outcomes_fingerprint:
        yield "the values of its targets, or its --test-data, were others"
    elif changed_weights:
        yield f"the weights in {changed_weights[0]} were others"
    elif not changed and study.read_splits() != [split.model_dump() for split in data.splits]:
        yield "the split was another"
    if config.search_lag and config.search_lag != stored.search_lag:
        yield f"search_lag was {stored.search_lag}"
    if config.window_mib and stored.window_mib and config.window_mib != stored.window_mib:
        yield f"window_mib was {stored.window_mib}"


def merge_stored_config(study: StudyFolder, config: StudyConfig, data: StudyData) -> None:
    """Extends `config` in place to cover all the methods, seeds and trials that a stored study was asked for before.

    Raises:
        StudyError: If the stored study has other settings or data.
    """
    stored = study.read_config()
    differences = list(_differences(study, stored, config, data))
    if differences:
        remedy = "Choose another --name; networks that would be the same are reused"
        if stored.identity() != config.identity():  # otherwise its files have changed, and its settings would not help
            remedy += f". Or go on with it by --config {study.config_file}"
        if not set(config.methods) >= set(stored.methods):
            remedy += f". To add a method to it, name {' and '.join(stored.methods)} too"
        raise StudyError(f"{study.root} is a study with other settings: {'; '.join(differences)}. {remedy}.")
    if _has_more_methods(stored, config):
        for name in ("methods", "set", "vary", "tune", "source"):
            setattr(config, name, getattr(stored, name))
    config.seeds = max(config.seeds, stored.seeds)
    config.search_lag = stored.search_lag
    config.made_trials = stored.made_trials
    if stored.window_mib or study.read_runs():  # runs without a recorded window had the default one
        config.window_mib = stored.window_mib or DEFAULT_WINDOW_MIB
    config.until_decided = max(config.until_decided or 0, stored.until_decided or 0) or None
    config.looks_at = stored.looks_at
    if config.until_decided:  # the findings have been seen at the stored number of seeds, which counts as a test
        config.looks_at = sorted({*stored.looks_at, stored.seeds})
    if config.trials and stored.trials:
        config.trials = max(config.trials, stored.trials)


def _automatic_name(config: StudyConfig, data: StudyData) -> str:
    """Returns a study's default name: its first method, its plan, and a hash of its settings, data and split."""
    weight_digests = sorted(weights.origin.digest for weights in data.initial_weights.values())
    identity = (
        config.identity(),
        data.fingerprint,
        [split.identity for split in data.splits],
        *weight_digests,
        *filter(None, [data.outcomes_fingerprint]),
    )
    methods = config.methods[0].rpartition(":")[2]
    if len(config.methods) > 1:
        methods += "-and-others"
    return f"{methods}-{config.plan}-{digest(identity, length=6)}"


def _plan_and_folder(config: StudyConfig, workspace: Location, download: bool) -> tuple[Plan, StudyFolder]:
    """Opens a study's data and makes its plan, as if it were new. Returns that with its folder, which may not exist."""
    plan = config.plan_class(config, open_data(config, workspace, download))
    load_initial_weights(plan, workspace)
    config.name = config.name or _automatic_name(config, plan.data)
    return plan, StudyFolder(workspace / config.name)


def find_study(config: StudyConfig, workspace: Location, download: bool) -> tuple[Plan, StudyFolder]:
    """Returns the plan and the folder of the study with these settings. For a stored study, the plan goes on with it.

    Raises:
        StudyError: If the settings are not valid, or a study with other settings is stored under the same name.
    """
    named = config.name and StudyFolder(workspace / config.name)
    # A config file's version is not a new study's.
    config.format_version = named.read_config().format_version if named and named.exists() else FORMAT_VERSION
    make_spaces(config, simulated=False)  # refuses a bad parameter before any data is prepared

    def is_stored(candidate: StudyConfig) -> bool:
        return _plan_and_folder(candidate, workspace, download=False)[1].exists()

    config.data = config.data or migrations.default_data_of_stored_study(config, workspace, is_stored)
    new_plan, study = _plan_and_folder(config, workspace, download)
    earlier = not (named or study.exists()) and migrations.format_of_stored_study(config, workspace, is_stored)
    if earlier:
        config.name = None
        config.format_version = earlier
        new_plan, study = _plan_and_folder(config, workspace, download)
    if not study.exists():
        new_plan.check_equal_labels()
        return new_plan, study
    if config.format_version != study.read_config().format_version:  # its automatic name is known only now
        return find_study(config, workspace, download)
    merge_stored_config(study, config, new_plan.data)
    if config.methods != [space.name for space in new_plan.spaces]:
        return _plan_and_folder(config, workspace, download)
    plan = config.plan_class(config, new_plan.data)
    plan.notes = new_plan.notes
    if _has_more_methods(config, study.read_config()):
        plan.check_equal_labels()
    return plan, study


def open_study(
    config: StudyConfig, workspace: Location, *, download: bool = True, accept_edit: bool = False
) -> tuple[Plan, StudyMetadata, StudyFolder]:
    """Does what `find_study` does, and also returns the metadata. It refuses a stored study that other code made."""
    plan, study = find_study(config, workspace, download)
    metadata = make_metadata(plan, study.root.name)
    if study.exists():
        metadata = with_code_fingerprints(plan, study, metadata, accept_edit)
    return plan, metadata, study
