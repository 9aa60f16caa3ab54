"""The first stage: builds a network and trains it. Only here does a search look at a network that is half trained."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import torch

from methods.base import Method
from methods.encoders.own import OwnEncoder
from methods.params import RANDOM
from reports.runs import STAGING, Outcomes, Run, RunResult, RunSpec
from study.evaluation.embedding import Features, check_finite, embed_recordings
from study.evaluation.figure_samples import embedding_sample, to_npz
from study.evaluation.staging import HELD_OUT_GROUPS, Evaluator
from study.evaluation.target_probe import cross_validate
from study.evaluation.targets import pool_people, sample_people
from study.identity.code_fingerprint import fingerprint_code
from study.identity.network_cache import NetworkCache
from study.plans.batch_order import TrainingRecording
from study.plans.budget_watch import BudgetWatch
from study.shards.codec import ShardRows
from study.shards.manifest import RecordingEntry
from study.stages.context import RunUpdate, StudyContext
from study.stages.cost import count_parameters, flops_per_step
from study.training.batch_loader import BatchLoader
from study.training.batch_norm_stats import warm_up_batch_norm
from study.training.loop import DegenerateRunError, History, Sharing, Trainer
from study.training.network import build_network
from study.training.worker_group import WorkerGroup


def initial_network(spec: RunSpec, context: StudyContext, watch: BudgetWatch | None = None) -> Method:
    """Returns a run's network on the CPU, with random weights or those that `init` names."""
    init = spec.params.get("init", RANDOM)
    weights = None if init == RANDOM else context.data.initial_weights[init].state_dict
    return build_network(spec.network_method, spec.network_params, context.data.signal, spec.seed, weights, watch)


