"""`init`: finds the weights that a study starts from, and whom they have learned from."""

import hashlib
import io
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import torch

from methods.params import RANDOM
from methods.registry import method_class
from reports.runs import Origin, Run
from study.common.errors import StudyError, some
from study.common.locations import Location
from study.plans.config import make_config
from study.plans.data import Start, strangers
from study.plans.plan import Plan
from study.plans.splits import Split, nested_sample
from study.record.folder import StudyFolder
from study.scoring.model import build_network, pick_run, restore, whole_model
from study.scoring.weights import Weights
from study.shards.manifest import Cohort

MAX_BYTES = 4 * 2**30


def _flat(content: Any, prefix: str = "") -> Weights:
    """Checkpoints often keep the state dict under a key, beside other things."""
    if isinstance(content, torch.Tensor):
        return {prefix.removesuffix("."): content.detach()}
    items = content.items() if isinstance(content, Mapping) else ()
    return {name: tensor for key, value in items for name, tensor in _flat(value, f"{prefix}{key}.").items()}


def _digest(weights: Weights) -> str:
    found = hashlib.sha256()
    for name, tensor in sorted(weights.items()):
        found.update(name.encode() + tensor.double().contiguous().numpy().tobytes())
    return found.hexdigest()[:16]


def _from_file(file: Location) -> Start:
    info = file.filesystem.get_file_info(file.path)
    if not info.is_file or info.size > MAX_BYTES:
        raise StudyError("it is neither a study nor a file of up to 4 GiB.")
    try:
        if file.name.endswith(".safetensors"):
            from safetensors.torch import load

            weights = load(file.read())
        else:
            weights = _flat(torch.load(io.BytesIO(file.read()), map_location="cpu", weights_only=True))
    except ImportError as error:
        raise StudyError("reading it takes `pip install safetensors`.") from error
    except Exception as error:  # torch has no one type for a file that it refuses
        raise StudyError(
            "it is damaged, or holds more than tensors, and we run no pickled code. Where you trust it, save it again "
            "with torch.save(model.state_dict(), FILE)."
        ) from error
    return Start(weights, Origin(digest=_digest(weights)))


def _cohorts(study: StudyFolder) -> list[Cohort]:
    """Its shards, if they are still to be found."""
    config, prints, found = make_config(study.config_file.uri, {}), study.facts().fingerprint.split("+"), []
    prepared = (Location(study.root.uri.rpartition("/")[0]) / "_data").children()
    for place in (*(Location.of(name) for name in (config.data, config.pretext_data) if name), *prepared):
        with suppress(StudyError, OSError):
            if (cohort := Cohort.open(place)).fingerprint in prints:
                found.append(cohort)
    return found


def _learned_from(study: StudyFolder, run: Run) -> list[str]:
    split, people = Split.model_validate(study.splits()[run.fold]), []
    own_labels = "pretext_subjects" not in run.params
    if run.budget and not own_labels:
        people += nested_sample(split.pretext, run.params["pretext_subjects"], run.seed)
    return people + split.train * bool((run.budget and own_labels) or run.params["probe"] == "finetune")


