"""Links into MLflow's pages."""

import json
from typing import Any
from urllib.parse import quote

from study.common.locations import Location
from study.tracking.server import Tracking
from study.tracking.writer import KEY, PARENT, STATUS, VIEW, VIEW_TAG

#: More would not fit in an address, or on the page.
MOST_RUNS = 40


def _side_by_side(client: Any, experiment: str, parent_id: str, metric: str) -> str:
    condition = f"tags.`{PARENT}` = '{parent_id}' and tags.role = 'trial' and tags.{STATUS} = 'finished'"
    best = client.search_runs([experiment], condition, max_results=MOST_RUNS, order_by=[f"metrics.val_{metric} DESC"])
    lists = ([run.info.run_id for run in best], [experiment])
    runs, experiments = (quote(json.dumps(ids, separators=(",", ":"))) for ids in lists)
    return (
        f"compare-runs?runs={runs}&experiments={experiments}&" if len(best) > 1 else f"experiments/{experiment}/runs?"
    )


def latest_links(tracking: Tracking, workspace: Location) -> dict[str, str]:
    """Paths to the workspace's latest study, by what they show."""
    records = [file for study in workspace.children() if (file := study / "facts.json").exists()]
    for file in sorted(records, key=lambda file: file.filesystem.get_file_info(file.path).mtime_ns, reverse=True):
        facts, client = file.read_json(), tracking.client()
        if not (experiment := client.get_experiment_by_name(facts["name"])):
            continue
        place = experiment.experiment_id
        for parent in client.search_runs([place], f"tags.`{KEY}` = '{facts['token']}'"):
            trials = _side_by_side(client, place, parent.info.run_id, facts.get("metric", "macro_f1"))
            paths = {f"The trials of {facts['name']}, side by side": trials}
            if VIEW_TAG in experiment.tags:
                paths["Its scores, averaged over seeds"] = f"experiments/{place}/runs?viewStateShareKey={VIEW}&"
            return {title: f"/#/{path}workflowType=machine_learning" for title, path in paths.items()}
    return {}
