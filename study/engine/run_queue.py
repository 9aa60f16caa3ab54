"""Keeps the driver's account of a study's runs: which have ended, which are in flight, and which come next.

A *job* is the runs that share one network. `record()` is O(1) in the size of the study.
"""

import time
from collections import Counter, OrderedDict
from collections.abc import Iterable

from reports.runs import Run, RunSpec
from study.plans import migrations
from study.plans.plan import Plan
from study.record.folder import StudyFolder
from study.record.results import write_results
from study.tracking.mirror import MlflowMirror

#: What probing a run costs, roughly, in training steps. It only steadies the estimate of the time left.
PROBE_STEPS = 40
#: How often in a row a job may lose its workers without having advanced.
MAX_RESTARTS = 3
#: Rewriting `results.csv` takes at most this share of the driver's time.
WRITING_SHARE = 0.02


def is_training_job(specs: list[RunSpec]) -> bool:
    """Returns whether a job trains a method under study. Only such jobs are worth several workers; controls are not."""
    return any(spec.budget and spec.role != "control" for spec in specs)


def load_runs_for_resume(study: StudyFolder) -> dict[str, Run]:
    """Returns the study's runs by key. Those that were cut off, or that an error ended, are waiting again."""
    return {run.key: run.replace(status="waiting") if run.retry or not run.ended else run for run in study.read_runs()}


def _shortest_first(jobs: list[list[RunSpec]]) -> list[list[RunSpec]]:
    """Returns the jobs in their order, but with those that can go on from each other together, by rising length."""
    by_trajectory: dict[str, list[list[RunSpec]]] = {}
    for job in jobs:
        by_trajectory.setdefault(job[0].trajectory_key or job[0].network_key, []).append(job)
    return [job for group in by_trajectory.values() for job in sorted(group, key=lambda job: job[0].budget)]


