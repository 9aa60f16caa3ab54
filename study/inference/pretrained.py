"""Loads the pretrained weights that the parameter `init` names, and checks whom they were trained on."""

import hashlib
import io
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import torch

from methods.params import RANDOM
from methods.registry import method_class
from reports.metadata import WeightsOrigin
from reports.runs import Run
from study.common.errors import StudyError, join_names
from study.common.locations import Location
from study.evaluation.model import REFERENCE_OUTPUT, load_model, restore_network
from study.inference.selection import select_run
from study.plans.data import InitialWeights, StudyData
from study.plans.opening import exclude_held_out
from study.plans.plan import Plan
from study.plans.space import ParameterSpace
from study.plans.splits import Split, nested_sample
from study.record.folder import StudyFolder
from study.shards.manifest import Cohort
from study.training.network import StateDict, build_network

MAX_BYTES = 4 * 2**30


def _flatten(content: Any, prefix: str = "") -> StateDict:
    """Returns every tensor in a checkpoint's nested dicts, under its keys joined by dots. Other values are dropped."""
    if isinstance(content, torch.Tensor):
        return {prefix.removesuffix("."): content.detach()}
    tensors: StateDict = {}
    if isinstance(content, Mapping):
        for key, value in content.items():
            tensors |= _flatten(value, f"{prefix}{key}.")
    return tensors


def _hash_weights(weights: StateDict) -> str:
    """Returns a hash of a state dict's names and values."""
    hasher = hashlib.sha256()
    for name, tensor in sorted(weights.items()):
        hasher.update(name.encode() + tensor.double().contiguous().numpy().tobytes())
    return hasher.hexdigest()[:16]


def _weights_from_file(file: Location) -> InitialWeights:
    """Reads a torch or safetensors file of weights, without running pickled code. Raises StudyError if it cannot."""
    info = file.filesystem.get_file_info(file.path)
    if not info.is_file or info.size > MAX_BYTES:
        raise StudyError("it is neither a study nor a file of up to 4 GiB.")
    try:
        if file.name.endswith(".safetensors"):
            from safetensors.torch import load

            weights = load(file.read())
        else:
            weights = _flatten(torch.load(io.BytesIO(file.read()), map_location="cpu", weights_only=True))
    except ImportError as error:
        raise StudyError("reading it takes `pip install safetensors`.") from error
    except Exception as error:  # torch has no one type for a file that it refuses
        raise StudyError(
            "it is damaged, or holds more than tensors, and we run no pickled code. Where you trust it, save it again "
            "with torch.save(model.state_dict(), FILE)."
        ) from error
    return InitialWeights(weights, WeightsOrigin(digest=_hash_weights(weights)))


def _cohorts_of(study: StudyFolder) -> list[Cohort]:
    """Returns the cohorts that a stored study used, as far as their shards can still be found."""
    config = study.read_config()
    fingerprints = study.read_metadata().fingerprint.split("+")
    named = [Location.of(source) for source in (config.data, *config.pretext_data) if source]
    cohorts = []
    for location in named + (study.workspace / "_data").children():
        with suppress(StudyError, OSError):
            cohort = Cohort.open(location)
            if cohort.fingerprint in fingerprints:
                cohorts.append(cohort)
    return cohorts


def _training_people(study: StudyFolder, run: Run) -> list[str]:
    """Returns the people whose recordings a stored run's network was pretrained, trained or fine-tuned on."""
    split = Split.model_validate(study.read_splits()[run.fold])
    is_supervised = "pretext_subjects" not in run.params
    people = []
    if run.budget and not is_supervised and len(study.read_config().pretext_data) > 1:
        people += [person.partition("/")[2] for person in split.pretext]  # as their own cohorts name them
    elif run.budget and not is_supervised:
        people += nested_sample(split.pretext, run.params["pretext_subjects"], run.seed)
    if (run.budget and is_supervised) or not run.probe.frozen:
        people += split.train
    return people


