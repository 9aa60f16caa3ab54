"""A worker's whole task: train one network, then probe it once for each run that shares it."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch

from methods.base import Method
from methods.params import RANDOM
from reports.runs import Run
from study.plans.data import StudyData
from study.record.folder import StudyFolder
from study.record.reuse import Shelf
from study.scoring.code import describe_code
from study.scoring.embedding import Features, embed_all
from study.scoring.evaluation import Evaluation
from study.scoring.final import GROUPS, score_run
from study.scoring.model import build_network
from study.scoring.samples import embedding_sample, packed
from study.shards.manifest import Cohort, RecordingEntry
from study.training.feed import Feed, Track
from study.training.loop import Degenerate, History, Training
from study.training.norms import hold_still
from study.training.reader import Reader
from study.training.team import Team

POST_INTERVAL_S = 2.0


@dataclass
class Job:
    """`post` is told of a run whenever it advances or ends, on the leading worker only.

    When it is told of a score at a rung, it returns whether the run is pruned, and then the job ends at once.
    """

    runs: list[Run]
    data: StudyData
    study: StudyFolder
    reader: Reader
    team: Team
    post: Callable[[Run], bool | None]
    reuse: bool = False
    posted_at: float = 0

    def execute(self) -> None:
        first, began = self.runs[0], time.monotonic()
        for run in self.runs:
            run.device = self.team.device.type
            run.precision = self.team.arithmetic[0] if run.budget else "float32"
        self._tell(first)
        init = first.params.get("init", RANDOM)
        start = None if init == RANDOM else self.data.starts[init].weights
        method = build_network(first.network, first.params, self.data.signal, first.seed, start).to(self.team.device)
        evaluations = [Evaluation(run, self.data, self.reader, self.team, self._on_progress) for run in self.runs]
        try:
            if method.fit_epochs:
                self._fit(method, evaluations[0])
            if first.still_steps:
                hold_still(method, self._feed(method, evaluations[0]), self.team, first.still_steps)
            if first.budget and not self._train(method, evaluations[0]):
                return
        except Degenerate as error:
            for run in self.runs:
                self._tell(run, "failed", str(error))
            if self.team.leads:
                self.study.checkpoint(first).delete()
            return
        entries = {entry.name: entry for evaluation in evaluations for entry in evaluation.entries(*GROUPS)}
        began = time.monotonic() if first.budget else began
        features = self._embed(method, list(entries.values()))
        for run in self.runs:
            run.probe_s = (time.monotonic() - began) / len(self.runs)
        for evaluation in evaluations if self.team.leads else []:
            try:
                self._tell(evaluation.run, "finished", score_run(method, features, evaluation, self.study))
            except Degenerate as error:
                self._tell(evaluation.run, "failed", str(error))

    def _tell(self, run: Run, status: str = "running", message: str = "", **update: Any) -> bool:
        if not self.team.leads:
            return False
        if status == "failed":
            update["validation"] = None  # that of an earlier probe would pass for its result
        stop = self.post(run.model_copy(update={"status": status, "message": message, **update}, deep=True))
        self.posted_at = time.monotonic()
        return bool(stop)

    def _note(self, history: History) -> None:
        for run in self.runs:
            for name in vars(history).keys() & Run.model_fields.keys():
                setattr(run, name, getattr(history, name))

    def _on_progress(self, history: History | None = None) -> None:
        """Tells the driver, every few seconds, that the job advances. `history` is given during training."""
        if time.monotonic() > self.posted_at + POST_INTERVAL_S:
            if history:
                self._note(history)
            self._tell(self.runs[0], in_training_loop=history is not None and history.steps < self.runs[0].budget)

    def _embed(self, method: Method, entries: list[RecordingEntry]) -> Features:
        return embed_all(method, self.data.cohort, entries, self.reader, self.team, self._on_progress)

    def _fit(self, method: Method, evaluation: Evaluation) -> None:
        entries, cohort = evaluation.entries("train"), self.data.cohort
        stride = max(1, -(-sum(entry.epochs for entry in entries) // method.fit_epochs))
        nights = self.reader.stream(cohort.shard(entry) for entry in entries)
        signal = np.concatenate([night.microvolts(slice(None, None, stride)) for night in nights])
        method.fit(torch.from_numpy(signal).to(self.team.device))

    def _pretext_feed(self, method: Method, cohort: Cohort, entries: list[RecordingEntry]) -> Feed:
        run = self.runs[0]
        tracks = [Track.of(cohort, entry, entry.timeline()[1] if method.reads_labels else None) for entry in entries]
        return Feed(
            self.reader,
            tracks,
            method.sampler(),
            run.params["batch_size"],
            run.seed,
            method.params.recordings_per_batch,
        )

    def _feed(self, method: Method, evaluation: Evaluation) -> Feed:
        if method.supervised:
            return evaluation.labelled_feed(method)
        run, cohort = evaluation.run, self.data.pretext_cohort
        people = self.data.pretext_people(run.fold, run.params["pretext_subjects"], run.seed)
        return self._pretext_feed(method, cohort, cohort.recordings_of(people))

    def _pause(self, method: Method, evaluation: Evaluation, history: History) -> bool:
        """Takes a snapshot, or probes the network at a rung. Returns whether training goes on."""
        run, step = evaluation.run, history.steps
        self._tell(run, steps=step)
        if step in run.snapshots:
            self._snapshot(method, evaluation.entries(*GROUPS[1:]), step)
            return True
        entries = evaluation.labelled + evaluation.entries("validation")
        features = self._embed(method, entries)
        stop: bool | Degenerate = False
        if self.team.leads:
            try:
                run.validation = evaluation.score(*evaluation.fit(method, features, GROUPS[:2]), "validation")
                history.rungs[step] = run.validation_score()
                self._note(history)
                stop = self._tell(run, in_training_loop=True)
            except Degenerate as error:
                stop = error
        stop = self.team.announce(stop)
        if isinstance(stop, Degenerate):
            raise stop
        return not stop

    def _passes_stored_rungs(self, run: Run, rungs: dict[int, float]) -> bool:
        """Reports the rungs of a network that is already trained, as if it were being trained now."""
        for step in sorted(rungs):
            so_far = {at: score for at, score in rungs.items() if at <= step}
            if self.team.announce(self._tell(run, steps=step, rungs=so_far)):
                return False
        return True

    def _train(self, method: Method, evaluation: Evaluation) -> bool:
        """Trains the network, or takes it from another study. Returns False if it is pruned."""
        run, data = evaluation.run, self.data
        feed, checkpoint = self._feed(method, evaluation), self.study.checkpoint(run)
        holdout = self._pretext_feed(method, data.cohort, evaluation.entries("validation") if method.patience else [])
        code = describe_code(run.network, run.params, data.signal, as_imported=True)
        shelf = Shelf.of(self.study, run, data, self.team.arithmetic, code)
        if self.team.leads and self.reuse:
            shelf.take()
        options: dict[str, Any] = {"pass_steps": run.review_steps, "label": shelf.label}
        training = Training(method, feed, self.team, run.budget, checkpoint, holdout, self._on_progress, **options)
        if training.history.done and not self._passes_stored_rungs(run, training.history.rungs):
            return False
        self._note(training.history)
        self._tell(run, in_training_loop=not training.history.done)
        try:
            pauses = frozenset([*run.rung_steps, *run.snapshots])
            survived = training.run(pauses, partial(self._pause, method, evaluation))
        finally:
            self._note(training.history)
        if survived and self.team.leads:
            shelf.put()
            self._tell(run)
        return survived

    def _snapshot(self, method: Method, held_out: list[RecordingEntry], step: int) -> None:
        features = self._embed(method, held_out)
        if self.team.leads and all(np.isfinite(rows).all() for rows in features.values()):
            self.study.snapshot(self.runs[0], step).write(packed(embedding_sample(features, held_out)))
