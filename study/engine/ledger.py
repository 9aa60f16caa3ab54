"""The driver's account of a study: what has ended, what is under way, and what comes next.

What it does when a run ends takes no longer in a large study than in a small one.
"""

import time
from collections import Counter, OrderedDict
from collections.abc import Iterable

from reports.runs import Run
from study.plans.plan import Plan
from study.record.folder import StudyFolder
from study.record.results import write_results
from study.tracking.mirror import Mirror

#: What probing a run costs, roughly, in training steps. It only steadies the estimate of the time left.
PROBE_STEPS = 40
#: How often in a row a job may lose its workers without having advanced.
RESTARTS = 3
#: Rewriting `results.csv` takes at most this share of the driver's time.
WRITING_SHARE = 0.02


def needs_team(job: list[Run]) -> bool:
    """Controls, and whatever does not train, are not worth starting Ray Train for."""
    return any(run.budget and run.role != "control" for run in job)


def stored_runs(study: StudyFolder) -> dict[str, Run]:
    """Returns the study's runs by key. Those that were cut off, or that an error ended, are waiting again."""
    runs = {run.key: run for run in study.runs()}
    for run in runs.values():
        if run.retry or not run.ended:
            run.status = "waiting"
    return runs


class Ledger:
    def __init__(self, plan: Plan, study: StudyFolder, mirror: Mirror, code_version: str) -> None:
        self.plan, self.study, self.mirror, self.code_version = plan, study, mirror, code_version
        self.runs = stored_runs(study)
        for run in self.runs.values():
            if run.ended:
                mirror.send(run)
        self.wanted: dict[str, Run] = {}
        #: By the network that they share: the runs that wait, apart for those that want a team; and those handed out.
        self._waiting: dict[bool, OrderedDict[str, list[Run]]] = {True: OrderedDict(), False: OrderedDict()}
        self._out: dict[str, list[Run]] = {}
        self._furthest: Counter[str] = Counter()
        self._stalls: Counter[str] = Counter()
        self._ended, self._done, self._left, self._write_at = 0, 0, 0, 0.0
        self._admit(plan.wanted(self.runs))

    def _admit(self, runs: Iterable[Run]) -> None:
        fresh: dict[str, list[Run]] = {}
        for run in runs:
            if run.key in self.wanted:
                continue
            self.wanted[run.key], stored = run, self.runs.get(run.key, run)
            if stored.controls != run.controls:  # a study begun with fewer controls gains the others
                stored.controls = run.controls
                self.study.save_run(stored)
            if run.trial is not None and run.key not in self.runs:  # so that a killed search does not draw another
                self.runs[run.key] = run
                self.study.save_run(run)
            if stored.ended:
                self._ended += 1
            else:
                fresh.setdefault(run.training, []).append(run)
        for job in fresh.values():
            self._queue(job)

    def _queue(self, job: list[Run]) -> None:
        waiting = self._waiting[needs_team(job)].setdefault(job[0].training, [])
        self._left += job[0].budget * (not waiting)
        waiting += job

    def open_runs(self, job: list[Run]) -> list[Run]:
        return [run for run in job if not self.runs.get(run.key, run).ended]

    def next_job(self, for_team: bool) -> list[Run] | None:
        """Never one whose network is being trained by another: they would share a checkpoint.

        A search's trials come first, as all else can run while the last of them do. Optuna is asked only now.
        """
        waiting = self._waiting[for_team]
        training = next((name for name in waiting if name not in self._out), None)
        if training is None or waiting[training][0].trial is None:
            asked = self.plan.ask(trains=for_team)
            self._admit(asked)
            if asked and asked[0].training in waiting:
                training = asked[0].training
        if training is None:
            return None
        job = self._out[training] = waiting.pop(training)
        self._left -= job[0].budget
        for run in job:
            run.code_version, run.retry = self.code_version, False
        return job

    def record(self, run: Run) -> bool:
        """Stores what a worker says of a run. Returns whether that prunes the run, so that its worker must stop."""
        before = self.runs.get(run.key)
        if before and before.ended:
            return False
        pruned = self.plan.tell(run)
        if pruned:
            run = run.model_copy(update={"status": "pruned", "message": f"behind on validation at step {run.steps}"})
            self.plan.tell(run)
        run.run_id = before.run_id if before else ""
        self.runs[run.key] = run
        self.mirror.send(run)
        if run.ended or not before or before.status == "waiting" or run.rungs != before.rungs:
            self.study.save_run(run)
        if pruned:
            self.study.checkpoint(run).delete()
        if run.ended:
            self._ended += 1
            self._admit(self.plan.follow_up(self.runs))
            if time.monotonic() >= self._write_at:
                self.publish()
        return pruned

    def restarts(self, run: Run) -> int:
        """Returns how often in a row its job has been started again without having advanced."""
        return self._stalls[run.training]

    def release(self, job: list[Run], fault: str | None = None, counts: bool = True) -> None:
        """Takes back a job that has ended, or that lost its workers through `fault` and may be handed out again.

        Without `counts`, that is not held against the job.
        """
        training, left = job[0].training, self.open_runs(job)
        del self._out[training]
        steps = max(self.runs.get(run.key, run).steps for run in job)
        if not left:
            self._done += steps
        if not left or fault is None:
            return
        advanced = len(left) < len(job) or steps > self._furthest[training]
        self._furthest[training] = max(steps, self._furthest[training])
        self._stalls[training] = 0 if advanced else self._stalls[training] + counts
        if self._stalls[training] <= RESTARTS:
            self._queue(left)
            self._waiting[needs_team(left)].move_to_end(training, last=False)
            return
        message = f"its workers failed {RESTARTS + 1} times without advancing: {fault}"
        for run in (self.runs.get(run.key, run) for run in left):
            self.record(run.model_copy(update={"status": "failed", "retry": True, "message": message}))

    def forget_unwanted(self) -> None:
        """Deletes the records of runs that were cut off and are no longer wanted, as when a search has a new winner."""
        for run in [run for run in self.runs.values() if not run.ended and run.key not in self.wanted]:
            self.study.run_file(run).delete()
            del self.runs[run.key]

    def publish(self) -> None:
        """Takes over the ids that MLflow has given, and rewrites `results.csv`."""
        for key, run_id in self.mirror.run_ids().items():
            if (run := self.runs.get(key)) and run.run_id != run_id:
                run.run_id = run_id
                self.study.save_run(run)
        began = time.monotonic()
        write_results(self.study, list(self.runs.values()))
        self._write_at = began + (time.monotonic() - began) / WRITING_SHARE

    def progress(self, running: int) -> tuple[float, float, str]:
        """Work done since the start, that and all that is left, and a word on it."""
        steps = [(self.runs.get(job[0].key, job[0]).steps, job[0].budget) for job in self._out.values()]
        unnamed = self.plan.unnamed()
        count = len(self.wanted) + len(unnamed)
        done = self._done + sum(made for made, _ in steps) + PROBE_STEPS * self._ended
        left = self._left + sum(budget - made for made, budget in steps) + sum(unnamed)
        word = f"{running} under way" if running else "waiting for workers"
        return done, done + left + PROBE_STEPS * (count - self._ended), f"{self._ended} of {count} runs, {word}"
