"""The driver's account of a study: what has ended, what is under way, and what comes next."""

from collections import defaultdict

from reports.runs import Run
from study.plans.plan import Plan
from study.record.folder import StudyFolder
from study.record.results import write_results
from study.tracking.mirror import Mirror

#: What probing a run costs, roughly, in training steps. It only steadies the estimate of the time left.
PROBE_STEPS = 10


class Ledger:
    def __init__(self, plan: Plan, study: StudyFolder, mirror: Mirror, code_version: str) -> None:
        self.plan, self.study, self.mirror, self.code_version = plan, study, mirror, code_version
        self.runs = {run.key: run for run in study.runs()}
        for run in self.runs.values():
            if run.retry or not run.ended:
                run.status = "waiting"
            else:
                mirror.send(run)
        self.handed_out: set[str] = set()
        self.wanted = plan.wanted(self.runs)
        for run in self.wanted:  # a study begun with fewer controls gains the others
            if (stored := self.runs.get(run.key)) and stored.controls != run.controls:
                stored.controls = run.controls
                study.save_run(stored)

    def open_runs(self) -> list[Run]:
        return [run for run in self.wanted if not self.runs.get(run.key, run).ended]

    def jobs(self) -> list[list[Run]]:
        """The open runs, grouped by the network that they share."""
        groups = defaultdict(list)
        for run in self.open_runs():
            groups[run.training].append(run)
        return list(groups.values())

    def next_job(self) -> list[Run] | None:
        job = next((job for job in self.jobs() if not any(run.key in self.handed_out for run in job)), None)
        for run in job or []:
            self.handed_out.add(run.key)
            run.code_version, run.retry = self.code_version, False
        return job

    def record(self, run: Run) -> None:
        before = self.runs.get(run.key)
        if before and before.ended:  # a job that was started again repeats the runs that it had ended
            return
        self.runs[run.key] = run
        self.mirror.send(run)
        if run.ended or not before:
            self.study.save_run(run)
        if run.ended:
            if run.status != "finished" and not run.retry and run.steps < run.budget:
                self.study.checkpoint(run).delete()
            self.publish()
            self.wanted = self.plan.wanted(self.runs)

    def give_up(self, job: list[Run], reason: str) -> None:
        for run in job:
            self.record(
                self.runs.get(run.key, run).model_copy(update={"status": "failed", "retry": True, "message": reason})
            )

    def publish(self) -> None:
        """Takes over the ids that MLflow has given, and rewrites `results.csv`."""
        for key, run_id in self.mirror.run_ids().items():
            if (run := self.runs.get(key)) and run.run_id != run_id:
                run.run_id = run_id
                self.study.save_run(run)
        write_results(self.study, list(self.runs.values()))

    def progress(self) -> tuple[float, float, str]:
        """Work done, work in all, and a word on it."""
        runs = [self.runs.get(run.key, run) for run in self.wanted]
        trained: dict[str, int] = defaultdict(int)
        for run in runs:
            trained[run.training] = max(trained[run.training], run.steps)
        left = {run.training: run.budget - trained[run.training] for run in runs if not run.ended}
        ended, unnamed = sum(run.ended for run in runs), self.plan.unnamed()
        done = sum(trained.values()) + PROBE_STEPS * ended
        count = len(runs) + len(unnamed)
        total = done + sum(left.values()) + sum(unnamed) + PROBE_STEPS * (count - ended)
        running = sum(run.status == "running" for run in runs)
        return (
            done,
            total,
            f"{ended} of {count} runs, " + (f"{running} under way" if running else "waiting for workers"),
        )
