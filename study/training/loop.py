"""Holds the training loop. It knows no method by name, and nothing of Ray or MLflow."""

import copy
import math
import os
import time
from collections.abc import Callable
from contextlib import closing
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import torch
from pydantic import BaseModel, ConfigDict, Field

from methods.base import Method
from methods.recipe import Recipe
from methods.signal import Batch
from study.common.locations import Location
from study.plans.budget_watch import BudgetWatch
from study.record.checkpoints import load_checkpoint, match_renamed_keys, save_checkpoint
from study.training.batch_loader import BatchLoader
from study.training.batch_norm_stats import recompute_batch_norm
from study.training.compilation import compile_if_better, make_traceable
from study.training.hidden_state import hidden_state
from study.training.optimization import Optimization
from study.training.usage import UsageMeter
from study.training.worker_group import WorkerGroup

#: Schedules and early stopping act after each pass. On a tiny set, a pass is too short to show progress.
MIN_STEPS_PER_PASS = 50
VALIDATION_EXAMPLES = 2048
#: A curve other than the loss's has at most about so many points.
MAX_CURVE_POINTS = 500
MAX_USAGE_POINTS = 50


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
    curves: dict[str, dict[int, float]] = {}
    times: dict[int, float] = {}
    usage: dict[str, dict[int, float]] = {}
    rung_scores: dict[int, float] = Field(default={}, alias="rungs")
    #: The score of the pretext task on the validation people after each pass, for early stopping.
    pretext_scores: list[float] = Field(default=[], alias="reviews")
    done: bool = False
    reused_from: str = ""
    #: These two are known only of a network that `--from` has brought from other hardware.
    device: str | None = None
    precision: str | None = None
    #: Whether a run with another budget would be just where this one is, and its checkpoint holds all of that.
    can_be_shared: bool = True