def _encoder_weights(study: StudyFolder, run: Run) -> StateDict:
    """Returns a stored run's encoder weights. Raises StudyError if it has none, or the encoder's code has changed."""
    content = load_model(study, run)
    # The user's method, or probe, may not be importable here.
    needs_user_code = ":" in run.network_method + run.params["probe"] and ":" not in run.params.get("encoder", "")
    if REFERENCE_OUTPUT in content and not needs_user_code:
        restore_network(content)
    state = {key.removeprefix("network."): value for key, value in content["method"].items()}
    weights = {key: value for key, value in state.items() if key.startswith("encoder.")}
    if not weights:
        raise StudyError(f"its chosen run, {run.label}, has no encoder.")
    return weights


def _check_no_leak(study: StudyFolder, people: list[str], cohorts: list[Cohort], data: StudyData) -> None:
    """Raises StudyError if any of the `people` that a study's network learned from is held out in this `data`.

    People count as the same if they have the same name, or the same signal in one of that study's `cohorts`.
    """
    held_out = sorted({person for split in data.splits for person in split.validation + split.test})
    leaked = set(people) & set(held_out)
    for cohort in cohorts:
        leaked |= set(people) - set(exclude_held_out(data.cohort, cohort, held_out, people))
    for other in data.other_cohorts:
        if not other.cohort.manifest.simulated:
            leaked |= set(people) & set(other.people)
        for cohort in cohorts:
            leaked |= set(people) - set(exclude_held_out(other.cohort, cohort, other.people, people, by_name=False))
    if leaked:
        raise StudyError(
            f"its network learned from {join_names(sorted(leaked))}, who by name or signal may be held out here: "
            f"that leaks. Give --split {study.root / 'split.json'}, or another that holds none of them out."
        )


def _channels_trained_on(study: StudyFolder, run: Run) -> list[str]:
    """Returns the names of the channels that a stored run's network reads."""
    return load_model(study, run)["montage"]["channels"]


def _warnings_about(study: StudyFolder, run: Run, cohorts: list[Cohort], plan: Plan) -> Iterator[str]:
    """Yields what a reader should know about starting a plan from the network of another study's run."""
    name = study.root.name
    metadata = study.read_metadata()
    if len({cohort.fingerprint for cohort in cohorts}) < len(metadata.fingerprint.split("+")):
        yield f"The shards of {name} are gone, so its people were told from those held out here by name alone."
    tested_here = {person for split in plan.data.splits for person in split.test}
    chosen_on = sorted(tested_here & {person for split in study.read_splits() for person in split["validation"]})
    if chosen_on:
        yield f"The network of {name} was chosen on {join_names(chosen_on)}, who are tested here. That flatters it."
    method = method_class(run.network_method)
    had_labels = method.supervised or method.reads_labels or not run.probe.frozen
    if had_labels and any(spec.params["label_fraction"] < 1 for spec in plan.initial_runs):
        yield f"The network of {name} was trained on labels, which the amounts of labels here do not count."
    if len(metadata.methods) > 1:
        yield f"The network of {name} is that of {run.label}, its best on validation."
    if metadata.simulated and not plan.data.simulated:
        yield f"The network of {name} was trained on SIMULATED data."
    trained_on = _channels_trained_on(study, run)
    if any(plan.data.as_seen_by(spec).cohort.manifest.channels != trained_on for spec in plan.initial_runs):
        yield f"The network of {name} was trained on other channels: {', '.join(trained_on)}."


def _weights_from_study(study: StudyFolder, plan: Plan) -> InitialWeights:
    """Returns the encoder weights of another study's best run, and adds any warnings about them to the plan's notes.

    Raises:
        StudyError: If they are for another number of channels or rate, or were trained on people held out here.
    """
    run = select_run(study)
    metadata = study.read_metadata()
    trained_on = _channels_trained_on(study, run)
    counts = {len(plan.data.channels_of(spec)) for spec in plan.initial_runs}
    if len(trained_on) not in counts or metadata.rate_hz != plan.data.signal.rate_hz:
        raise StudyError(
            f"its network reads {', '.join(trained_on)} at {metadata.rate_hz:g} Hz. Prepare this data alike, "
            "with --channels and --rate."
        )
    weights = _encoder_weights(study, run)
    # That run may itself have started from given weights.
    inherited = metadata.initial_weights.get(run.params.get("init", RANDOM), WeightsOrigin(digest="", known=True))
    people = sorted({*_training_people(study, run), *inherited.people})
    cohorts = _cohorts_of(study)
    _check_no_leak(study, people, cohorts, plan.data)
    plan.notes += _warnings_about(study, run, cohorts, plan)
    return InitialWeights(weights, WeightsOrigin(digest=_hash_weights(weights), people=people, known=inherited.known))


