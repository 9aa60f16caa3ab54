"""Makes links to MLflow's pages."""

import json
from typing import Any
from urllib.parse import quote

from study.common.locations import Location
from study.tracking.server import TrackingStore
from study.tracking.writer import KEY_TAG, PARENT_TAG, STATUS_TAG, VIEW_NAME, VIEW_TAG

#: More would not fit in an address, or on the page.
MAX_COMPARED_RUNS = 40


def _compare_page(client: Any, experiment_id: str, parent_id: str, metric: str) -> str:
    """Returns the path of the MLflow page that compares a study's best trials, or of its runs if there are too few."""
    condition = f"tags.`{PARENT_TAG}` = '{parent_id}' and tags.role = 'trial' and tags.{STATUS_TAG} = 'finished'"
    order = [f"metrics.val_{metric} DESC"]
    best = client.search_runs([experiment_id], condition, max_results=MAX_COMPARED_RUNS, order_by=order)
    if len(best) < 2:
        return f"experiments/{experiment_id}/runs?"
    runs = quote(json.dumps([run.info.run_id for run in best], separators=(",", ":")))
    return f"compare-runs?runs={runs}&experiments={quote(json.dumps([experiment_id]))}&"


def latest_study_links(tracking: TrackingStore, workspace: Location) -> dict[str, str]:
    """Returns, by title, the paths of MLflow's pages on the workspace's most recently changed study."""
    files = [file for study in workspace.children() if (file := study / "facts.json").exists()]
    for file in sorted(files, key=lambda file: file.filesystem.get_file_info(file.path).mtime_ns, reverse=True):
        metadata = file.read_json()
        client = tracking.client()
        experiment = client.get_experiment_by_name(metadata["name"])
        if not experiment:
            continue
        experiment_id = experiment.experiment_id
        for parent in client.search_runs([experiment_id], f"tags.`{KEY_TAG}` = '{metadata['token']}'"):
            trials = _compare_page(client, experiment_id, parent.info.run_id, metadata.get("metric", "macro_f1"))
            paths = {f"The trials of {metadata['name']}, side by side": trials}
            if VIEW_TAG in experiment.tags:
                scores = f"experiments/{experiment_id}/runs?viewStateShareKey={VIEW_NAME}&"
                paths["Its scores, averaged over seeds"] = scores
            return {title: f"/#/{path}workflowType=machine_learning" for title, path in paths.items()}
    return {}