class RunQueue:
    """Hands out a plan's jobs, and stores what becomes of their runs in the study's folder and in MLflow."""

    def __init__(self, plan: Plan, study: StudyFolder, mirror: MlflowMirror, code_version: str) -> None:
        self.plan = plan
        self.study = study
        self.mirror = mirror
        self.code_version = code_version
        #: By key, the latest state of each run that has been stored.
        self.runs = load_runs_for_resume(study)
        for run in self.runs.values():
            if run.ended:
                mirror.log_run(run)
        #: By key, each run that the plan has asked for.
        self.planned: dict[str, RunSpec] = {}
        #: The waiting jobs by network key: the training jobs under True, and the others under False.
        self._waiting: dict[bool, OrderedDict[str, list[RunSpec]]] = {True: OrderedDict(), False: OrderedDict()}
        self._in_flight: dict[str, list[RunSpec]] = {}
        #: By network key, the furthest step that a job has reached, and how often it has restarted since then.
        self._furthest_step: Counter[str] = Counter()
        self._restarts: Counter[str] = Counter()
        self._ended_count = 0
        #: The steps of the jobs that have ended.
        self.steps_done = 0
        self._steps_reused = 0
        self._steps_waiting = 0
        self._next_write_at = 0.0
        self._has_unwritten_results = False
        self._add(plan.known_runs(self.runs))

    @property
    def has_progressed(self) -> bool:
        """Whether any run has ever taken a step or ended."""
        return any(run.steps or run.ended for run in self.runs.values())

    @property
    def has_training_to_start(self) -> bool:
        """Whether a job that trains a method is waiting, or a search has more to come."""
        return bool(self._waiting[True] or self.plan.future_budgets())

    def _store(self, run: Run) -> None:
        """Keeps a run as its latest state, and writes it to the study's folder."""
        self.runs[run.key] = run
        self.study.save_run(run)

    def _latest(self, spec: RunSpec) -> Run:
        """Returns a run with its latest result, or as waiting if it has none."""
        return self.runs.get(spec.key) or Run.of(spec)

    def _add(self, specs: Iterable[RunSpec]) -> None:
        """Takes runs from the plan, and queues those that are new and have not ended, as one job for each network."""
        jobs: dict[str, list[RunSpec]] = {}
        for spec in specs:
            if spec.key in self.planned:
                continue
            self.planned[spec.key] = spec
            stored = self.runs.get(spec.key)
            if stored:
                upgraded = migrations.with_present_controls(stored, spec)
                if upgraded:
                    self._store(upgraded)
            elif spec.trial is not None:  # stored at once, so that a killed search does not draw another in its place
                self._store(Run.of(spec))
            if stored and stored.ended:
                self._ended_count += 1
            else:
                jobs.setdefault(spec.network_key, []).append(spec)
        for job in _shortest_first(list(jobs.values())):
            self._enqueue(job)

    def _enqueue(self, job: list[RunSpec]) -> None:
        """Puts a job at the end of its queue, or merges it with a waiting job for the same network."""
        queue = self._waiting[is_training_job(job)]
        network_key = job[0].network_key
        if network_key not in queue:
            self._steps_waiting += job[0].budget
        queue.setdefault(network_key, []).extend(job)

    def next_job(self, training: bool) -> list[RunSpec] | None:
        """Hands out the next job that trains a method, or the next of the others. Returns None if there is none now.

        It never hands out a job whose network is in flight, as the two would share a checkpoint, nor one that can go on
        from a network in flight. A search's trials come first, since all else can run while the last of them do.
        Optuna is asked for a new trial only here.
        """
        queue = self._waiting[training]
        busy = {job[0].trajectory_key for job in self._in_flight.values()} - {""}
        ready = (key for key, job in queue.items() if key not in self._in_flight and job[0].trajectory_key not in busy)
        network_key = next(ready, None)
        if network_key is None or queue[network_key][0].trial is None:
            suggested = self.plan.ask(trains=training)
            self._add(suggested)
            if suggested and suggested[0].network_key in queue:
                network_key = suggested[0].network_key
        if network_key is None:
            return None
        job = self._in_flight[network_key] = queue.pop(network_key)
        self._steps_waiting -= job[0].budget
        return job

    def record(self, run: Run) -> bool:
        """Stores what a worker reports of a run. Returns whether that prunes the run, so that its worker must stop."""
        before = self.runs.get(run.key)
        if before and before.ended:
            return False
        run = run.replace(run_id=before.run_id if before else "", code_version=self.code_version)
        pruned = self.plan.tell(run)
        if pruned:
            run = run.replace(status="pruned", message=f"behind on validation at step {run.steps}")
            self.plan.tell(run)
        self.runs[run.key] = run
        self.mirror.log_run(run)
        if run.ended or not before or before.status == "waiting" or run.rung_scores != before.rung_scores:
            self.study.save_run(run)
        if pruned:
            self.study.checkpoint_file(run).delete()
        if run.ended:
            self._ended_count += 1
            self._add(self.plan.newly_known_runs(self.runs))
            self._has_unwritten_results = True
            self.write_results_if_due()
        return pruned

    def restart_count(self, spec: RunSpec) -> int:
        """Returns how often in a row a run's job has been started again without having advanced."""
        return self._restarts[spec.network_key]

    def release(self, job: list[RunSpec], error: str | None = None, count_restart: bool = True) -> None:
        """Takes back a job that was in flight. If an error ended it, its unfinished runs go to the front of the queue.

        After four such errors in a row without progress, those runs are recorded as failed instead.

        Args:
            job: The job's runs.
            error: Why its workers were lost, if they were.
            count_restart: Whether the error counts towards that limit.
        """
        network_key = job[0].network_key
        del self._in_flight[network_key]
        unfinished = [spec for spec in job if not self._latest(spec).ended]
        steps = max(self._latest(spec).steps for spec in job)
        if not unfinished:
            self.steps_done += steps
            if any(self._latest(spec).reused_from for spec in job):
                self._steps_reused += steps
        if not unfinished or error is None:
            return
        if len(unfinished) < len(job) or steps > self._furthest_step[network_key]:
            self._restarts[network_key] = 0
        elif count_restart:
            self._restarts[network_key] += 1
        self._furthest_step[network_key] = max(steps, self._furthest_step[network_key])
        if self._restarts[network_key] <= MAX_RESTARTS:
            self._enqueue(unfinished)
            self._waiting[is_training_job(unfinished)].move_to_end(network_key, last=False)
            return
        message = f"its workers failed {MAX_RESTARTS + 1} times without advancing: {error}"
        for spec in unfinished:
            self.record(self._latest(spec).replace(status="failed", retry=True, message=message))

    def delete_unplanned_runs(self) -> None:
        """Deletes the records of unfinished runs that are no longer planned, as when a search has a new winner."""
        for run in [run for run in self.runs.values() if not run.ended and run.key not in self.planned]:
            self.study.run_file(run).delete()
            del self.runs[run.key]

    def write_results_if_due(self) -> None:
        """Rewrites `results.csv` if a run has ended since the last time, and that was long enough ago."""
        if self._has_unwritten_results and time.monotonic() >= self._next_write_at:
            self.write_results()

    def write_results(self) -> None:
        """Stores with each run the id that MLflow has given it, and rewrites `results.csv`."""
        for key, run_id in self.mirror.pop_run_ids().items():
            run = self.runs.get(key)
            if run and run.run_id != run_id:
                self._store(run.replace(run_id=run_id))
        started_at = time.monotonic()
        write_results(self.study, list(self.runs.values()))
        self._has_unwritten_results = False
        self._next_write_at = started_at + (time.monotonic() - started_at) / WRITING_SHARE

    def progress(self, running: int) -> tuple[float, float, str]:
        """Returns the work done and the total, in training steps, and a caption. `running` jobs have workers now."""
        in_flight = [self._latest(job[0]) for job in self._in_flight.values()]
        future_budgets = self.plan.future_budgets()
        run_count = len(self.planned) + len(future_budgets)
        # A reused network takes no time to train, so its steps would make the pace seem faster than it is.
        trained = self.steps_done - self._steps_reused + sum(run.steps for run in in_flight if not run.reused_from)
        done = trained + PROBE_STEPS * self._ended_count
        left = self._steps_waiting + sum(run.budget - run.steps for run in in_flight) + sum(future_budgets)
        left += PROBE_STEPS * (run_count - self._ended_count)
        activity = f"{running} under way" if running else "waiting for workers"
        return done, done + left, f"{self._ended_count} of {run_count} runs, {activity}"
