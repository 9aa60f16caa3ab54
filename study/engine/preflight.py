"""What must hold on a node for it to train. Each check returns what to tell the user, or None."""

import importlib.metadata
import importlib.util
import platform
import socket
import uuid
from dataclasses import dataclass

from study.common.errors import StudyError
from study.common.locations import Location
from study.record.source import source_hash
from study.shards.codec import read_entry

LIBRARIES = ("torch", "ray", "numpy", "pyarrow", "scikit-learn", "pydantic")
SHARE = "Put --workspace and --data on storage that all nodes share, or on s3:// or gs://."
MAX_NODES, TIMEOUT_S = 16, 180


def versions() -> dict[str, str]:
    """A build for CPUs and one for GPUs are the same version."""
    found = {name: importlib.metadata.version(name).partition("+")[0] for name in LIBRARIES}
    return found | {"Python": ".".join(platform.python_version_tuple()[:2]), "sleepsweep's source": source_hash()}


@dataclass(frozen=True)
class Expected:
    """What the driver has, and so what every node must."""

    versions: dict[str, str]
    #: The user's own modules.
    modules: list[str]
    #: A shard of each cohort.
    shards: list[Location]
    #: A file that the driver wrote, in the folder that workers write to.
    witness: Location

    def code(self) -> str | None:
        if missing := [name for name in self.modules if not importlib.util.find_spec(name)]:
            return f"cannot import {missing[0]}. Install it, or submit with --working-dir."
        own = versions()
        other = [
            f"{name} {own[name]}, not {version}" for name, version in self.versions.items() if own[name] != version
        ]
        return f"has {'; '.join(other)}. Install the driver's versions there, with constraints.txt." if other else None

    def data(self) -> str | None:
        unread = [shard for shard in self.shards if read_entry(shard) is None]
        return f"cannot read {unread[0]}. {SHARE}" if unread else None

    def workspace(self) -> str | None:
        trial = Location(self.witness.uri.rpartition("/")[0]) / f".probe-{uuid.uuid4().hex}"
        try:
            if not self.witness.exists():
                return f"cannot see {self.witness}. {SHARE}"
            trial.write("")
            trial.delete()
        except OSError as error:
            return f"cannot write beside {self.witness} ({error}). Give its user or role the right to."
        return None

    def faults(self) -> dict[str, str | None]:
        return {
            "code and versions": self.code(),
            "reading the data": self.data(),
            "writing the workspace": self.workspace(),
        }

    def insist(self) -> None:
        if fault := next(filter(None, self.faults().values()), None):
            raise StudyError(f"the node {socket.gethostname()} {fault}")


def cannot_run(error: BaseException) -> str:
    cause = (str(error).strip().splitlines() or [type(error).__name__])[-1]
    return f"cannot run sleepsweep ({cause}). Install it on every node, or submit with --working-dir."


def check_nodes(expected: Expected) -> None:
    """Nodes that join later check for themselves, when their first job starts."""
    import ray
    from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

    here = ray.get_runtime_context().get_node_id()
    others = [node for node in ray.nodes() if node["Alive"] and node["NodeID"] != here][:MAX_NODES]
    inspect = ray.remote(num_cpus=0)(lambda: next(filter(None, expected.faults().values()), None))
    places = [NodeAffinitySchedulingStrategy(node["NodeID"], soft=True) for node in others]  # soft: a node may leave
    for node, check in zip(others, [inspect.options(scheduling_strategy=at).remote() for at in places], strict=True):
        try:
            fault = ray.get(check, timeout=TIMEOUT_S)
        except ray.exceptions.RayError as error:
            fault = cannot_run(error)
        if fault:
            raise StudyError(f"the node {node['NodeManagerHostname']} {fault}")
