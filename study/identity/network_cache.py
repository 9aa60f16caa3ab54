"""Lets a study reuse a network that another study of its workspace has trained.

`WORKSPACE/.networks/CACHE_KEY/` has an index file from each study that holds that network. A study that reuses one
makes its own copy, so any study can be deleted, and so can the index. Finished networks that a longer training can go
on from are also listed under a key that leaves out the number of steps.
"""

import functools
import json
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import torch

from methods.registry import method_class
from methods.signal import SignalSpec
from reports.metadata import CodeFingerprint
from reports.runs import RunSpec
from study.common.errors import StudyError
from study.common.locations import Location, digest
from study.identity.code_fingerprint import PROBE, fingerprint_code
from study.identity.output_comparison import differing_outputs
from study.identity.source_digest import source_digest
from study.plans import migrations
from study.plans.batch_order import count_windows
from study.plans.data import StudyData
from study.probes.registry import probe_params, without_probe_params
from study.record.checkpoints import load_checkpoint, save_checkpoint
from study.record.folder import StudyFolder
from study.shards.manifest import RecordingEntry
from study.training.worker_group import Hardware


def cache_index_folder(study: StudyFolder) -> Location:
    """Returns the folder that lists the trained networks of a study's workspace."""
    return study.workspace / ".networks"


def signal_identity(signal: SignalSpec) -> str:
    """Returns the text that stands for the channels and their rate in stored hashes. It must never change."""
    return (
        f"SignalSpec(channels={signal.channels}, rate_hz={signal.rate_hz}, names={signal.names}, "
        f"kinds={signal.kinds}, mirrored={signal.mirrored})"
    )


_times_by_hypnogram: dict[str, str] = {}


def _signal_hashes(entries: list[RecordingEntry]) -> list[tuple[str, str]]:
    """Returns, for each recording in order, a hash of its signal and one of its epochs' times. Labels are left out."""
    for entry in entries:
        if entry.hypnogram not in _times_by_hypnogram:
            _times_by_hypnogram[entry.hypnogram] = digest(entry.epoch_numbers().tolist())
    return [(entry.content, _times_by_hypnogram[entry.hypnogram]) for entry in entries]


@functools.cache
def _training_code_version() -> tuple[str, str, str]:
    """Returns a digest of the training loop's source, and the versions of torch and NumPy."""
    roots = ["study.training.loop.Trainer", "study.training.batch_loader.BatchLoader", "study.plans.data.sample_hours"]
    loop = source_digest(roots, ["study"])
    return loop.digest, torch.__version__, np.__version__


def _training_data_hashes(spec: RunSpec, data: StudyData, window_mib: int) -> dict[str, object]:
    """Returns hashes of all the signals and labels that a run's training reads, and of no others."""
    method = method_class(spec.network_method)
    split = data.splits[spec.fold]
    hashes: dict[str, object] = {}
    if method.supervised:
        labels = data.training_labels(spec)
        entries = [entry for entry in data.cohort.manifest.recordings if entry.name in labels]
        label_hashes = [(entry.subject, digest(labels[entry.name].tolist())) for entry in entries]
        hashes["labelled"] = _signal_hashes(entries), label_hashes
    else:
        entries = data.pretext_entries(spec)
        hashes["pretext"] = _signal_hashes(entries)
        if spec.params.get("pretext_hours"):
            hashes["people"] = [entry.subject for entry in entries]  # each one's hours are drawn by their name
        if data.cleaned_channels(spec):
            hashes["quality"] = [entry.quality for entry in entries]
        if method.reads_labels:
            hashes["stages"] = [entry.hypnogram for entry in entries + data.cohort.recordings_of(split.validation)]
    if data.is_read_in_parts and count_windows(len(entries), data.cohort.size_bytes(entries), window_mib) > 1:
        hashes["in parts"] = True
    # A user's method may set its patience in code.
    may_stop_early = spec.params.get("patience") or ":" in spec.network_method
    for group, is_read in (("train", method.fit_epochs), ("validation", may_stop_early)):
        if is_read:
            entries = data.cohort.recordings_of(getattr(split, group))
            hashes[group] = _signal_hashes(entries), [(entry.subject, entry.stage_count > 0) for entry in entries]
    return hashes


def network_cache_key(spec: RunSpec, data: StudyData, hardware: Hardware, code: CodeFingerprint) -> str | None:
    """Returns a hash of everything that decides a run's trained network, or None if it is never to be reused.

    Of `code`, only the source is in the hash. Its outputs differ by rounding, so they are compared separately.
    """
    if not spec.budget or spec.pauses_for_figures or "gradient" not in code.outputs:
        return None
    params = migrations.params_for_cache_keys(method_class(spec.network_method).Params, spec.params)
    params = without_probe_params(params) | {
        "steps": spec.budget,
        "pretext_subjects": None,
        "pretext_cohorts": None,
    }
    initial_weights = data.initial_weights.get(spec.params["init"])
    if initial_weights:
        params["init"] = initial_weights.origin.digest
    source = code.source, _training_code_version()
    training_data = _training_data_hashes(spec, data, hardware.window_mib)
    return digest(
        source,
        spec.network_method,
        params,
        spec.seed,
        spec.steps_per_pass,
        signal_identity(data.signal),
        training_data,
        hardware if hardware.compile else hardware[:-1],
        length=32,
    )


