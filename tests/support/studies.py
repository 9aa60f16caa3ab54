"""Studies for tests: run in this process without Ray, or read back after a real one."""

import contextlib
import dataclasses
import subprocess
import sys
from pathlib import Path

import torch

from study.common.locations import Location
from study.engine.facts import gather_facts
from study.engine.job import Job
from study.engine.ledger import Ledger
from study.plans.config import make_config
from study.plans.data import open_data
from study.plans.planning import make_plan
from study.record.folder import StudyFolder
from study.scoring.edits import record_code
from study.scoring.signal_samples import store_views
from study.scoring.starts import load_starts
from study.tracking.mirror import Mirror
from study.tracking.server import Tracking
from study.training.reader import Reader
from study.training.team import Team

ROOT = Path(__file__).parents[2]
CPU = Team(torch.device("cpu"))
SMALL = {"batch_size": 4, "width": 0.25, "steps": 2}


def planned(data, methods="contrawr", config=None, **options):
    settings = make_config(config, {"methods": methods, "data": data, **options})
    plan = make_plan(settings, open_data(settings, Location.of(data)))
    load_starts(plan, Location.of(data))
    return plan


def run_here(folder, data, methods="contrawr", config=None, reuse=False, with_code=False, **options):
    """The product's own plan and jobs, one after another. `with_code` also records what the code computes."""
    plan, study = planned(data, methods, config, **options), StudyFolder(Location.of(folder))
    facts = gather_facts(plan, "test")
    if with_code:
        record_code(plan, study, facts)
    study.save(plan.config, facts, plan.data.splits)
    store_views(plan, study)
    ledger = Ledger(plan, study, Mirror(None, facts, plan.config), "")
    while job := ledger.next_job(True) or ledger.next_job(False):
        Job(job, plan.data, study, Reader(), CPU, ledger.record, reuse).execute()
        ledger.release(job)
    plan.store_trials()
    facts.expected_runs = len(ledger.runs)
    study.save(plan.config, facts, plan.data.splits)
    return study


def interrupt(job, after_steps, monkeypatch):
    """Runs a job until it has checkpointed so many steps, as if its worker were then killed."""

    def post(run):
        if run.steps >= after_steps and run.in_training_loop:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, contextlib.suppress(KeyboardInterrupt):
        patch.setenv("STUDY_CHECKPOINT_SECONDS", "0")
        patch.setattr("study.engine.job.POST_INTERVAL_S", 0)
        dataclasses.replace(job, post=post).execute()


def stored(folder):
    return StudyFolder.open(Location.of(folder))


def outcome(folder):
    """All that a seed should determine."""
    return {run.key: (run.status, run.loss, run.validation, run.test) for run in stored(folder).runs()}


def tracked(workspace, name):
    """MLflow's client, the study's parent run, and its children."""
    client = Tracking.of(Location.of(workspace)).client()
    runs = client.search_runs([client.get_experiment_by_name(name).experiment_id])
    [parent] = [run for run in runs if "mlflow.parentRunId" not in run.data.tags]
    return client, parent, [run for run in runs if run is not parent]


def command(name, *words):
    return [sys.executable, "-m", f"study.{name}", *map(str, words)]


def call(name, *words, **options):
    return subprocess.run(command(name, *words), capture_output=True, text=True, cwd=ROOT, timeout=600, **options)
