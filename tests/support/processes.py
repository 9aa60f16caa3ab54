"""Real servers on loopback. Each is ended by the ids of the processes that it started."""

import os
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from study.cluster.session import private_home
from tests.support.studies import ROOT

BIN = Path(sys.executable).parent


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def until(condition, seconds=240):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.2)
    return found


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def family(pid):
    with suppress(psutil.NoSuchProcess):
        return [psutil.Process(pid), *psutil.Process(pid).children(recursive=True)]
    return []


def alive(processes):
    found = []
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            found += [process] * (process.is_running() and process.status() != psutil.STATUS_ZOMBIE)
    return found


def end(process):
    for member in family(process.pid):
        with suppress(psutil.NoSuchProcess):
            member.kill()
    process.wait()


@contextmanager
def running(words, port=None, **options):
    process = subprocess.Popen([str(word) for word in words], **{"cwd": ROOT, **options})
    try:
        if port:
            until(lambda: listening(port) or process.poll() is not None)
            assert process.poll() is None
        yield process
    finally:
        end(process)


def ray_environment(**more):
    """As the product's own Ray has it: no usage statistics, no cloud metadata, no address but loopback."""
    return os.environ | {
        "HOME": str(private_home()),
        "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}",
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": _TOKEN,
        "GLOO_SOCKET_IFNAME": "lo",
        **more,
    }


_TOKEN = os.urandom(32).hex()
_START = [BIN / "ray", "start", "--block", "--node-ip-address=127.0.0.1", "--min-worker-port=0", "--max-worker-port=0"]


@contextmanager
def ray_head(*flags, port=None, **settings):
    """Yields the environments in which to run a driver on it, and to submit a job to it."""
    port, dashboard, agent = port or free_port(), free_port(), free_port()
    ports = [f"--port={port}", f"--dashboard-port={dashboard}", f"--dashboard-agent-listen-port={agent}"]
    with (
        tempfile.TemporaryDirectory(prefix="ray", dir="/tmp", ignore_cleanup_errors=True) as temporary,
        running(
            [*_START, "--head", *ports, f"--temp-dir={temporary}", "--object-store-memory=300000000", *flags],
            agent,
            env=ray_environment(**settings),
        ),
    ):
        until(lambda: listening(dashboard))
        yield (
            ray_environment(RAY_ADDRESS=f"127.0.0.1:{port}"),
            ray_environment(RAY_ADDRESS=f"http://127.0.0.1:{dashboard}"),
        )


_JOIN = """
import signal, sys
from ray._private.node import Node
from ray._private.parameter import RayParams

ports = {"min_worker_port": 0, "max_worker_port": 0, "dashboard_agent_listen_port": int(sys.argv[2])}
sizes = {"num_cpus": 1, "num_gpus": int(sys.argv[3]), "object_store_memory": 200_000_000}
node = Node(RayParams(gcs_address=sys.argv[1], node_ip_address="127.0.0.1", **ports, **sizes), head=False)
signal.pause()
"""


def ray_node(joined, gpus=0):
    """A second node, of one CPU. `ray start` joins only if it may look for an address beyond loopback."""
    agent = free_port()
    return running([sys.executable, "-c", _JOIN, joined["RAY_ADDRESS"], agent, gpus], agent, env=ray_environment())
