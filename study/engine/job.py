"""Holds a worker's whole task: to train one network, and then probe it once for each run that shares it."""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

from methods.base import Method
from methods.params import RANDOM
from reports.runs import Run, RunResult, RunSpec
from study.plans.data import StudyData
from study.plans.other_cohorts import OtherCohort
from study.plans.targets import Target
from study.record.folder import StudyFolder
from study.record.network_cache import NetworkCache
from study.scoring.code_fingerprint import fingerprint_code
from study.scoring.cost import count_parameters, flops_per_step
from study.scoring.embedding import Features
from study.scoring.evaluation import Evaluator, embed_entries
from study.scoring.figure_samples import embedding_sample, to_npz
from study.scoring.final_scores import GROUPS, HELD_OUT_GROUPS, finish_run
from study.scoring.model import build_network
from study.scoring.transfer import embed_for_transfer, people_outside_test, pool_people, validate_target
from study.shards.manifest import Cohort, RecordingEntry
from study.training.batch_loader import BatchLoader, TrainingRecording
from study.training.batch_norm_stats import warm_up_batch_norm
from study.training.loop import DegenerateRunError, History, Trainer
from study.training.reader import ChannelReader, ShardReader
from study.training.worker_group import WorkerGroup

REPORT_INTERVAL_S = 2.0


class RunUpdate(NamedTuple):
    """A worker's message to the driver about a run that has advanced or ended."""

    run: Run
    #: Whether the worker is taking training steps, and so will soon be heard from again.
    in_training_loop: bool = False