def _from_study(study: StudyFolder, plan: Plan) -> Start:
    run, facts, data, notes = pick_run(study), study.facts(), plan.data, plan.notes
    if (len(facts.channels), facts.rate_hz) != (data.signal.channels, data.signal.rate_hz):
        raise StudyError(
            f"its network reads {', '.join(facts.channels)} at {facts.rate_hz:g} Hz. Prepare this data alike, with "
            "--channels and --rate."
        )
    model = whole_model(study, run)
    needs_own_method = ":" in run.network and ":" not in run.params.get("encoder", "")  # which may not be at hand
    if "witness" in model and not needs_own_method:
        restore(model)  # refuses an encoder that has been edited since
    state = {key.removeprefix("network."): value for key, value in model["method"].items()}
    if not (weights := {key: value for key, value in state.items() if key.startswith("encoder.")}):
        raise StudyError(f"its chosen run, {run.label}, has no encoder.")
    before = facts.starts.get(run.params.get("init", RANDOM), Origin(digest="", known=True))
    people, cohorts = sorted({*_learned_from(study, run), *before.people}), _cohorts(study)
    held_out = sorted({person for split in data.splits for person in split.validation + split.test})
    seen = set(people) & set(held_out)
    for cohort in cohorts:
        seen |= set(people) - set(strangers(data.cohort, cohort, held_out, people))
    if seen:
        raise StudyError(
            f"its network learned from {some(sorted(seen))}, who by name or signal may be held out here: that leaks. "
            f"Give --split {study.root / 'split.json'}, or another that holds none of them out."
        )
    name, tested = study.root.name, {person for split in data.splits for person in split.test}
    if len({cohort.fingerprint for cohort in cohorts}) < len(facts.fingerprint.split("+")):
        notes.append(f"The shards of {name} are gone, so its people were told from those held out here by name alone.")
    if judged := sorted(tested & {person for split in study.splits() for person in split["validation"]}):
        notes.append(f"The network of {name} was chosen on {some(judged)}, who are tested here. That flatters it.")
    method = method_class(run.network)
    had_labels = method.supervised or method.reads_labels or run.params["probe"] == "finetune"
    if had_labels and any(one.params["label_fraction"] < 1 for one in plan.initial):
        notes.append(f"The network of {name} was trained on labels, which the amounts of labels here do not count.")
    if len(facts.methods) > 1:
        notes.append(f"The network of {name} is that of {run.label}, its best on validation.")
    if facts.simulated and not data.simulated:
        notes.append(f"The network of {name} was trained on SIMULATED data.")
    if facts.channels != data.cohort.manifest.channels:
        notes.append(f"The network of {name} was trained on other channels: {', '.join(facts.channels)}.")
    return Start(weights, Origin(digest=_digest(weights), people=people, known=before.known))


def _find(name: str, plan: Plan, workspace: Location) -> Location:
    stored = plan.config.starts.get(name, name)
    for place in (Location.of(name), Location.of(stored), workspace / name):
        if place.exists():
            return place
    raise StudyError(f"there is no such file, and no such study here or in {workspace}.")


def load_starts(plan: Plan, workspace: Location) -> None:
    """Gives the plan's data its first weights, and tries each on its encoders."""
    data, notes = plan.data, plan.notes
    for space in plan.spaces:
        for name in dict.fromkeys(space.values("init")).keys() - {RANDOM}:
            hint = "If keys or shapes differ, give the encoder and width that they were trained with"
            try:
                place = _find(name, plan, workspace)
                if name not in data.starts:
                    study = StudyFolder(place)
                    data.starts[name] = _from_study(study, plan) if study.exists() else _from_file(place)
                plan.config.starts[name] = place.uri
                settings = [
                    run.params for run in plan.initial if run.network == space.name and run.params["init"] == name
                ]
                shapes = {(one["encoder"], one["width"]) for one in settings}
                for encoder, width in shapes or {(space.base["encoder"], space.base["width"])}:
                    if (study := StudyFolder(place)).exists():
                        own = pick_run(study).params
                        hint = f"That study has encoder={own['encoder']} and width={own['width']:g}"
                        if own["encoder"] != encoder:  # two encoders can have weights of one shape
                            raise ValueError(f"encoder={encoder} is another")
                    params = space.validate({"init": name, "encoder": encoder, "width": width})
                    build_network(space.name, params, data.signal, start=data.starts[name].weights)
            except StudyError as error:
                raise StudyError(f"init={name}: {error}") from error
            except ValueError as error:
                raise StudyError(f"init={name} does not fit the encoder of {space.name} ({error}). {hint}.") from error
    unknown = [name for name, start in data.starts.items() if not start.origin.known]
    notes += [
        f"We cannot know whom init={name} was trained on. If they are among the people held out here, its scores are "
        "too high."
        for name in unknown
    ]