class Training:
    """Fits one run's network to the data, in whichever way the run asks. Every worker makes one.

    Args:
        spec: The run.
        context: The study, as the run sees it.
        workers: The workers that train together.
        report: Sends the run's state to the driver, and returns whether the run is pruned.
        report_if_due: Calls its argument for a message, and sends that, if the last one is some seconds old.
    """

    def __init__(
        self,
        spec: RunSpec,
        context: StudyContext,
        workers: WorkerGroup,
        report: Callable[[Run, bool], bool],
        report_if_due: Callable[[Callable[[], RunUpdate]], None],
    ) -> None:
        self.spec = spec
        self.context = context
        self.data = context.data
        self.workers = workers
        self.report = report
        self.report_if_due = report_if_due
        self.evaluator = Evaluator(spec, self.data, context.reader, workers)
        precision = workers.hardware.precision if spec.budget else "float32"
        self.result = RunResult(status="running", device=workers.device.type, precision=precision)
        self._flops_per_step = 0.0
        self._watch = BudgetWatch()

    def run(self) -> Method | None:
        """Returns the network, or None if a search prunes it. Raises DegenerateRunError if it diverges or collapses."""
        self._report()
        # A built-in method reads its budget when it is built or never, and the plan has seen that.
        watch = self._watch if self.spec.trajectory_key and ":" in self.spec.network_method else None
        method = initial_network(self.spec, self.context, watch).to(self.workers.device)
        self.result = self.result.replace(parameters=count_parameters(method))
        if method.fit_epochs:
            self._fit_closed_form(method, self.evaluator.recordings("train"))
        if self.spec.batch_norm_steps:
            warm_up_batch_norm(method, self._training_loader(method), self.workers, self.spec.batch_norm_steps)
        return method if not self.spec.budget or self._train(method) else None

    def _report(self, in_training_loop: bool = False, **changes: Any) -> bool:
        """Sends the result so far, with these changes, to the driver. Returns whether the run is pruned."""
        return self.report(Run.of(self.spec, self.result.replace(**changes)), in_training_loop)

    def _copy_history(self, history: History) -> None:
        """Copies the steps, timings and losses of the training so far into the runs' result."""
        fields: dict[str, Any] = history.model_dump(include=set(RunResult.model_fields), exclude_none=True)
        self.result = self.result.replace(**fields, flops=history.steps * self._flops_per_step)

    def on_progress(self, history: History | None = None) -> None:
        """Tells the driver, every few seconds, that the job advances. `history` is given during training."""

        def latest() -> RunUpdate:
            if history:
                self._copy_history(history)
            return RunUpdate(Run.of(self.spec, self.result), history is not None and history.steps < self.spec.budget)

        self.report_if_due(latest)

    def _embed(self, method: Method, entries: list[RecordingEntry]) -> Features:
        """Returns the network's features of these recordings, on rank zero."""
        return embed_recordings(method, self.data.cohort, entries, self.context.reader, self.workers, self.on_progress)

    def _fit_closed_form(self, method: Method, entries: list[RecordingEntry]) -> None:
        """Fits a method that needs no gradient descent, such as PCA, to epochs spread evenly over these recordings."""
        stride = max(1, math.ceil(sum(entry.epochs for entry in entries) / method.fit_epochs))
        nights = self.context.reader.stream(
            ShardRows.whole(self.data.cohort.shard(entry), entry.epochs) for entry in entries
        )
        signal = np.concatenate([night.microvolts(slice(None, None, stride)) for night in nights])
        method.fit(torch.from_numpy(signal).to(self.workers.device))

    def _loader(self, method: Method, recordings: list[TrainingRecording]) -> BatchLoader:
        """Returns a loader of a method's pretext task on these recordings."""
        return BatchLoader.of(method, self.context.reader, recordings, self.spec.seed, self.data.is_read_in_parts)

    def _training_loader(self, method: Method) -> BatchLoader:
        """Returns the training batches' loader: labelled ones for a supervised method, else the pretext group's."""
        if method.supervised:
            return self.evaluator.labelled_loader(method)
        return self._loader(method, self.data.pretext_recordings(self.spec))

    def _on_pause(self, method: Method, history: History) -> bool:
        """Looks at the network for a figure, or scores it for a search. Returns whether training goes on."""
        self._report(steps=history.steps)
        if history.steps in self.spec.snapshot_steps:
            self._save_snapshot(method, self.evaluator.recordings(*HELD_OUT_GROUPS), history.steps)
        if history.steps in self.spec.validation_steps:
            with suppress(DegenerateRunError):  # a figure must not decide a run's fate
                score = self.result.replace(outcomes=self._early_outcomes(method)).score(self.spec.metric, "validation")
                if math.isfinite(score):
                    history.curves.setdefault(f"training_val_{self.spec.score_name}", {})[history.steps] = score
        return history.steps not in self.spec.rung_steps or not self._is_pruned_now(method, history)

    def _early_outcomes(self, method: Method) -> Outcomes:
        """Returns, on rank zero, the validation scores of the run's metric, from its `rung_people` of each group."""
        spec = self.spec
        target = self.data.target_of(spec.metric)
        if target:
            people = sample_people(target, self.data.outside_test(target, spec.fold), spec.rung_people)
            pooled = pool_people(self.data.cohort, people, partial(self._embed, method))
            check_finite(pooled)
            return {target.metric: {"validation": cross_validate(target, pooled, people)}} if pooled else {}
        evaluator = Evaluator(spec, self.data, self.context.reader, self.workers, self.on_progress, spec.rung_people)
        entries = evaluator.labelled_recordings + evaluator.recordings("validation")
        features = self._embed(method, entries)
        if not self.workers.is_rank_zero:
            return {}
        probe, features, _ = evaluator.fit(features, method.state_dict(), entries)
        return {STAGING: evaluator.score(probe, features, "validation")}

    def _is_pruned_now(self, method: Method, history: History) -> bool:
        """Scores the half-trained network, and returns whether the search prunes it for that.

        Rank zero does the scoring and broadcasts the verdict. If the embedding is degenerate, every rank raises.
        """
        verdict: bool | DegenerateRunError
        try:
            self.result = self.result.replace(outcomes=self._early_outcomes(method))
        except DegenerateRunError as error:
            verdict = error
        else:
            history.rung_scores[history.steps] = Run.of(self.spec, self.result).validation_score()
            self._copy_history(history)
            verdict = self._report(in_training_loop=True)
        verdict = self.workers.broadcast(verdict)
        if isinstance(verdict, DegenerateRunError):
            raise verdict
        return verdict

    def _is_pruned_on_stored_scores(self, rung_scores: dict[int, float]) -> bool:
        """Reports a trained network's intermediate scores as if it were training now. Returns whether it is pruned."""
        for step in sorted(rung_scores):
            so_far = {earlier: score for earlier, score in rung_scores.items() if earlier <= step}
            pruned = self._report(steps=step, rung_scores=so_far)
            if self.workers.broadcast(pruned):
                return True
        return False

    def _train(self, method: Method) -> bool:
        """Trains the network, or takes it from its checkpoint or another study. Returns False if a search prunes it."""
        spec = self.spec
        code = fingerprint_code(spec.network_method, spec.network_params, self.data.signal, as_imported=True)
        self._flops_per_step = spec.accumulate * flops_per_step(spec.network_method, spec.params, self.data.signal)
        hardware = self.workers.hardware._replace(window_mib=self.context.reader.window_mib)
        cache = NetworkCache(self.context.study, spec, self.data, hardware, code)
        if self.workers.is_rank_zero and self.context.reuse:
            cache.load()
        if self.workers.is_rank_zero:
            cache.load_shorter(from_other_studies=self.context.reuse)
        validation = [
            TrainingRecording.of(self.data.cohort, entry, entry.stages() if method.reads_labels else None)
            for entry in (self.evaluator.recordings("validation") if method.patience else [])
        ]
        sharing = Sharing(spec.stable_steps, self.context.study.stable_checkpoint_file(spec), self._watch)
        trainer = Trainer(
            method,
            self._training_loader(method),
            self.workers,
            spec.budget,
            checkpoint=self.context.study.checkpoint_file(spec),
            validation_loader=self._loader(method, validation),
            on_progress=self.on_progress,
            steps_per_pass=spec.steps_per_pass,
            provenance=cache.provenance,
            sharing=sharing if spec.trajectory_key else None,
        )
        if trainer.history.done and self._is_pruned_on_stored_scores(trainer.history.rung_scores):
            return False
        self._copy_history(trainer.history)
        self._report(in_training_loop=not trainer.history.done)
        try:
            pause_steps = frozenset([*spec.rung_steps, *spec.snapshot_steps, *spec.validation_steps])
            completed = trainer.train(pause_steps, partial(self._on_pause, method))
        finally:
            self._copy_history(trainer.history)
        if completed and self.workers.is_rank_zero:
            drawn = trainer.loader.order.data_drawn(trainer.history.steps, spec.accumulate)
            cache.store()
            self.result = self.result.replace(**drawn._asdict(), message=self._remarks(trainer), outcomes={})
            self._report()
        return completed

    def _remarks(self, trainer: Trainer) -> str:
        """Returns what a reader should know about a finished training, such as an early stop, or nothing."""
        method = trainer.method
        remarks = [trainer.compilation] if trainer.compilation else []
        encoder = getattr(method.eval(), "encoder", None)
        if isinstance(encoder, OwnEncoder) and not encoder.learns(self.data.signal):
            remarks.append("no gradient reaches the encoder's weights, so training did not change them")
        rates = list(self.result.curves.get("lr", {}).values())
        if rates and np.median(rates) <= 0:
            remarks.append("the learning rate was 0 for most of training")
        if self.result.steps < self.spec.budget:
            remarks.append(f"stopped early on the pretext task, at step {self.result.steps}")
        return "; ".join(remarks)

    def _save_snapshot(self, method: Method, held_out: list[RecordingEntry], step: int) -> None:
        """Stores a sample of the held-out recordings' embeddings after this training step, if they are finite."""
        features = self._embed(method, held_out)
        if self.workers.is_rank_zero and all(np.isfinite(rows).all() for rows in features.values()):
            self.context.study.snapshot_file(self.spec, step).write(to_npz(embedding_sample(features, held_out)))
