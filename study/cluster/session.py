"""Starts or joins Ray. No other module does."""

import logging
import os
import re
import secrets
import signal
import sys
import tempfile
import threading
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, redirect_stderr, redirect_stdout, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock

from study.cluster.internals import loopback_options
from study.cluster.machine import cluster_address, ray_is_running, usable_cores
from study.common.errors import StudyError
from study.common.locations import Location, cache_folder
from study.common.terminal import console

#: Workers reach object stores and user-installed packages through these.
_LINKED_FROM_HOME = (".aws", ".cache", ".config", ".local")
#: A socket's path may have 103 bytes, and Ray adds up to 75 to that of its temporary folder.
MAX_TMPDIR_LENGTH = 28


@contextmanager
def temporary_environment(settings: dict[str, str]) -> Iterator[None]:
    """Sets these environment variables, and restores them on leaving."""
    before = {name: os.environ.get(name) for name in settings}
    os.environ.update(settings)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


def private_home() -> Path:
    """Makes and returns a home folder for the Ray processes that we start.

    It holds an empty cluster config, without which a Ray head queries cloud metadata addresses, and an auth token.
    """
    home = cache_folder() / "ray-home"
    home.mkdir(parents=True, exist_ok=True, mode=0o700)
    Location.of(home / "ray_bootstrap_config.yaml").write("{}\n")
    (home / ".ray").mkdir(exist_ok=True, mode=0o700)
    with FileLock(home / ".ray/lock"):
        token = home / ".ray/auth_token"
        if not token.exists():  # Ray would make one, and say so past any redirection
            Location.of(token).write(secrets.token_hex(32))
            token.chmod(0o600)
    for name in _LINKED_FROM_HOME:
        target = Path.home() / name
        if target.exists() and not home.is_relative_to(target):
            with suppress(FileExistsError):
                (home / name).symlink_to(target)
    return home


def _start_local_ray(ray: Any) -> None:
    """Starts a Ray on this machine that listens on loopback alone, and whose workers can import from this folder."""
    paths = dict.fromkeys([str(Path.cwd()), *os.environ.get("PYTHONPATH", "").split(os.pathsep)])
    settings = {"HOME": str(private_home()), "PYTHONPATH": os.pathsep.join(filter(None, paths))}
    if sys.platform == "linux":
        settings["GLOO_SOCKET_IFNAME"] = "lo"
    gpus = 0 if sys.platform == "darwin" else None  # Ray would count Apple's GPU, which has no CUDA
    with temporary_environment(settings):
        ray.init(address="local", num_cpus=usable_cores(), num_gpus=gpus, include_dashboard=False, **loopback_options())


@contextmanager
def _short_temporary_folder() -> Iterator[None]:
    """Gives Ray a short and plain path to its temporary folder, if that has none. The files stay in that folder."""
    folder = os.environ.get("RAY_TMPDIR") or os.environ.get("TMPDIR") or "/tmp"
    if re.fullmatch(rf"[\w./-]{{1,{MAX_TMPDIR_LENGTH}}}", folder, re.ASCII):
        yield
        return
    target = Path(folder).absolute() / "ray"
    target.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix="ray-", dir="/tmp") as short, temporary_environment({"RAY_TMPDIR": short}):
        Path(short, "ray").symlink_to(target)
        yield


def _join_cluster(ray: Any, address: str) -> None:
    """Connects to the Ray cluster at this address. Raises StudyError if that fails."""
    if address.startswith("ray://"):
        raise StudyError(f"RAY_ADDRESS={address} is a Ray Client address. Use `ray job submit` instead.")
    try:
        ray.init(address=address)
    except ConnectionError as error:
        raise StudyError(
            f"no Ray cluster answers at RAY_ADDRESS={address}, or it refuses our token. Start it, set "
            "RAY_AUTH_MODE=token with the head's token, or unset the address."
        ) from error


@contextmanager
def ray_session() -> Iterator[Any]:
    """Yields the `ray` module, connected. It uses this process's Ray, else joins `$RAY_ADDRESS`, else starts one."""
    if ray_is_running():
        yield sys.modules["ray"]
        return
    address = cluster_address()
    # Ray points `breakpoint()` at its own debugger. The variable is listed here so that it is put back.
    settings = {"RAY_USAGE_STATS_ENABLED": "0", "PYTHONBREAKPOINT": os.environ.get("PYTHONBREAKPOINT", "")}
    if not address:
        settings["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"
    on_terminate = signal.getsignal(signal.SIGTERM)
    with temporary_environment(settings), nullcontext() if address else _short_temporary_folder():
        import ray

        try:
            if address:
                _join_cluster(ray, address)
            else:
                _start_local_ray(ray)
            if threading.current_thread() is threading.main_thread():
                signal.signal(signal.SIGTERM, on_terminate)  # Ray's own handler would skip our cleaning up
            yield ray
        finally:
            ray.shutdown()


class _LogFile:
    """A text stream that appends to a file and ignores write errors, so that a full disk can still be reported."""

    encoding = "utf-8"

    def __init__(self, path: Path) -> None:
        self.path = path

    def write(self, text: str) -> int:
        with suppress(OSError), self.path.open("a", encoding=self.encoding, errors="replace") as file:
            file.write(text)
        return len(text)

    def flush(self) -> None:
        pass

    def isatty(self) -> bool:
        return False

    def fileno(self) -> int:
        return 2


def _detach_loggers(stream: object) -> None:
    """Points the libraries' logging handlers that write to this stream back at the real stderr."""
    for name in ("", "ray", "ray.data", "ray.tune", "mlflow"):
        for handler in logging.getLogger(name).handlers:
            if isinstance(handler, logging.StreamHandler) and vars(handler).get("stream") is stream:
                handler.setStream(sys.__stderr__)


@contextmanager
def _redirect_native_stderr(path: Path) -> Iterator[None]:
    """Appends to a file what Ray's C++ code writes to stderr, which does not pass through `sys.stderr`."""
    original = os.dup(2)
    try:
        with suppress(OSError), path.open("ab") as file:
            os.dup2(file.fileno(), 2)
        yield
    finally:
        os.dup2(original, 2)
        os.close(original)


@contextmanager
def redirect_output(log: Location) -> Iterator[None]:
    """Sends what libraries and workers print to a log file. Our own lines still reach the terminal.

    A log in an object store is written on this machine first, and uploaded on leaving.
    """
    path = cache_folder() / f"{uuid.uuid4().hex}.log" if log.remote else Path(log)
    path.parent.mkdir(parents=True, exist_ok=True)
    stream: Any = _LogFile(path)
    console.file = console.file  # fixes it to the present stdout, which it would otherwise look up on each write
    with redirect_stdout(stream), redirect_stderr(stream), _redirect_native_stderr(path):
        try:
            yield
        finally:
            console.file = None  # type: ignore[assignment]
            _detach_loggers(stream)
            if log.remote and path.exists():
                with suppress(OSError):
                    log.write(path.read_bytes())
                    path.unlink()


def pinned_to_node(node_id: str) -> dict[str, Any]:
    """Returns the Ray options that place a task or an actor on this node, without reserving a CPU."""
    return {"num_cpus": 0, "label_selector": {"ray.io/node-id": node_id}}
