"""The one place where Ray is started or joined."""

import logging
import os
import secrets
import signal
import sys
import threading
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock

from study.cluster.machine import cluster_address, cores
from study.common.errors import StudyError
from study.common.locations import Location, cache_folder
from study.common.terminal import console

#: Workers reach object stores and user-installed packages through these.
_LINKED_FROM_HOME = (".aws", ".cache", ".config", ".local")


@contextmanager
def environment(settings: dict[str, str]) -> Iterator[None]:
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
    """A home for Ray's processes. Without a cluster config in it, a Ray head asks cloud metadata addresses."""
    home = cache_folder() / "ray-home"
    home.mkdir(parents=True, exist_ok=True, mode=0o700)
    Location.of(home / "ray_bootstrap_config.yaml").write("{}\n")
    (home / ".ray").mkdir(exist_ok=True, mode=0o700)
    with FileLock(home / ".ray/lock"):
        if not (token := home / ".ray/auth_token").exists():  # Ray would make one, and say so past any redirection
            Location.of(token).write(secrets.token_hex(32))
            token.chmod(0o600)
    for name in _LINKED_FROM_HOME:
        if (target := Path.home() / name).exists() and not home.is_relative_to(target):
            with suppress(FileExistsError):
                (home / name).symlink_to(target)
    return home


def ray_is_running() -> bool:
    return "ray" in sys.modules and sys.modules["ray"].is_initialized()


def this_node() -> str:
    """Returns the id of the Ray node that this process is on, or nothing outside Ray."""
    return sys.modules["ray"].get_runtime_context().get_node_id() if ray_is_running() else ""


def _start_here(ray: Any) -> None:
    from ray._private import ray_constants

    ray_constants.ENABLE_RAY_CLUSTER = False  # in case Ray was imported before the variable was set
    paths = dict.fromkeys([str(Path.cwd()), *os.environ.get("PYTHONPATH", "").split(os.pathsep)])
    settings = {"HOME": str(private_home()), "PYTHONPATH": os.pathsep.join(filter(None, paths))}
    with environment(settings | ({"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {})):
        ray.init(address="local", num_cpus=cores(), include_dashboard=False, _node_ip_address="127.0.0.1")


@contextmanager
def ray_session() -> Iterator[Any]:
    """Uses the Ray that this process already has; else joins `$RAY_ADDRESS`; else starts one on loopback."""
    if ray_is_running():
        yield sys.modules["ray"]
        return
    address = cluster_address()
    settings = {"RAY_USAGE_STATS_ENABLED": "0"} | ({} if address else {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"})
    on_terminate = signal.getsignal(signal.SIGTERM)
    with environment(settings):
        import ray

        try:
            if not address:
                _start_here(ray)
            elif address.startswith("ray://"):
                raise StudyError(f"RAY_ADDRESS={address} is a Ray Client address. Use `ray job submit` instead.")
            else:
                try:
                    ray.init(address=address)
                except ConnectionError as error:
                    raise StudyError(
                        f"no Ray cluster answers at RAY_ADDRESS={address}, or it refuses our token. Start it, set "
                        "RAY_AUTH_MODE=token with the head's token, or unset the address."
                    ) from error
            if threading.current_thread() is threading.main_thread():
                signal.signal(signal.SIGTERM, on_terminate)  # Ray's own handler would skip our cleaning up
            yield ray
        finally:
            ray.shutdown()


class _Forgiving:
    """A log whose disk is full must not hide the error that says so."""

    def __init__(self, path: Path) -> None:
        self.path, self.encoding = path, "utf-8"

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


@contextmanager
def chatter_to(log: Location) -> Iterator[None]:
    """Sends what libraries and workers print to a file. Our own lines still reach the terminal."""
    path = cache_folder() / f"{uuid.uuid4().hex}.log" if log.remote else Path(log)
    path.parent.mkdir(parents=True, exist_ok=True)
    file: Any = _Forgiving(path)
    terminal = console._file
    console.file = console.file
    with ExitStack() as stack:
        stack.enter_context(redirect_stdout(file))
        stack.enter_context(redirect_stderr(file))
        try:
            yield
        finally:
            console.file = terminal  # type: ignore[assignment]
            for logger in (logging.getLogger(name) for name in ("", "ray", "ray.data", "ray.tune", "mlflow")):
                for handler in logger.handlers:
                    if isinstance(handler, logging.StreamHandler) and vars(handler).get("stream") is file:
                        handler.setStream(sys.__stderr__)
            if log.remote and path.exists():
                with suppress(OSError):
                    log.write(path.read_bytes())
                    path.unlink()


def on_node(node_id: str) -> dict[str, Any]:
    """Options that pin a task or an actor. Helpers go on the driver's node, where they keep no worker from leaving."""
    return {"num_cpus": 0, "label_selector": {"ray.io/node-id": node_id}}