class Job:
    """Trains one network, and probes it for each of the runs that share it. Every worker of the job makes one.

    Args:
        specs: The runs. They differ at most in their probes and labels.
        data: The study's cohorts and splits.
        study: The study's folder, for checkpoints and models.
        reader: Reads the shards.
        workers: The workers that train together.
        report: Is called on rank zero whenever a run advances or ends. Given a search's intermediate score, it returns
            whether the run is pruned, and then the job ends at once.
        reuse: Whether the networks and the controls' features that the workspace has may be used.
    """

    def __init__(
        self,
        specs: list[RunSpec],
        data: StudyData,
        study: StudyFolder,
        reader: ShardReader,
        workers: WorkerGroup,
        report: Callable[[RunUpdate], bool | None],
        reuse: bool = False,
    ) -> None:
        self.specs = specs
        #: The first run, which stands for all in what concerns the network.
        self.spec = specs[0]
        self.data = data.as_seen_by(self.spec)
        self.study = study
        self.reader = reader
        if self.data is not data:
            self.reader = ChannelReader(reader, data.channels_of(self.spec), window_mib=reader.window_mib)
        self.workers = workers
        self.report = report
        self.reuse = reuse
        precision = workers.hardware.precision if self.spec.budget else "float32"
        #: What all the runs have in common so far.
        self.result = RunResult(status="running", device=workers.device.type, precision=precision)
        self._reported_at = 0.0
        self._flops_per_step = 0.0

    def execute(self) -> None:
        """Builds, trains and probes the network, and reports each run as finished or failed, unless it is pruned."""
        started_at = time.monotonic()
        self._report(self.spec, self.result)
        method = self._build_network()
        self.result = self.result.replace(parameters=count_parameters(method))
        workspace = self.study.workspace if self.reuse else None
        evaluators = [
            Evaluator(spec, self.data, self.reader, self.workers, self._on_progress, workspace) for spec in self.specs
        ]
        try:
            if not self._fit_network(method, evaluators[0]):
                return
        except DegenerateRunError as error:
            for spec in self.specs:
                self._report_failure(spec, error)
            if self.workers.is_rank_zero:
                self.study.checkpoint_file(self.spec).delete()
            return
        if self.spec.budget:
            started_at = time.monotonic()  # training has its own timer
        entries = {entry.name: entry for evaluator in evaluators for entry in evaluator.recordings(*GROUPS)}
        embed = partial(self._embed_or_load, method, evaluators[0])
        features = embed(list(entries.values()), None)
        transfer = embed_for_transfer(self.data, dict.fromkeys(entries, np.empty(0)) | features, embed)
        self.result = self.result.replace(probe_s=(time.monotonic() - started_at) / len(self.specs))
        if not self.workers.is_rank_zero:
            return
        for evaluator in evaluators:
            try:
                finished = finish_run(method, features, transfer, evaluator, self.study, self.result)
            except DegenerateRunError as error:
                self._report_failure(evaluator.spec, error)
            else:
                self._report(evaluator.spec, finished)

    def _build_network(self) -> Method:
        """Returns the runs' network on this worker's device, with random weights or those that `init` names."""
        spec = self.spec
        init = spec.params.get("init", RANDOM)
        weights = None if init == RANDOM else self.data.initial_weights[init].state_dict
        return build_network(spec.network_method, spec.params, self.data.signal, spec.seed, weights).to(
            self.workers.device
        )

    def _fit_network(self, method: Method, evaluator: Evaluator) -> bool:
        """Fits the network to the data in whichever way its runs ask. Returns False if a search prunes it."""
        if method.fit_epochs:
            self._fit_closed_form(method, evaluator.recordings("train"))
        if self.spec.batch_norm_steps:
            loader = self._training_loader(method, evaluator)
            warm_up_batch_norm(method, loader, self.workers, self.spec.batch_norm_steps)
        return self._train(method, evaluator) if self.spec.budget else True

    def _report(self, spec: RunSpec, result: RunResult, in_training_loop: bool = False) -> bool:
        """Sends a run's state to the driver, from rank zero only. Returns whether the run is pruned."""
        if not self.workers.is_rank_zero:
            return False
        pruned = self.report(RunUpdate(Run.of(spec, result), in_training_loop))
        self._reported_at = time.monotonic()
        return bool(pruned)

    def _report_failure(self, spec: RunSpec, error: DegenerateRunError) -> None:
        """Reports a run as failed, without any earlier validation score, which would pass for its result."""
        self._report(spec, self.result.replace(status="failed", message=str(error), validation=None, targets={}))

    def _copy_history(self, history: History) -> None:
        """Copies the steps, timings and losses of the training so far into the runs' result."""
        fields: dict[str, Any] = history.model_dump(include=set(RunResult.model_fields))
        self.result = self.result.replace(**fields, flops=history.steps * self._flops_per_step)

    def _on_progress(self, history: History | None = None) -> None:
        """Tells the driver, every few seconds, that the job advances. `history` is given during training."""
        if time.monotonic() > self._reported_at + REPORT_INTERVAL_S:
            if history:
                self._copy_history(history)
            self._report(self.spec, self.result, history is not None and history.steps < self.spec.budget)

    def _embed(self, method: Method, entries: list[RecordingEntry], other: OtherCohort | None = None) -> Features:
        """Returns the network's features of these recordings, on rank zero. They may be of an `other` cohort."""
        return embed_entries(method, entries, other, self.data, self.reader, self.workers, self._on_progress)

    def _embed_or_load(
        self, method: Method, evaluator: Evaluator, entries: list[RecordingEntry], other: OtherCohort | None
    ) -> Features:
        """Does what `_embed` does, but takes a control's features from the workspace as far as that has them."""
        if self.spec.role == "control" and not self.spec.budget and entries and other is None:
            return evaluator.embed_control(method, self.spec.network_method, self.spec.params, entries)
        return self._embed(method, entries, other)

    def _fit_closed_form(self, method: Method, entries: list[RecordingEntry]) -> None:
        """Fits a method that needs no gradient descent, such as PCA, to epochs spread evenly over these recordings."""
        stride = max(1, math.ceil(sum(entry.epochs for entry in entries) / method.fit_epochs))
        nights = self.reader.stream(self.data.cohort.shard(entry) for entry in entries)
        signal = np.concatenate([night.microvolts(slice(None, None, stride)) for night in nights])
        method.fit(torch.from_numpy(signal).to(self.workers.device))

    def _pretext_loader(
        self, method: Method, cohort: Cohort, rows_by_recording: list[tuple[RecordingEntry, np.ndarray]]
    ) -> BatchLoader:
        """Returns a loader of a method's pretext task on these rows, with labels only if it reads them."""
        recordings = [
            TrainingRecording.of(cohort, entry, entry.stages() if method.reads_labels else None).restricted_to(rows)
            for entry, rows in rows_by_recording
        ]
        batch_size = self.spec.params["batch_size"]
        return BatchLoader(
            self.reader, recordings, method.sampler(), batch_size, self.spec.seed, method.params.recordings_per_batch
        )

    def _training_loader(self, method: Method, evaluator: Evaluator) -> BatchLoader:
        """Returns the training batches' loader: labelled ones for a supervised method, else the pretext group's."""
        if method.supervised:
            return evaluator.labelled_loader(method)
        return self._pretext_loader(method, self.data.pretext_cohort, self.data.pretext_rows(self.spec))

    def _count_unique_epochs(self, method: Method, evaluator: Evaluator) -> int:
        """Counts the different epochs that the network may train on: labelled ones, or the pretext group's."""
        if method.supervised:
            return int(evaluator.label_counts.sum())
        return sum(len(rows) for _, rows in self.data.pretext_rows(self.spec))

    def _on_pause(self, method: Method, evaluator: Evaluator, history: History) -> bool:
        """Stores a sample of the embeddings, or scores the network for a search. Returns whether training goes on."""
        self._report(self.spec, self.result.replace(steps=history.steps))
        if history.steps in self.spec.snapshot_steps:
            self._save_snapshot(method, evaluator.recordings(*HELD_OUT_GROUPS), history.steps)
            return True
        return not self._is_pruned_now(method, evaluator, history)

    def _validate(self, method: Method, evaluator: Evaluator, features: Features, target: Target | None) -> None:
        """Puts the validation scores into the result: of a `target` from pooled features, or else of staging."""
        if target:
            scores = validate_target(self.data, target, features, self.spec.fold)
            self.result = self.result.replace(targets={target.metric: {"validation": scores}})
        else:
            stager, features = evaluator.fit(method, features, ("train", "validation"))
            self.result = self.result.replace(validation=evaluator.score(stager, features, "validation"))

    def _is_pruned_now(self, method: Method, evaluator: Evaluator, history: History) -> bool:
        """Scores the half-trained network on the validation people, and returns whether the search prunes it for that.

        Rank zero does the scoring and broadcasts the outcome. If the embedding is degenerate, every rank raises.
        """
        target = self.data.target_of(self.spec.metric)
        if target:
            people = set(people_outside_test(self.data, target, self.spec.fold))
            features = pool_people(self.data, people, {}, partial(self._embed, method))
        else:
            features = self._embed(method, evaluator.labelled_recordings + evaluator.recordings("validation"))
        outcome: bool | DegenerateRunError = False
        if self.workers.is_rank_zero:
            try:
                self._validate(method, evaluator, features, target)
            except DegenerateRunError as error:
                outcome = error
            else:
                history.rung_scores[history.steps] = Run.of(self.spec, self.result).validation_score()
                self._copy_history(history)
                outcome = self._report(self.spec, self.result, in_training_loop=True)
        outcome = self.workers.broadcast(outcome)
        if isinstance(outcome, DegenerateRunError):
            raise outcome
        return outcome

    def _is_pruned_on_stored_scores(self, rung_scores: dict[int, float]) -> bool:
        """Reports a trained network's intermediate scores as if it were training now. Returns whether it is pruned."""
        for step in sorted(rung_scores):
            so_far = {earlier: score for earlier, score in rung_scores.items() if earlier <= step}
            pruned = self._report(self.spec, self.result.replace(steps=step, rung_scores=so_far))
            if self.workers.broadcast(pruned):
                return True
        return False

    def _train(self, method: Method, evaluator: Evaluator) -> bool:
        """Trains the network, or takes it from its checkpoint or another study. Returns False if a search prunes it."""
        spec = self.spec
        code = fingerprint_code(spec.network_method, spec.params, self.data.signal, as_imported=True)
        self._flops_per_step = flops_per_step(spec.network_method, spec.params, self.data.signal)
        hardware = self.workers.hardware._replace(window_mib=self.reader.window_mib)
        cache = NetworkCache(self.study, spec, self.data, hardware, code)
        if self.workers.is_rank_zero and self.reuse:
            cache.load()
        if self.workers.is_rank_zero:
            cache.load_shorter(from_other_studies=self.reuse)
        validation = evaluator.recordings("validation") if method.patience else []
        validation_rows = [(entry, np.arange(entry.epochs)) for entry in validation]
        trainer = Trainer(
            method,
            self._training_loader(method, evaluator),
            self.workers,
            spec.budget,
            checkpoint=self.study.checkpoint_file(spec),
            validation_loader=self._pretext_loader(method, self.data.cohort, validation_rows),
            on_progress=self._on_progress,
            steps_per_pass=spec.steps_per_pass,
            provenance=cache.provenance,
            keep_optimizer=bool(spec.trajectory_key),
        )
        self.result = self.result.replace(unique_epochs=self._count_unique_epochs(method, evaluator))
        if trainer.history.done and self._is_pruned_on_stored_scores(trainer.history.rung_scores):
            return False
        self._copy_history(trainer.history)
        self._report(spec, self.result, in_training_loop=not trainer.history.done)
        try:
            pause_steps = frozenset([*spec.rung_steps, *spec.snapshot_steps])
            completed = trainer.train(pause_steps, partial(self._on_pause, method, evaluator))
        finally:
            self._copy_history(trainer.history)
        if completed and self.workers.is_rank_zero:
            cache.store()
            self._report(spec, self.result)
        return completed

    def _save_snapshot(self, method: Method, held_out: list[RecordingEntry], step: int) -> None:
        """Stores a sample of the held-out recordings' embeddings after this training step, if they are finite."""
        features = self._embed(method, held_out)
        if self.workers.is_rank_zero and all(np.isfinite(rows).all() for rows in features.values()):
            self.study.snapshot_file(self.spec, step).write(to_npz(embedding_sample(features, held_out)))