def _locate(init: str, plan: Plan, workspace: Location) -> tuple[Location, str]:
    """Finds the file or study that the parameter `init` names, and returns it with the PREFIX of a `FILE:PREFIX`.

    It tries `init` as a path, then the path that the study's config recorded for it, and then a study in the workspace.
    """
    path, _, prefix = init.rpartition(":")
    for name, found_prefix in [(init, ""), (path, prefix)] if path else [(init, "")]:
        for location in (Location.of(name), Location.of(plan.config.starts.get(name, name)), workspace / name):
            if location.exists():
                plan.config.starts[name] = location.uri
                return location, found_prefix
    raise StudyError(f"there is no such file, and no such study here or in {workspace}.")


def _under_prefix(weights: InitialWeights, prefix: str) -> InitialWeights:
    """Returns the weights whose keys have these whole parts, such as `target_encoder`, without all up to those."""
    parts = {key: f".{key}".partition(f".{prefix.strip('.')}.") for key in weights.state_dict}
    depths = [before.count(".") for before, found, _ in parts.values() if found]
    if not depths:
        known = dict.fromkeys(".".join(key.split(".")[:2]) for key in weights.state_dict)
        raise StudyError(f"no key has the prefix {prefix}. They begin with {join_names(known)}.")
    nearest = {key: part for key, part in parts.items() if part[1] and part[0].count(".") == min(depths)}
    outer = sorted({before.lstrip(".") + found for before, found, _ in nearest.values()})
    if len(outer) > 1:
        raise StudyError(f"the prefix {prefix} could be any of {join_names(outer)}. Give one of them.")
    state = {rest: weights.state_dict[key] for key, (_, _, rest) in nearest.items()}
    return InitialWeights(state, weights.origin.replace(digest=_hash_weights(state)))


def _check_weights_fit(plan: Plan, space: ParameterSpace, init: str, source: Location) -> None:
    """Builds each encoder that a method's runs start from `init` with. Raises ValueError if the weights do not fit."""
    settings = [
        spec.params for spec in plan.initial_runs if spec.network_method == space.name and spec.params["init"] == init
    ]
    hint = "If keys or shapes differ, give the encoder and width that they were trained with"
    trained_with = select_run(StudyFolder(source)).params if StudyFolder(source).exists() else None
    if trained_with:
        hint = f"That study has encoder={trained_with['encoder']} and width={trained_with['width']:g}"
    for encoder, width, channels in {
        (one["encoder"], one["width"], one["channels"]) for one in settings or [space.base]
    }:
        params = space.params_with({"init": init, "encoder": encoder, "width": width, "channels": channels})
        try:
            if trained_with and trained_with["encoder"] != encoder:  # two encoders can have weights of one shape
                raise ValueError(f"encoder={encoder} is another")
            build_network(space.name, params, plan.data.signal, 0, plan.data.initial_weights[init].state_dict)
        except ValueError as error:
            raise ValueError(f"init={init} does not fit the encoder of {space.name} ({error}). {hint}.") from error


def load_initial_weights(plan: Plan, workspace: Location) -> None:
    """Loads the weights that each value of the parameter `init` names into the plan's data.

    Raises:
        StudyError: If they cannot be read, do not fit an encoder, or were trained on people who are held out here.
    """
    loaded = plan.data.initial_weights
    for space in plan.spaces:
        for init in dict.fromkeys(space.listed_values("init")).keys() - {RANDOM}:
            try:
                source, prefix = _locate(init, plan, workspace)
                if init not in loaded:
                    study = StudyFolder(source)
                    loaded[init] = _weights_from_study(study, plan) if study.exists() else _weights_from_file(source)
                    if prefix:
                        loaded[init] = _under_prefix(loaded[init], prefix)
                _check_weights_fit(plan, space, init, source)
            except StudyError as error:
                raise StudyError(f"init={init}: {error}") from error
            except ValueError as error:
                raise StudyError(str(error)) from error
    for init, weights in loaded.items():
        if not weights.origin.known:
            plan.notes.append(
                f"We cannot know whom init={init} was trained on. If they are among the people held out here, its "
                "scores are too high."
            )