class Sharing(NamedTuple):
    """How a run leaves the end of its stable part, with the optimiser's state, for longer runs."""

    step: int
    #: The run's own checkpoint, if that step is its last.
    file: Location
    watch: BudgetWatch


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
        sharing: Says how to leave a checkpoint for longer runs to go on from, if any may.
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
        sharing: Sharing | None = None,
    ) -> None:
        self.method = method
        self.loader = loader
        self.workers = workers
        self.budget = budget
        self.checkpoint = checkpoint
        self.validation_loader = validation_loader
        self.on_progress = on_progress
        self.sharing = sharing
        self.accumulate = Recipe.of(method.params).accumulate
        own_pass = loader.order.steps_per_pass // self.accumulate
        self.steps_per_pass = max(steps_per_pass or own_pass, MIN_STEPS_PER_PASS)

        stored = self._read_checkpoint()
        self.history = History(**stored.get("history", {}))
        self.provenance = provenance if not stored or stored.get("label") == provenance else None
        #: The weights with the best pretext score so far, for early stopping.
        self.best_weights: dict[str, Any] | None = stored.get("best")
        if stored:
            method.load_state_dict(match_renamed_keys(stored["method"], method))
        method.training_state.step = self.history.steps
        self.optimization = Optimization(make_traceable(method) if workers.compile else method, workers, budget)
        #: Under `--compile`, whether the step is compiled and why, once the first has been taken.
        self.compilation = ""
        self._hidden_state = hidden_state(method) if sharing else {}
        for name, stateful in self.optimization.stateful().items():
            if stored.get(name):
                stateful.load_state_dict(stored[name])
        self._saved_at = time.monotonic()
        self._usage = UsageMeter(workers.device)
        self._usage_step = self.history.steps

    def _read_checkpoint(self) -> dict[str, Any]:
        """Returns the checkpoint's content on every worker, or an empty dict if there is none.

        Only rank zero reads it. On storage that lags, the others might find an earlier step, or no file.
        """
        content = {}
        if self.workers.is_rank_zero and self.checkpoint and self.checkpoint.exists():
            content = load_checkpoint(self.checkpoint)
        return self.workers.broadcast(content)

    def save(self, file: Location | None = None) -> None:
        """Overwrites the checkpoint or another file, on rank zero. A finished training may leave out the optimiser."""
        file = file or self.checkpoint
        sharing = self.sharing
        if file and self.workers.is_rank_zero:
            if sharing and (sharing.watch.was_read or hidden_state(self.method) != self._hidden_state):
                self.history.can_be_shared = False
            content: dict[str, Any] = {
                "method": self.method.state_dict(),
                "history": self.history.model_dump(by_alias=True),
                "label": self.provenance,
            }
            if not self.history.done or (sharing and sharing.file == file):
                content["best"] = self.best_weights
                content |= {name: stateful.state_dict() for name, stateful in self.optimization.stateful().items()}
            save_checkpoint(file, content)
        self._saved_at = time.monotonic()

    def step(self, *batches: Batch, takes_norm: bool = False) -> torch.Tensor:
        """Takes one optimiser step on these batches, and returns its loss without waiting for the device."""
        history = self.history
        if self.workers.compile and not self.compilation:
            self.optimization.model, self.compilation = compile_if_better(
                self.method, batches, self.workers, self.budget
            )
        self.workers.seed_step(self.loader.order.seed, history.steps)
        loss = self.optimization.step(batches, history.steps, takes_norm)
        history.steps += 1
        history.epochs_seen += sum(batch.signal.shape[:-2].numel() for batch in batches) * self.workers.world_size
        self.method.training_state.step = history.steps
        self.method.after_step()
        return loss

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
        curve_interval = log_interval * math.ceil(self.budget / log_interval / MAX_CURVE_POINTS)
        save_interval_s = float(os.environ.get("STUDY_CHECKPOINT_SECONDS", 60))
        shared_step = self.sharing.step if self.sharing and self.sharing.step < self.budget else None
        losses: list[torch.Tensor] = []
        logged: dict[str, list[torch.Tensor | float]] = {}
        state = self.method.training_state
        self.method.train()
        first, stop = (steps * self.accumulate for steps in (history.steps, self.budget))
        with closing(self.loader.batches(first, stop, self.workers)) as batches:
            timed_from = batch_requested_at = time.perf_counter()
            while of_step := list(islice(batches, self.accumulate)):
                history.wait_s += time.perf_counter() - batch_requested_at
                step = history.steps + 1
                ends_point = step % curve_interval == 0 or step in (1, self.budget, shared_step)
                state.logged = logged
                losses.append(self.step(*of_step, takes_norm=ends_point))
                state.logged = None
                if ends_point:
                    self._log_curves(logged)
                    logged = {}
                ends_pass = step % self.steps_per_pass == 0
                if step % log_interval == 0 or ends_pass or step in pause_steps or step in (self.budget, shared_step):
                    self._log_loss(losses, timed_from)
                    losses = []
                    if step in pause_steps and not self._pause(on_pause):
                        return False
                    if ends_pass and self._end_pass():
                        break
                    if self.sharing and step == shared_step:
                        self.save(self.sharing.file)
                    if time.monotonic() >= self._saved_at + save_interval_s:
                        self.save()
                    self.method.train()
                    timed_from = time.perf_counter()
                self.on_progress(history)
                batch_requested_at = time.perf_counter()
        self._finish()
        return True

    def _log_curves(self, logged: dict[str, list[torch.Tensor | float]]) -> None:
        """Records the latest step's learning rate and gradient norm, and the mean of each value that the method logged.

        This waits for the device. Workers need not have logged the same names.
        """
        means = {"lr": self.optimization.lr, "grad_norm": float(self.optimization.grad_norm)}  # type: ignore[arg-type]
        for name, values in logged.items():
            means[name] = float(sum(value.float() if torch.is_tensor(value) else value for value in values)) / len(
                values
            )
        by_worker = self.workers.gather(means)
        for name in dict.fromkeys(name for own in by_worker for name in own):
            mean = float(np.mean([own[name] for own in by_worker if name in own]))
            if math.isfinite(mean):
                self.history.curves.setdefault(name, {})[self.history.steps] = mean
        self.history.times[self.history.steps] = round(time.time(), 3)
        if self.history.steps >= self._usage_step + self.budget / MAX_USAGE_POINTS:
            self._usage_step = self.history.steps
            for rank, usage in enumerate(self.workers.gather(self._usage.read())):
                for name, value in usage.items():
                    self.history.usage.setdefault(f"worker_{rank}/{name}", {})[self.history.steps] = round(value, 1)

    def _log_loss(self, losses: list[torch.Tensor], timed_from: float) -> None:
        """Records the mean of the latest losses, and the time since `timed_from`. This waits for the device.

        Raises DegenerateRunError if that mean is not finite.
        """
        loss = self.workers.all_reduce_mean(torch.stack(losses).mean())
        self.history.train_s += time.perf_counter() - timed_from
        if not math.isfinite(loss):
            raise DegenerateRunError(f"the loss was {loss}")
        self.history.loss[self.history.steps] = loss
        self.history.times[self.history.steps] = round(time.time(), 3)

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
        """Steps a scheduler that follows the loss after a pass over the data, and returns whether to stop early.

        Training stops once the pretext task's validation score has not improved for the method's `patience` passes.
        """
        history = self.history
        if self.optimization.scheduler:
            recent = [loss for step, loss in history.loss.items() if step > history.steps - self.steps_per_pass]
            self.optimization.end_pass(sum(recent) / len(recent))
        loader = self.validation_loader
        if not (self.method.patience and loader and loader.order.recordings):
            return False
        self.workers.broadcast_buffers(self.method.eval())
        steps = min(loader.order.steps_per_pass, math.ceil(VALIDATION_EXAMPLES / loader.order.batch_size))
        with torch.no_grad():
            scores = [self.method.pretext_score(batch) for batch in loader.batches(0, steps, self.workers)]
        history.pretext_scores.append(self.workers.all_reduce_mean(torch.stack(scores).mean()))
        history.curves.setdefault("val_pretext_score", {})[history.steps] = history.pretext_scores[-1]
        passes_since_best = len(history.pretext_scores) - 1 - int(np.argmax(history.pretext_scores))
        if passes_since_best == 0:
            self.best_weights = copy.deepcopy(self.method.state_dict())
        return passes_since_best >= self.method.patience
