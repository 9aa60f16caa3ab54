"""Holds the training loop. It knows no method by name, and nothing of Ray or MLflow."""

import copy
import math
import os
import time
from collections.abc import Callable
from contextlib import closing
from typing import Any

import numpy as np
import torch
from pydantic import BaseModel, ConfigDict, Field

from methods.base import Method
from methods.signal import Batch
from study.common.locations import Location
from study.record.checkpoints import load_checkpoint, match_renamed_keys, save_checkpoint
from study.training.batch_loader import BatchLoader
from study.training.batch_norm_stats import recompute_batch_norm
from study.training.worker_group import WorkerGroup

#: Schedules and early stopping act after each pass. On a tiny set, a pass is too short to show progress.
MIN_STEPS_PER_PASS = 50
VALIDATION_EXAMPLES = 2048


class DegenerateRunError(Exception):
    """Raised when training diverges or collapses, so that nothing can be scored. The same seed would do so again."""


class History(BaseModel):
    """How far training has come. Fields that `RunResult` has too mean the same. Aliases are a checkpoint's keys."""

    model_config = ConfigDict(populate_by_name=True)

    steps: int = 0
    epochs_seen: int = 0
    train_s: float = 0
    wait_s: float = 0
    loss: dict[int, float] = {}
    rung_scores: dict[int, float] = Field(default={}, alias="rungs")
    #: The score of the pretext task on the validation people after each pass, for early stopping.
    pretext_scores: list[float] = Field(default=[], alias="reviews")
    done: bool = False
    reused_from: str = ""


