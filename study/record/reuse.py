"""Within a workspace, a network is trained once.

`.networks/IDENTITY/` has a note from each study that holds that network. A study that takes one makes its own copy,
so any study can be deleted, and so can the notes.
"""

import functools
import json
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from methods.params import ProbeParams
from methods.registry import method_class
from reports.runs import Code, Outputs, Run
from study.common.errors import StudyError
from study.common.locations import Location, digest
from study.plans.data import StudyData
from study.record.checkpoints import load_checkpoint, save_checkpoint
from study.record.folder import StudyFolder
from study.record.outputs import differing
from study.record.source_digest import source_digest
from study.shards.manifest import RecordingEntry


def _workspace(study: StudyFolder) -> Location:
    return Location(study.root.uri.rpartition("/")[0] or "/")


def networks_folder(study: StudyFolder) -> Location:
    return _workspace(study) / ".networks"


def _signals(entries: list[RecordingEntry]) -> list[tuple[str, str]]:
    """In the order that the feed has them, and without their labels."""
    return [(entry.content, digest(entry.timeline()[0].tolist())) for entry in entries]


@functools.cache
def _training_code() -> tuple[str, str, str]:
    """Returns a digest of the training loop's source, and the versions of the libraries that compute for it."""
    loop = source_digest(["study.training.loop.Training", "study.training.feed.Feed"], ["study"])
    return loop.digest, torch.__version__, np.__version__


def network_identity(run: Run, data: StudyData, arithmetic: tuple[str, str, int], code: Code) -> str | None:
    """Returns a digest of all that decides a trained network, or None if it is never to be reused.

    `arithmetic` is its precision, kind of device and number of workers. Of `code`, only the source is in the digest:
    outputs differ by rounding, so they are compared apart.
    """
    if not run.budget or run.snapshots or "gradient" not in code.outputs:
        return None
    method, split, cohort = method_class(run.network), data.splits[run.fold], data.cohort
    params = {name: value for name, value in run.params.items() if name not in ProbeParams.model_fields}
    seen: dict[str, object] = {}
    if method.supervised:
        labels = data.labels(run)
        entries = [entry for entry in cohort.manifest.recordings if entry.name in labels]
        seen["labelled"] = (
            _signals(entries),
            [(entry.subject, digest(labels[entry.name].tolist())) for entry in entries],
        )
    else:
        people = data.pretext_people(run.fold, params["pretext_subjects"], run.seed)
        entries = data.pretext_cohort.recordings_of(people)
        seen["pretext"] = _signals(entries)
        if method.reads_labels:
            seen["stages"] = [entry.hypnogram for entry in entries + cohort.recordings_of(split.validation)]
    if start := data.starts.get(params["init"]):
        params["init"] = start.origin.digest
    # A method of the user's may set its patience in code.
    watches = params.get("patience") or ":" in run.network
    for group, used in (("train", method.fit_epochs), ("validation", watches)):
        if used:
            entries = cohort.recordings_of(getattr(split, group))
            seen[group] = _signals(entries), [(entry.subject, any(entry.counts.values())) for entry in entries]
    params |= {"steps": run.budget, "pretext_subjects": None}
    source = code.source, _training_code()
    return digest(source, run.network, params, run.seed, run.review_steps, data.signal, seen, arithmetic, length=32)


@dataclass
class Shelf:
    """One network's place among a workspace's. Without an identity, nothing is taken from it or put on it."""

    study: StudyFolder
    run: Run
    data: StudyData
    identity: str | None
    outputs: Outputs

    @classmethod
    def of(cls, study: StudyFolder, run: Run, data: StudyData, arithmetic: tuple[str, str, int], code: Code) -> "Shelf":
        return cls(study, run, data, network_identity(run, data, arithmetic, code), code.outputs)

    @property
    def _notes(self) -> Location:
        return networks_folder(self.study) / str(self.identity)

    @property
    def _judge(self) -> str:
        """What a search's scores along the way depend on, besides the network."""
        run, probing = self.run, {name: self.run.params[name] for name in ProbeParams.model_fields}
        return digest(probing, run.metric, self.data.fingerprint, self.data.splits[run.fold].model_dump())

    @property
    def label(self) -> dict[str, Any]:
        """Stored in the checkpoint from its first step."""
        return {"identity": self.identity, "judge": self._judge, "outputs": self.outputs}

    def _has_rungs(self, content: dict[str, Any]) -> bool:
        """A search must know how its trial did at each rung."""
        rungs = content["history"]["rungs"] if content["label"]["judge"] == self._judge else {}
        return all(step in rungs for step in self.run.rung_steps)

    def offers(self) -> Iterator[tuple[str, dict[str, Any]]]:
        """The studies that hold it, whole and unchanged, each with its checkpoint."""
        for note in self._notes.children() if self.identity else []:
            with suppress(OSError, StudyError, KeyError, TypeError):
                holder, name = note.read_json()["study"], note.read_json()["checkpoint"]
                content = load_checkpoint(_workspace(self.study) / holder / "checkpoints" / name)
                label = content["label"]
                same = label["identity"] == self.identity and not differing(label["outputs"], self.outputs)
                if same and content["history"]["done"] and self._has_rungs(content):
                    yield holder, content

    def take(self) -> None:
        if not self.study.checkpoint(self.run).exists() and (offer := next(self.offers(), None)):
            holder, content = offer
            history = content["history"]
            history["rungs"] = {step: history["rungs"][step] for step in self.run.rung_steps}
            history["reused_from"] = history.get("reused_from") or holder
            save_checkpoint(self.study.checkpoint(self.run), content | {"label": self.label})

    def put(self) -> None:
        if self.identity:
            note = {"study": self.study.root.name, "checkpoint": self.study.checkpoint(self.run).name}
            with suppress(OSError):  # the workspace may be shared with others, whose folder this is
                (self._notes / f"{digest(note)}.json").write(json.dumps(note))
