"""The training loop. It knows no method by name, and nothing of Ray or MLflow."""

import copy
import math
import os
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import torch

from methods.base import Method
from methods.signal import Batch
from study.common.locations import Location
from study.record.checkpoints import load_checkpoint, save_checkpoint, under_current_names
from study.training.feed import Feed
from study.training.norms import settle
from study.training.team import Team

#: Schedules and early stopping count passes. On a tiny set a pass is too short to show progress.
MIN_REVIEW_STEPS = 50
HOLDOUT_EXAMPLES = 2048


class Degenerate(Exception):
    """Training gave something that cannot be scored. The same seed would give it again."""


@dataclass
class History:
    """How far training has come. The fields that `Run` has too mean the same."""

    steps: int = 0
    epochs_seen: int = 0
    train_s: float = 0
    wait_s: float = 0
    loss: dict[int, float] = field(default_factory=dict)
    rungs: dict[int, float] = field(default_factory=dict)
    reviews: list[float] = field(default_factory=list)
    done: bool = False
    reused_from: str = ""


@dataclass
class Training:
    """Trains `method` for `budget` steps, going on from `checkpoint` if that exists.

    Each step seeds the random generators from the seed, the step and the rank. That is the whole random
    state, so a resumed run, and one that paused to be probed, continue exactly as an undisturbed one.
    """

    method: Method
    feed: Feed
    team: Team
    budget: int
    checkpoint: Location | None = None
    #: Held-out people's examples of the pretext task, for a method that stops early.
    holdout: Feed | None = None
    on_progress: Callable[[History], None] = lambda history: None
    history: History = field(default_factory=History)
    #: The steps of a pass; 0 for one over the feed.
    pass_steps: int = 0
    #: Kept in the checkpoint, unless that was begun under another.
    label: dict[str, Any] | None = None

    def __post_init__(self) -> None:
        # Only the leader reads. On storage that lags, the others might find an earlier step, or none.
        found = self.checkpoint if self.team.leads and self.checkpoint and self.checkpoint.exists() else None
        stored = self.team.announce(load_checkpoint(found) if found else {})
        if stored:
            self.method.load_state_dict(under_current_names(stored["method"], self.method))
            self.history = History(**stored["history"])
            self.label = self.label if stored.get("label") == self.label else None
        self.best: dict[str, Any] | None = stored.get("best")
        self.model = self.team.adopt(self.method)
        self.optimizer = self.method.optimizer()
        self.scheduler = self.method.scheduler(self.optimizer)
        self.scaler = torch.amp.GradScaler(self.team.device.type, enabled=self.team.dtype == torch.float16)
        for name, part in self._parts().items():
            if stored.get(name):
                part.load_state_dict(stored[name])
        self.review_steps = max(self.pass_steps or self.feed.steps_per_pass, MIN_REVIEW_STEPS)
        self.saved_at = time.monotonic()

    def _parts(self) -> dict[str, Any]:
        parts = {"optimizer": self.optimizer, "scheduler": self.scheduler, "scaler": self.scaler}
        return {name: part for name, part in parts.items() if part is not None}

    def save(self) -> None:
        """Overwrites the one checkpoint. Once training is done, it keeps the weights alone."""
        if self.checkpoint and self.team.leads:
            content: dict[str, Any] = {"method": self.method.state_dict(), "history": asdict(self.history)}
            content["label"] = self.label
            if not self.history.done:
                content |= {"best": self.best} | {name: part.state_dict() for name, part in self._parts().items()}
            save_checkpoint(self.checkpoint, content)
        self.saved_at = time.monotonic()

    def step(self, batch: Batch) -> torch.Tensor:
        self.team.seed_step(self.feed.seed, self.history.steps)
        self.optimizer.zero_grad()
        loss = self.model(batch)
        self.scaler.scale(loss).backward()
        self.scaler.step(self.optimizer)
        self.scaler.update()
        self.method.after_step()
        self.history.steps += 1
        self.history.epochs_seen += batch.signal.shape[:-2].numel() * self.team.size
        return loss.detach()

    def run(self, pauses: frozenset[int] = frozenset(), go_on: Callable[[History], bool] = lambda _: True) -> bool:
        """Asks `go_on` after each step in `pauses`, and returns False if it said no."""
        history, losses = self.history, []
        if history.done:
            return True
        log_steps = min(50, math.ceil(self.budget / 50))
        interval_s = float(os.environ.get("STUDY_CHECKPOINT_SECONDS", 60))
        self.method.train()
        with closing(self.feed.batches(history.steps, self.budget, self.team)) as batches:
            began = asked = time.perf_counter()
            for batch in batches:
                history.wait_s += time.perf_counter() - asked
                losses.append(self.step(batch))
                step, review = history.steps, history.steps % self.review_steps == 0
                # Only here does the host wait for the device.
                if step % log_steps == 0 or review or step in pauses or step == self.budget:
                    history.loss[step], losses = self.team.mean(torch.stack(losses).mean()), []
                    history.train_s += time.perf_counter() - began
                    if not math.isfinite(history.loss[step]):
                        raise Degenerate(f"the loss was {history.loss.pop(step)} by step {step}")
                    if step in pauses and not self._ask(go_on):
                        return False
                    if review and self._review():
                        break
                    if time.monotonic() >= self.saved_at + interval_s:
                        self.save()
                    self.method.train()
                    began = time.perf_counter()
                self.on_progress(history)
                asked = time.perf_counter()
        if self.best and history.steps % self.review_steps:
            self._review()
        if self.best:
            self.method.load_state_dict(under_current_names(self.best, self.method))
        if self.method.supervised:
            settle(self.method, self.feed, self.team, self.budget)
        history.done = True
        self.save()
        return True

    def _ask(self, go_on: Callable[[History], bool]) -> bool:
        """A network that is judged by its own head is settled first, as it is at the end, and then put back."""
        if not self.method.supervised:
            return go_on(self.history)
        before = copy.deepcopy(self.method.state_dict())
        settle(self.method, self.feed, self.team, self.budget)
        verdict = go_on(self.history)
        self.method.load_state_dict(before)
        return verdict

    def _review(self) -> bool:
        """Feeds the schedule, and says whether to stop early."""
        history = self.history
        if self.scheduler:
            recent = [loss for step, loss in history.loss.items() if step > history.steps - self.review_steps]
            self.scheduler.step(sum(recent) / len(recent))
        if not (self.method.patience and self.holdout and self.holdout.tracks):
            return False
        self.team.share_buffers(self.method.eval())
        steps = min(self.holdout.steps_per_pass, math.ceil(HOLDOUT_EXAMPLES / self.holdout.batch_size))
        with torch.no_grad():
            scores = [self.method.pretext_score(batch) for batch in self.holdout.batches(0, steps, self.team)]
        history.reviews.append(self.team.mean(torch.stack(scores).mean()))
        since_best = len(history.reviews) - 1 - int(np.argmax(history.reviews))
        if since_best == 0:
            self.best = copy.deepcopy(self.method.state_dict())
        return since_best >= self.method.patience
