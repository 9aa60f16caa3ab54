"""Records what must not move: names, keys, seeded scores and findings. Run it only to correct a wrong result.

python -m tests.formats.pin
"""

import json
import shutil
import tempfile
from pathlib import Path
from unittest.mock import patch

import pandas as pd
import torch

import study
from reports.metadata import CodeFingerprint
from study.common.locations import Location
from study.engine.resume import find_study
from study.identity import network_cache
from study.identity.network_cache import network_cache_key
from study.plans.config_loading import make_config
from study.plans.plan import Plan
from study.plans.scale import SizePlan
from study.plans.splits import Split
from study.shards.simulated import simulated_cohort
from study.training.worker_group import Hardware
from tests.support.studies import SMALL, run_study

HERE = Path(__file__).parent
PINNED = HERE / "pinned.json"
PROBES = "logistic,logistic-unscaled,rectified,mlp,knn,svm,context,finetune"
NEW = {"seeds": 1, "precision": "float32", "plan": "grid", "set": SMALL, "groups": {"validation": 0.3, "test": 0.3}}
STUDIES = {
    "probes": {"vary": {"probe": PROBES}, "set": SMALL | {"probe_steps": 5, "probe_scaling": "night"}},
    "methods": {"methods": "supervised pca", "seeds": 2},
    "lagged search": {"plan": "search", "trials": 3, "search_lag": 1, "set": SMALL | {"steps": 40}},
    "labels": {"plan": "labels", "vary": {"label_fraction": "0.5,1"}},
    "scale": {"plan": "scale", "seeds": 2},
    "target": {"methods": "band-power", "target": "age", "set": {}},
}
#: Their names and cache keys are hashes of the signals too, so these are planned on stored shards.
PLANNED = {
    "search": {"trials": 2},
    "supervised": {"methods": "supervised", "plan": "grid", "set": {"channels": "Pz-Oz"}},
    "folds": {"methods": "relative-positioning", "plan": "grid", "folds": 3, "set": {"tau_pos": 2, "tau_neg": 3}},
}


def cache_keys(plan):
    """Without the versions of the code and the libraries, which are meant to change them."""
    code = CodeFingerprint(network_method="", params={}, outputs={"gradient": []})
    with patch.object(network_cache, "_training_code_version", lambda: ""):
        return [
            network_cache_key(run, plan.data.as_seen_by(run), Hardware("float32", "cpu", 1), code)
            for run in plan.initial_runs
            if run.budget
        ]


def results(folder):
    metadata = folder.read_metadata().replace(compares_by_probe=False)  # as the release that was pinned had it
    folder.save(folder.read_config(), metadata, [Split(**split) for split in folder.read_splits()])
    study.build_report(folder.root)
    findings = pd.read_csv(folder.root / "findings.csv").query("kind != 'stage'")
    runs = folder.read_runs()
    return {
        "keys": [f"{run.key} {run.arm} {run.network_key} {run.trajectory_key} {run.status}" for run in runs],
        "findings": findings[["kind", "about", "verdict"]].fillna("").agg(" | ".join, axis=1).tolist(),
        "numbers": {
            "scores": study.load_results(folder.root).test_accuracy.fillna(0).round(6).tolist(),
            "losses": [round(run.loss[run.steps], 6) for run in runs if run.loss],
            "estimates": findings.estimate.fillna(0).round(6).tolist(),
        },
    }


def resumed(version, workspace):
    """A stored study of this format, given a second seed."""
    shutil.copytree(HERE / version, workspace, dirs_exist_ok=True)
    file = workspace / "study/study.yaml"
    plan, _ = find_study(make_config(file, {"seeds": 2}), Location.of(workspace), download=False)
    found = results(run_study(workspace / "study", workspace / "shards", config=file, seeds=2, reuse=None))
    return found | {"cache keys": cache_keys(plan)}


def planned(name, workspace):
    options = {"methods": "contrawr", "data": HERE / "v3/shards"} | PLANNED[name]
    plan, folder = find_study(make_config(None, options), Location.of(workspace), download=False)
    plan.store_trials()
    made = plan.config.made_trials
    return {"name": folder.root.name, "cache keys": cache_keys(plan), "search": made and made.digest}


def observe(name, workspace, tiny):
    if name.startswith("planned "):
        return planned(name.removeprefix("planned "), workspace)
    if name == "target":  # that takes ten people
        tiny = simulated_cohort(Location.of(workspace / "shards"), people=12, epochs=8).folder.uri
    if name in STUDIES:
        # A new study's keys also hold its limit on a probe's epochs, which these few do not reach.
        with (
            patch.dict(Plan.method_defaults, probe_max_epochs=None),
            patch.dict(SizePlan.method_defaults, probe_max_epochs=None),
        ):
            return results(run_study(workspace / "study", tiny, **NEW | STUDIES[name]))
    return resumed(name, workspace)


NAMES = ["v1", "v2", "v3", *STUDIES, *(f"planned {name}" for name in PLANNED)]

if __name__ == "__main__":
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as root:
        shards = simulated_cohort(Location.of(root) / "tiny", people=7, epochs=24).folder.uri
        pins = {name: observe(name, Path(root, name), shards) for name in NAMES}
    PINNED.write_text(json.dumps(pins, indent=0, ensure_ascii=False) + "\n")
