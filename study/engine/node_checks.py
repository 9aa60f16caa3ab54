"""Checks that a node can train: that it has the driver's code, can read the data, and can write the workspace."""

import importlib.metadata
import importlib.util
import platform
import socket
import uuid
from dataclasses import dataclass

from study.cluster.session import pinned_to_node
from study.common.errors import StudyError
from study.common.locations import Location
from study.record.code_version import source_hash
from study.shards.codec import read_entry

LIBRARIES = ("torch", "ray", "numpy", "pyarrow", "scikit-learn", "pydantic")
SHARED_STORAGE_ADVICE = "Put --workspace and --data on storage that all nodes share, or on s3:// or gs://."
MAX_NODES = 16
TIMEOUT_S = 180


def installed_versions() -> dict[str, str]:
    """Returns the versions of the main libraries, Python and sleepsweep. Builds for CPUs and GPUs count as the same."""
    versions = {name: importlib.metadata.version(name).partition("+")[0] for name in LIBRARIES}
    return versions | {"Python": ".".join(platform.python_version_tuple()[:2]), "sleepsweep's source": source_hash()}


@dataclass(frozen=True)
class NodeRequirements:
    """What the driver has, and so what every node must have. Its methods check the node that they are called on."""

    versions: dict[str, str]
    #: The user's own packages.
    packages: list[str]
    #: A shard of each cohort.
    shards: list[Location]
    #: A file that the driver wrote, in the folder that workers write to.
    workspace_file: Location

    def code_problem(self) -> str | None:
        """Returns a message if this node lacks one of the user's packages or has other versions, and else None."""
        missing = [name for name in self.packages if not importlib.util.find_spec(name)]
        if missing:
            return f"cannot import {missing[0]}. Install it, or submit with --working-dir."
        here = installed_versions()
        different = [
            f"{name} {here[name]}, not {wanted}" for name, wanted in self.versions.items() if here[name] != wanted
        ]
        if different:
            return f"has {'; '.join(different)}. Install the driver's versions there, with constraints.txt."
        return None

    def data_problem(self) -> str | None:
        """Returns a message if this node cannot read the shards, and else None."""
        unreadable = [shard for shard in self.shards if read_entry(shard) is None]
        return f"cannot read {unreadable[0]}. {SHARED_STORAGE_ADVICE}" if unreadable else None

    def workspace_problem(self) -> str | None:
        """Returns a message if this node cannot see the driver's file or write one beside it, and else None."""
        test_file = self.workspace_file.parent / f".probe-{uuid.uuid4().hex}"
        try:
            if not self.workspace_file.exists():
                return f"cannot see {self.workspace_file}. {SHARED_STORAGE_ADVICE}"
            test_file.write("")
            test_file.delete()
        except OSError as error:
            return f"cannot write beside {self.workspace_file} ({error}). Give its user or role the right to."
        return None

    def problems(self) -> dict[str, str | None]:
        """Runs every check on this node, and returns by its name the message if it failed, or else None."""
        return {
            "code and versions": self.code_problem(),
            "reading the data": self.data_problem(),
            "writing the workspace": self.workspace_problem(),
        }

    def first_problem(self) -> str | None:
        """Returns the message of the first check that fails on this node, or None if all pass."""
        return next(filter(None, self.problems().values()), None)

    def check(self) -> None:
        """Raises StudyError if any check fails on this node."""
        problem = self.first_problem()
        if problem:
            raise StudyError(f"the node {socket.gethostname()} {problem}")


def describe_import_failure(error: BaseException) -> str:
    """Returns the message for a node on which a Ray task of ours could not even start, with the error's last line."""
    cause = (str(error).strip().splitlines() or [type(error).__name__])[-1]
    return f"cannot run sleepsweep ({cause}). Install it on every node, or submit with --working-dir."


def check_other_nodes(requirements: NodeRequirements) -> None:
    """Runs the checks on up to 16 other nodes of the Ray cluster, and raises StudyError if one fails.

    Nodes that join later check for themselves, when their first job starts.
    """
    import ray

    here = ray.get_runtime_context().get_node_id()
    nodes = [node for node in ray.nodes() if node["Alive"] and node["NodeID"] != here][:MAX_NODES]
    find_problem = ray.remote(lambda: requirements.first_problem())
    anywhere: list[dict] = [{"label_selector": {}}]  # since a node may leave
    tasks = [
        find_problem.options(**pinned_to_node(node["NodeID"]), fallback_strategy=anywhere).remote() for node in nodes
    ]
    for node, task in zip(nodes, tasks, strict=True):
        try:
            problem = ray.get(task, timeout=TIMEOUT_S)
        except ray.exceptions.RayError as error:
            problem = describe_import_failure(error)
        if problem:
            raise StudyError(f"the node {node['NodeManagerHostname']} {problem}")
