"""Stores tiny simulated shards and a tiny study, for all later releases to open. Run it when a format changes.

python -m tests.formats.make tests/formats/v4
"""

import json
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch
from pytest import MonkeyPatch

import study
from study.common.locations import Location
from study.shards.simulated import simulated_cohort
from tests.support.studies import interrupt, job_of, planned, stored

SETTINGS = {"plan": "grid", "precision": "float32", "set": {"steps": 6, "batch_size": 4, "width": 0.25}}


def observed(folder):
    """What a user gets from the stored files."""
    epochs = study.load_epochs(folder / "shards")
    with torch.no_grad():
        embedding = study.load_encoder(folder / "study")(torch.from_numpy(epochs.signal[:2]))
    return {
        "stage": epochs.stage.tolist(),
        "epoch": epochs.epoch.tolist(),
        "spread": epochs.signal.std((1, 2), dtype=np.float64).tolist(),
        "embedding": embedding.flatten().tolist(),
        "scores": study.load_results(folder / "study").test_macro_f1.tolist(),
    }


def half_trained(plan):
    """The run whose network the stored study holds unfinished."""
    [run] = [run for run in plan.initial_runs if run.seed == 1 and run.budget]
    return run


def main(folder):
    shards = simulated_cohort(Location.of(folder / "shards"), people=3, epochs=8).folder.uri
    with tempfile.TemporaryDirectory() as workspace:
        made = study.run_sweep(
            "contrawr", data=shards, workspace=workspace, name="study", seeds=1, in_process=True, **SETTINGS
        )
        rebuilt = shutil.ignore_patterns("report.html", "figures", "tables", "paper", "scores.csv", "ray.log", ".*")
        shutil.copytree(made, folder / "study", ignore=rebuilt)
    config = folder / "study/study.yaml"
    config.write_text(config.read_text().replace(shards, "../shards"))

    # The next seed's network is left half trained, with its optimiser.
    plan = planned(shards, seeds=2, **SETTINGS)
    interrupt(job_of([half_trained(plan)], plan, stored(folder / "study"), print), 3, MonkeyPatch())
    (folder / "expected.json").write_text(json.dumps(observed(folder)))


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
