"""Opens MLflow on the workspace, on loopback."""

import os
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from typing import Any

from study.common.command import Parser, run


def _print_links(tracking: Any, root: Any, address: str) -> None:
    from study.tracking.links import latest_links

    with suppress(Exception):  # MLflow is worth opening whatever is wrong with one study
        for title, path in latest_links(tracking, root).items():
            print(f"{title}: {address.rstrip('/')}{path}", flush=True)


def _serve(workspace: str | None, port: int) -> None:
    from study.cluster.machine import default_workspace
    from study.common.errors import StudyError
    from study.common.locations import Location
    from study.tracking.orphans import close_orphans
    from study.tracking.server import Tracking

    root = Location.of(default_workspace(workspace))
    tracking = Tracking.of(root)
    for study in root.children():
        close_orphans(study)
    if not tracking.artifacts:
        print(f"MLflow is already served, at {tracking}")
        _print_links(tracking, root, str(tracking))
        return
    if tracking.database and not tracking.database.exists():
        raise StudyError(f"there is no {tracking.database}. Run a sweep first, or give its --workspace.")
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except (OSError, OverflowError) as error:
        raise StudyError(f"port {port} cannot be used ({error}). Give another --port.") from error
    print(f"MLflow will be at http://127.0.0.1:{port} in a few seconds. Ctrl-C stops it.", flush=True)
    _print_links(tracking, root, f"http://127.0.0.1:{port}")
    command = [sys.executable, "-m", "mlflow", "server", "--backend-store-uri", tracking.uri, "--host", "127.0.0.1"]
    options = [
        "--port",
        str(port),
        "--workers",
        "1",
        "--no-serve-artifacts",
        "--default-artifact-root",
        tracking.artifacts,
    ]
    quiet = {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false", "MLFLOW_MODEL_CATALOG_URI": ""}
    server = subprocess.Popen([*command, *options], env=os.environ | quiet, start_new_session=True)
    signal.signal(signal.SIGHUP, signal.default_int_handler)
    try:
        raise StudyError(f"MLflow ended with status {server.wait()}; its own messages are above.")
    except KeyboardInterrupt:
        pass
    finally:
        with suppress(ProcessLookupError):
            os.killpg(server.pid, signal.SIGTERM)
        server.wait()


def main(argv: list[str] | None = None) -> int:
    parser = Parser("ui", __doc__)
    parser.add_argument("--workspace", help="default: $STUDY_WORKSPACE, else ./runs")
    parser.add_argument("--port", type=int, default=5000)
    options = parser.parse_args(argv)
    return run(lambda: _serve(options.workspace, options.port))


if __name__ == "__main__":
    sys.exit(main())
