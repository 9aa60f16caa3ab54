"""A worker's whole task: train one network, then probe it once for each run that shares it."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from methods.base import Method
from methods.encoders.own import OwnEncoder
from methods.params import RANDOM
from reports.runs import Run
from study.ingest.epochs import Montage
from study.plans.data import StudyData
from study.record.checkpoints import save_checkpoint
from study.record.folder import StudyFolder
from study.record.reuse import Shelf
from study.scoring.code import describe_code
from study.scoring.embedding import Features, embed_all
from study.scoring.evaluation import Evaluation
from study.scoring.model import build_network, describe_model
from study.scoring.samples import embedding_sample, night_sample, packed, spread_sample, stage_sample
from study.scoring.traits import identity_at, measure_traits
from study.shards.manifest import Cohort, RecordingEntry
from study.training.feed import Feed, Track
from study.training.loop import Degenerate, History, Training
from study.training.norms import hold_still
from study.training.reader import Reader
from study.training.team import Team

GROUPS = ("train", "validation", "test")
POST_INTERVAL_S = 1.0
LOW_RANK = 2.0


@dataclass
class Job:
    """`post` is told of a run whenever it advances or ends, on the leading worker only."""

    runs: list[Run]
    data: StudyData
    study: StudyFolder
    reader: Reader
    team: Team
    post: Callable[[Run], None]
    reuse: bool = False
    posted_at: float = 0

    def execute(self) -> None:
        first, began = self.runs[0], time.monotonic()
        for run in self.runs:
            run.device = self.team.device.type
            run.precision = self.team.arithmetic[0] if run.budget else "float32"
        self._tell(first, "running")
        init = first.params.get("init", RANDOM)
        start = None if init == RANDOM else self.data.starts[init].weights
        method = build_network(first.network, first.params, self.data.signal, first.seed, start).to(self.team.device)
        evaluations = [Evaluation(run, self.data, self.reader, self.team) for run in self.runs]
        try:
            if method.fit_epochs:
                self._fit(method, evaluations[0])
            if first.still_steps:
                hold_still(method, self._feed(method, evaluations[0]), self.team, first.still_steps)
            if first.budget and not self._train(method, evaluations[0]):
                self._abandon("pruned", f"behind on validation at step {first.steps}")
                return
        except Degenerate as error:
            self._abandon("failed", str(error))
            return
        entries = {entry.name: entry for evaluation in evaluations for entry in evaluation.entries(*GROUPS)}
        began = time.monotonic() if first.budget else began
        features = embed_all(method, self.data.cohort, list(entries.values()), self.reader, self.team)
        for run in self.runs:
            run.probe_s = (time.monotonic() - began) / len(self.runs)
        for evaluation in evaluations if self.team.leads else []:
            try:
                self._probe(method, features, evaluation)
            except Degenerate as error:
                self._tell(evaluation.run, "failed", str(error))

    def _tell(self, run: Run, status: str, message: str = "") -> None:
        if self.team.leads:
            update: dict[str, Any] = {"status": status, "message": message}
            if status == "failed":
                update["validation"] = None  # that of an earlier probe would pass for its result
            self.post(run.model_copy(update=update, deep=True))
            self.posted_at = time.monotonic()

    def _abandon(self, status: str, message: str) -> None:
        """Ends every run, as their network will never be finished, and deletes what there is of it."""
        for run in self.runs:
            self._tell(run, status, message)
        if self.team.leads:
            self.study.checkpoint(self.runs[0]).delete()

    def _note(self, history: History) -> None:
        for run in self.runs:
            for name in vars(history).keys() & Run.model_fields.keys():
                setattr(run, name, getattr(history, name))
        if time.monotonic() > self.posted_at + POST_INTERVAL_S:
            self._tell(self.runs[0], "running")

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

    def _train(self, method: Method, evaluation: Evaluation) -> bool:
        run, data = evaluation.run, self.data

        def go_on(history: History) -> bool:
            if history.steps in run.snapshots:
                self._snapshot(method, evaluation.entries(*GROUPS[1:]), history.steps)
                return True
            entries = evaluation.labelled + evaluation.entries("validation")
            features = embed_all(method, data.cohort, entries, self.reader, self.team)
            verdict: float | Degenerate | None = None
            if self.team.leads:
                try:
                    run.validation = evaluation.score(*evaluation.fit(method, features, GROUPS[:2]), "validation")
                    verdict = run.validation_score()
                except Degenerate as error:
                    verdict = error
            if isinstance(score := self.team.announce(verdict), Degenerate):
                raise score
            history.rungs[history.steps] = score
            return score >= run.prune_below[history.steps]

        feed, checkpoint = self._feed(method, evaluation), self.study.checkpoint(run)
        holdout = self._pretext_feed(method, data.cohort, evaluation.entries("validation") if method.patience else [])
        code = describe_code(run.network, run.params, data.signal, as_imported=True)
        shelf = Shelf.of(self.study, run, data, self.team.arithmetic, code)
        if self.team.leads and self.reuse:
            shelf.take()
        label = self.team.announce(shelf.label)  # the others wait here for the leader's copy
        options: dict[str, Any] = {"pass_steps": run.review_steps, "label": label}
        training = Training(method, feed, self.team, run.budget, checkpoint, holdout, self._note, **options)
        try:
            survived = training.run(frozenset([*run.prune_below, *run.snapshots]), go_on)
        finally:
            self._note(training.history)
        if survived and self.team.leads:
            shelf.put()
        return survived

    def _snapshot(self, method: Method, held_out: list[RecordingEntry], step: int) -> None:
        features = embed_all(method, self.data.cohort, held_out, self.reader, self.team)
        if self.team.leads and all(np.isfinite(rows).all() for rows in features.values()):
            self.study.snapshot(self.runs[0], step).write(packed(embedding_sample(features, held_out)))

    def _probe(self, method: Method, features: Features, evaluation: Evaluation) -> None:
        run, manifest, began = evaluation.run, self.data.cohort.manifest, time.monotonic()
        stager, features = evaluation.fit(method, features, GROUPS)
        run.validation, run.test = (evaluation.score(stager, features, group) for group in GROUPS[1:])
        if run.tries_other_scaling:
            run.test_other_scaling = evaluation.score_other_scaling(method, features)
        if run.hand_features:
            run.test_with_hand_features = evaluation.score_with_hand_features(method, features, run.hand_features)
        run.labelled_epochs, run.majority = int(evaluation.counts.sum()), int(evaluation.counts.argmax())
        run.labelled_people = len({entry.subject for entry in evaluation.labelled})
        held_out = evaluation.entries(*GROUPS[1:])
        run.embedding = measure_traits(features, evaluation.entries("train"), held_out)
        if (run.params["probe"], run.params["label_unit"]) == ("knn", "epoch"):
            run.embedding |= identity_at(features, held_out, run.params["label_fraction"], run.seed)
        night = max(evaluation.entries("test"), key=lambda entry: entry.epochs)
        sample = embedding_sample(features, held_out) | night_sample(night, evaluation.predict(stager, features, night))
        for name, measure in (("stage-map", stage_sample), ("spread", spread_sample)):
            if name in run.extras:
                sample |= measure(features, held_out)
        self.study.sample(run).write(packed(sample))
        montage = Montage(manifest.channels, manifest.aliases, manifest.rate_hz, manifest.unit)
        save_checkpoint(self.study.model(run), describe_model(run, stager, montage, self.data))
        remarks, run.probe_s = [], run.probe_s + time.monotonic() - began
        if run.budget and run.embedding["effective_rank"] < LOW_RANK:
            remarks.append("the embedding nearly collapsed, to one direction")
        encoder = getattr(method.eval(), "encoder", None)
        if run.budget and isinstance(encoder, OwnEncoder) and not encoder.learns(self.data.signal):
            remarks.append("no gradient reaches the encoder's weights, so training did not change them")
        if run.steps < run.budget:
            remarks.append(f"stopped early on the pretext task, at step {run.steps}")
        self._tell(run, "finished", "; ".join(remarks))
