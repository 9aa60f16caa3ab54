"""Studies for tests: run in this process without Ray, or read back after a real one."""

import contextlib
import subprocess
import sys
from pathlib import Path

import torch

from study.common.locations import Location
from study.engine.job import Job
from study.engine.metadata import make_metadata
from study.engine.run_queue import RunQueue
from study.plans.config_loading import make_config
from study.plans.opening import open_data
from study.plans.planning import make_plan
from study.record.folder import StudyFolder
from study.scoring.code_changes import with_code_fingerprints
from study.scoring.pretrained import load_initial_weights
from study.scoring.signal_samples import save_augmented_epochs
from study.tracking.mirror import MlflowMirror
from study.tracking.server import TrackingStore
from study.training.reader import ShardReader
from study.training.worker_group import WorkerGroup

ROOT = Path(__file__).parents[2]
CPU = WorkerGroup(torch.device("cpu"))
SMALL = {"batch_size": 4, "width": 0.25, "steps": 2}


def planned(data, methods="contrawr", config=None, **options):
    settings = make_config(config, {"methods": methods, "data": data, **options})
    plan = make_plan(settings, open_data(settings, Location.of(data)))
    load_initial_weights(plan, Location.of(data))
    return plan


def run_here(folder, data, methods="contrawr", config=None, reuse=False, with_code=False, **options):
    """The product's own plan and jobs, one after another. `with_code` also records what the code computes."""
    plan, study = planned(data, methods, config, **options), StudyFolder(Location.of(folder))
    metadata = make_metadata(plan, "test")
    if with_code:
        metadata = with_code_fingerprints(plan, study, metadata)
    study.save(plan.config, metadata, plan.data.splits)
    save_augmented_epochs(plan, study)
    queue = RunQueue(plan, study, MlflowMirror(None, metadata, plan.config), "")
    while specs := queue.next_job(True) or queue.next_job(False):
        job_of(specs, plan, study, queue.record, reuse).execute()
        queue.release(specs)
    plan.store_trials()
    study.save(plan.config, metadata.replace(expected_runs=len(queue.runs)), plan.data.splits)
    return study


def job_of(specs, plan, study, on_run, reuse=False):
    """A job on this process's CPU, which passes each state of its runs to `on_run`."""
    return Job(specs, plan.data, study, ShardReader(), CPU, lambda update: on_run(update.run), reuse)


def interrupt(job, after_steps, monkeypatch):
    """Runs a job until it has checkpointed so many steps, as if its worker were then killed."""

    def report(update):
        if update.run.steps >= after_steps and update.in_training_loop:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, contextlib.suppress(KeyboardInterrupt):
        patch.setenv("STUDY_CHECKPOINT_SECONDS", "0")
        patch.setattr("study.engine.job.REPORT_INTERVAL_S", 0)
        Job(job.specs, job.data, job.study, job.reader, job.workers, report, job.reuse).execute()


def stored(folder):
    return StudyFolder.open(Location.of(folder))


def outcome(folder):
    """All that a seed should determine."""
    return {run.key: (run.status, run.loss, run.validation, run.test) for run in stored(folder).read_runs()}


def tracked(workspace, name):
    """MLflow's client, the study's parent run, and its children."""
    client = TrackingStore.of(Location.of(workspace)).client()
    runs = client.search_runs([client.get_experiment_by_name(name).experiment_id])
    [parent] = [run for run in runs if "mlflow.parentRunId" not in run.data.tags]
    return client, parent, [run for run in runs if run is not parent]


def command(name, *words):
    return [sys.executable, "-m", f"study.{name}", *map(str, words)]


def call(name, *words, **options):
    return subprocess.run(command(name, *words), capture_output=True, text=True, cwd=ROOT, timeout=600, **options)
