"""Checks, before training, that other nodes see what this one does."""

import importlib.util
import socket

from study.common.errors import StudyError
from study.common.locations import Location

MAX_NODES, TIMEOUT_S = 16, 120


def unreachable(files: list[Location]) -> str | None:
    """What to tell the user, if this node cannot see one of the files."""
    for file in files:
        try:
            if file.exists():
                continue
        except OSError:
            pass
        return (
            f"the node {socket.gethostname()} cannot see {file}. Put --workspace and --data on storage that "
            "all nodes share, or on s3:// or gs://."
        )
    return None


def _inspect(files: list[Location], modules: list[str]) -> str | None:
    if missing := [name for name in modules if not importlib.util.find_spec(name)]:
        return f"the node {socket.gethostname()} cannot import {missing[0]}. Install it, or submit with --working-dir."
    return unreachable(files)


def check_nodes(files: list[Location], methods: list[str]) -> None:
    """Nodes that join later check for themselves, when their first job starts."""
    import ray
    from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

    here = ray.get_runtime_context().get_node_id()
    others = [node["NodeID"] for node in ray.nodes() if node["Alive"] and node["NodeID"] != here][:MAX_NODES]
    modules = ["torch", *(name.partition(":")[0].partition(".")[0] for name in methods if ":" in name)]
    inspect = ray.remote(num_cpus=0)(_inspect)
    checks = [
        inspect.options(scheduling_strategy=NodeAffinitySchedulingStrategy(node, soft=True)).remote(files, modules)
        for node in others
    ]
    try:
        faults = ray.get(checks, timeout=TIMEOUT_S)
    except ray.exceptions.RayError as error:
        raise StudyError(
            f"another node cannot run sleepsweep ({str(error).strip().splitlines()[-1]}). "
            "Install it on every node, or submit with --working-dir."
        ) from error
    if fault := next(filter(None, faults), None):
        raise StudyError(fault)
