"""A link into MLflow's pages."""

import json
from urllib.parse import quote

from study.common.locations import Location
from study.tracking.server import Tracking
from study.tracking.writer import KEY, PARENT, STATUS

#: More would not fit in an address, or on the page.
MOST_RUNS = 40


def latest_trials(tracking: Tracking, workspace: Location) -> tuple[str, str] | None:
    """The name of the workspace's latest study, and the path that sets its best finished trials side by side."""
    records = [file for study in workspace.children() if (file := study / "facts.json").exists()]
    for file in sorted(records, key=lambda file: file.filesystem.get_file_info(file.path).mtime_ns, reverse=True):
        facts, client = file.read_json(), tracking.client()
        if not (experiment := client.get_experiment_by_name(facts["name"])):
            continue
        place = [experiment.experiment_id]
        for parent in client.search_runs(place, f"tags.`{KEY}` = '{facts['token']}'"):
            condition = (
                f"tags.`{PARENT}` = '{parent.info.run_id}' and tags.role = 'trial' and tags.{STATUS} = 'finished'"
            )
            best = [f"metrics.val_{facts.get('metric', 'macro_f1')} DESC"]
            runs = [
                run.info.run_id for run in client.search_runs(place, condition, max_results=MOST_RUNS, order_by=best)
            ]
            ids, experiments = (quote(json.dumps(values, separators=(",", ":"))) for values in (runs, place))
            path = (
                f"compare-runs?runs={ids}&experiments={experiments}&"
                if len(runs) > 1
                else f"experiments/{place[0]}/runs?"
            )
            return facts["name"], f"/#/{path}workflowType=machine_learning"
    return None