def _scoring_key(spec: RunSpec, data: StudyData) -> str:
    """Returns a hash of what a search's early scores depend on, besides the network."""
    params = migrations.probe_params_for_keys(probe_params(spec.params))
    parts: list[object] = [
        params,
        spec.metric,
        data.scoring_fingerprint(spec.metric),
        data.splits[spec.fold].model_dump(),
    ]
    if spec.rung_people:
        parts.append(spec.rung_people)
    if ":" in params["probe"]:
        parts.append(fingerprint_code(PROBE, params, data.signal, quick=True, as_imported=True).source)
    return digest(*parts)


class NetworkCache:
    """Looks up one run's network among those that its workspace has trained, and adds it to them."""

    def __init__(
        self, study: StudyFolder, spec: RunSpec, data: StudyData, hardware: Hardware, code: CodeFingerprint
    ) -> None:
        self.study = study
        self.spec = spec
        #: If it is None, nothing is looked up or added.
        self.cache_key = network_cache_key(spec, data, hardware, code)
        self._data = data
        self._hardware = hardware
        self._code = code
        self._outputs = code.outputs

    @functools.cached_property
    def _trajectory_key(self) -> str | None:
        """The same hash for any number of steps, if the run may go on from a shorter one."""
        if not self.spec.trajectory_key:
            return None
        return network_cache_key(self.spec.replace(budget=-1), self._data, self._hardware, self._code)

    @functools.cached_property
    def _scoring_key(self) -> str:
        return _scoring_key(self.spec, self._data)

    @property
    def provenance(self) -> dict[str, Any]:
        """What the network's checkpoint records of how it was made, under the keys that checkpoints store."""
        return {
            "identity": self.cache_key,
            "judge": self._scoring_key,
            "outputs": self._outputs,
            "trajectory": self._trajectory_key,
        }

    def _listed(
        self, key: str | None, wanted: Callable[[dict[str, Any]], bool]
    ) -> Iterator[tuple[str, dict[str, Any]]]:
        """Yields the study and the checkpoint of each wanted entry under a key of the index, the longest first.

        Those that are damaged, or were made by code with other outputs, are skipped.
        """
        entries: list[dict[str, Any]] = []
        for file in (cache_index_folder(self.study) / key).children() if key else ():
            with suppress(OSError, StudyError, KeyError, TypeError):
                entries += filter(wanted, [file.read_json()])
        for entry in sorted(entries, key=lambda entry: -entry.get("steps", 0)):
            with suppress(OSError, StudyError, KeyError, TypeError):
                checkpoint = load_checkpoint(
                    self.study.workspace / entry["study"] / "checkpoints" / entry["checkpoint"]
                )
                if not differing_outputs(checkpoint["label"]["outputs"], self._outputs):
                    yield entry["study"], checkpoint

    def find(self) -> Iterator[tuple[str, dict[str, Any]]]:
        """Yields each study that holds this network, with its checkpoint, if that has every score a search needs."""
        for name, checkpoint in self._listed(self.cache_key, lambda entry: "study" in entry):
            provenance = checkpoint["label"]
            rung_scores = checkpoint["history"]["rungs"] if provenance["judge"] == self._scoring_key else {}
            is_whole = checkpoint["history"]["done"] and all(step in rung_scores for step in self.spec.rung_steps)
            if provenance["identity"] == self.cache_key and is_whole:
                yield name, checkpoint

    def load(self) -> None:
        """Copies the network's checkpoint into this study, if another study has one and this one does not."""
        file = self.study.checkpoint_file(self.spec)
        match = None if file.exists() else next(self.find(), None)
        if match is None:
            return
        study_name, checkpoint = match
        history = checkpoint["history"]
        history["rungs"] = {step: history["rungs"][step] for step in self.spec.rung_steps}
        history["reused_from"] = history.get("reused_from") or study_name
        save_checkpoint(file, checkpoint | {"label": self.provenance})

    def load_shorter(self, from_other_studies: bool) -> None:
        """Starts this run's checkpoint from the longest stable part that it shares with a finished, shorter training.

        It does nothing if there is none, or if the run already has a checkpoint.
        """
        file = self.study.checkpoint_file(self.spec)
        if not self._trajectory_key or file.exists():
            return
        most = min(self.spec.stable_steps, self.spec.budget - 1)

        def is_wanted(entry: dict[str, Any]) -> bool:
            return entry["steps"] <= most and (from_other_studies or entry["study"] == self.study.root.name)

        for _, checkpoint in self._listed(self._trajectory_key, is_wanted):
            history = checkpoint["history"]
            is_shared = checkpoint["label"].get("trajectory") == self._trajectory_key and history.get("can_be_shared")
            if is_shared and history["steps"] <= most and checkpoint.get("optimizer"):
                history |= {"done": False, "reused_from": ""}
                save_checkpoint(file, checkpoint | {"label": self.provenance})
                return

    def store(self) -> None:
        """Lists this study's checkpoints of the network, and of its stable part, in the workspace's index."""
        spec = self.spec
        listings = [
            (self.cache_key, self.study.checkpoint_file(spec), spec.budget),
            (self._trajectory_key, self.study.stable_checkpoint_file(spec), spec.stable_steps),
        ]
        for key, file, steps in listings:
            entry = {"study": self.study.root.name, "checkpoint": file.name, "steps": steps}
            if key and file.exists():
                with suppress(OSError):  # the workspace may be shared with others, whose folder this is
                    (cache_index_folder(self.study) / key / f"{digest(entry)}.json").write(json.dumps(entry))