class Trainer:
    """Trains a method for a number of steps, and goes on from its checkpoint if there is one.

    Each step seeds the random generators from the seed, the step and the rank. That is the whole random state, so a
    resumed run, and one that paused to be probed, continue exactly as an undisturbed one.

    Args:
        method: The network and its loss.
        loader: Its training batches.
        workers: The workers that train it together. Each makes a `Trainer` of its own.
        budget: The number of steps.
        checkpoint: The file to resume from and save to, if any.
        validation_loader: Batches of the pretext task from validation people, for a method that stops early.
        on_progress: Is called after each step.
        steps_per_pass: The steps between two updates of the schedule, if that is not a pass over `loader`.
        provenance: A record of how the network is made, which is saved with it. If the checkpoint was begun under
            another, none is saved.
        keep_optimizer: Whether the final checkpoint keeps the optimiser's state, for a longer run to go on from.
    """

    def __init__(
        self,
        method: Method,
        loader: BatchLoader,
        workers: WorkerGroup,
        budget: int,
        checkpoint: Location | None = None,
        validation_loader: BatchLoader | None = None,
        on_progress: Callable[[History], None] = lambda history: None,
        steps_per_pass: int = 0,
        provenance: dict[str, Any] | None = None,
        keep_optimizer: bool = False,
    ) -> None:
        self.method = method
        self.loader = loader
        self.workers = workers
        self.budget = budget
        self.checkpoint = checkpoint
        self.validation_loader = validation_loader
        self.on_progress = on_progress
        self.keep_optimizer = keep_optimizer
        self.steps_per_pass = max(steps_per_pass or loader.order.steps_per_pass, MIN_STEPS_PER_PASS)

        stored = self._read_checkpoint()
        self.history = History(**stored.get("history", {}))
        self.provenance = provenance if not stored or stored.get("label") == provenance else None
        #: The weights with the best pretext score so far, for early stopping.
        self.best_weights: dict[str, Any] | None = stored.get("best")
        if stored:
            method.load_state_dict(match_renamed_keys(stored["method"], method))
        self.model = workers.wrap_ddp(method)
        self.optimizer = method.optimizer()
        self.scheduler = method.scheduler(self.optimizer)
        self.scaler = torch.amp.GradScaler(workers.device.type, enabled=workers.dtype == torch.float16)
        for name, stateful in self._optimisation_state().items():
            if stored.get(name):
                stateful.load_state_dict(stored[name])
        self._saved_at = time.monotonic()

    def _read_checkpoint(self) -> dict[str, Any]:
        """Returns the checkpoint's content on every worker, or an empty dict if there is none.

        Only rank zero reads it. On storage that lags, the others might find an earlier step, or no file.
        """
        content = {}
        if self.workers.is_rank_zero and self.checkpoint and self.checkpoint.exists():
            content = load_checkpoint(self.checkpoint)
        return self.workers.broadcast(content)

    def _optimisation_state(self) -> dict[str, Any]:
        """Returns the optimiser, the scheduler if there is one, and the gradient scaler, by their checkpoint keys."""
        objects = {"optimizer": self.optimizer, "scheduler": self.scheduler, "scaler": self.scaler}
        return {name: stateful for name, stateful in objects.items() if stateful is not None}

    def save(self) -> None:
        """Overwrites the checkpoint, on rank zero. Once training is done, the optimiser's state may be left out."""
        if self.checkpoint and self.workers.is_rank_zero:
            content: dict[str, Any] = {
                "method": self.method.state_dict(),
                "history": self.history.model_dump(by_alias=True),
                "label": self.provenance,
            }
            if self.keep_optimizer or not self.history.done:
                content["best"] = self.best_weights
                content |= {name: stateful.state_dict() for name, stateful in self._optimisation_state().items()}
            save_checkpoint(self.checkpoint, content)
        self._saved_at = time.monotonic()

    def step(self, batch: Batch) -> torch.Tensor:
        """Takes one optimiser step, and returns its loss without waiting for the device."""
        self.workers.seed_step(self.loader.order.seed, self.history.steps)
        self.optimizer.zero_grad()
        loss = self.model(batch)
        self.scaler.scale(loss).backward()
        self.scaler.step(self.optimizer)
        self.scaler.update()
        self.method.after_step()
        self.history.steps += 1
        self.history.epochs_seen += batch.signal.shape[:-2].numel() * self.workers.world_size
        return loss.detach()

    def train(
        self, pause_steps: frozenset[int] = frozenset(), on_pause: Callable[[History], bool] = lambda history: True
    ) -> bool:
        """Trains until the budget is spent or the method stops early, and saves a checkpoint every minute.

        Args:
            pause_steps: The steps after which `on_pause` is called.
            on_pause: May evaluate the network, and returns whether training goes on.

        Returns:
            False if `on_pause` stopped the training, and else True.

        Raises:
            DegenerateRunError: If the loss is not finite.
        """
        history = self.history
        if history.done:
            return True
        log_interval = min(50, math.ceil(self.budget / 50))
        save_interval_s = float(os.environ.get("STUDY_CHECKPOINT_SECONDS", 60))
        losses: list[torch.Tensor] = []
        self.method.train()
        with closing(self.loader.batches(history.steps, self.budget, self.workers)) as batches:
            timed_from = batch_requested_at = time.perf_counter()
            for batch in batches:
                history.wait_s += time.perf_counter() - batch_requested_at
                losses.append(self.step(batch))
                step = history.steps
                ends_pass = step % self.steps_per_pass == 0
                if step % log_interval == 0 or ends_pass or step in pause_steps or step == self.budget:
                    self._log_loss(losses, timed_from)
                    losses = []
                    if step in pause_steps and not self._pause(on_pause):
                        return False
                    if ends_pass and self._end_pass():
                        break
                    if time.monotonic() >= self._saved_at + save_interval_s:
                        self.save()
                    self.method.train()
                    timed_from = time.perf_counter()
                self.on_progress(history)
                batch_requested_at = time.perf_counter()
        self._finish()
        return True

    def _log_loss(self, losses: list[torch.Tensor], timed_from: float) -> None:
        """Records the mean of the latest losses, and the time since `timed_from`. This waits for the device.

        Raises DegenerateRunError if that mean is not finite.
        """
        loss = self.workers.all_reduce_mean(torch.stack(losses).mean())
        self.history.train_s += time.perf_counter() - timed_from
        if not math.isfinite(loss):
            raise DegenerateRunError(f"the loss was {loss}")
        self.history.loss[self.history.steps] = loss

    def _finish(self) -> None:
        """Ends training: restores the best weights if the method stops early, and saves the final checkpoint."""
        if self.best_weights and self.history.steps % self.steps_per_pass:
            self._end_pass()  # the last, partial pass may be the best
        if self.best_weights:
            self.method.load_state_dict(match_renamed_keys(self.best_weights, self.method))
        if self.method.supervised:
            recompute_batch_norm(self.method, self.loader, self.workers, self.budget)
        self.history.done = True
        self.save()

    def _pause(self, on_pause: Callable[[History], bool]) -> bool:
        """Returns `on_pause(history)`, and leaves the network as it was.

        For that call, a supervised network gets fresh batch norm statistics, as it does at the end of training.
        """
        if not self.method.supervised:
            return on_pause(self.history)
        weights = copy.deepcopy(self.method.state_dict())
        recompute_batch_norm(self.method, self.loader, self.workers, self.budget)
        goes_on = on_pause(self.history)
        self.method.load_state_dict(weights)
        return goes_on

    def _end_pass(self) -> bool:
        """Steps the learning-rate scheduler after a pass over the data, and returns whether to stop early.

        Training stops once the pretext task's validation score has not improved for the method's `patience` passes.
        """
        history = self.history
        if self.scheduler:
            recent = [loss for step, loss in history.loss.items() if step > history.steps - self.steps_per_pass]
            self.scheduler.step(sum(recent) / len(recent))
        loader = self.validation_loader
        if not (self.method.patience and loader and loader.order.recordings):
            return False
        self.workers.broadcast_buffers(self.method.eval())
        steps = min(loader.order.steps_per_pass, math.ceil(VALIDATION_EXAMPLES / loader.order.batch_size))
        with torch.no_grad():
            scores = [self.method.pretext_score(batch) for batch in loader.batches(0, steps, self.workers)]
        history.pretext_scores.append(self.workers.all_reduce_mean(torch.stack(scores).mean()))
        passes_since_best = len(history.pretext_scores) - 1 - int(np.argmax(history.pretext_scores))
        if passes_since_best == 0:
            self.best_weights = copy.deepcopy(self.method.state_dict())
        return passes_since_best >= self.method.patience
