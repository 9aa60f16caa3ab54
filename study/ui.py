"""Serves MLflow, a web page for browsing and comparing runs. Only this machine can open it."""

import os
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from typing import Any

from study.common.command import Parser, run_command


def _print_links(tracking: Any, workspace: Any, address: str) -> None:
    """Prints links to the MLflow pages of the workspace's latest study, on the server at `address`."""
    from study.tracking.links import latest_study_links

    with suppress(Exception):  # MLflow is worth opening whatever is wrong with one study
        for title, path in latest_study_links(tracking, workspace).items():
            print(f"{title}: {address.rstrip('/')}{path}", flush=True)


def _run_server(database_uri: str, artifact_root: str, port: int) -> None:
    """Runs an MLflow server on loopback until Ctrl-C. Raises StudyError if it ends by itself."""
    from study.common.errors import StudyError

    command = [sys.executable, "-m", "mlflow", "server", "--backend-store-uri", database_uri]
    command += ["--host", "127.0.0.1", "--port", str(port), "--workers", "1"]
    command += ["--no-serve-artifacts", "--default-artifact-root", artifact_root]
    no_background_work = {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false", "MLFLOW_MODEL_CATALOG_URI": ""}
    server = subprocess.Popen(command, env=os.environ | no_background_work, start_new_session=True)
    signal.signal(signal.SIGHUP, signal.default_int_handler)
    try:
        raise StudyError(f"MLflow ended with status {server.wait()}; its own messages are above.")
    except KeyboardInterrupt:
        pass
    finally:
        with suppress(ProcessLookupError):
            os.killpg(server.pid, signal.SIGTERM)
        server.wait()


def _open_mlflow(workspace: str | None, port: int) -> None:
    """Serves the workspace's MLflow database on this port, or prints the address of the server that it logs to."""
    from study.cluster.machine import default_workspace
    from study.common.errors import StudyError
    from study.common.locations import Location
    from study.record.folder import StudyFolder
    from study.record.workspaces import studies_in
    from study.tracking.orphans import close_orphaned_runs
    from study.tracking.restore import restore_study
    from study.tracking.server import TrackingStore

    root = Location.of(default_workspace(workspace))
    tracking = TrackingStore.of(root)
    for study in root.children():
        close_orphaned_runs(study)
    for study in studies_in(root) if tracking.database else ():
        try:
            restore_study(StudyFolder(study), tracking)
        except StudyError as error:
            print(f"{study.name} is left out: {error}")
    if not tracking.artifact_root:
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
    _run_server(tracking.uri, tracking.artifact_root, port)


def _parser() -> Parser:
    """Returns the parser of this command's flags."""
    parser = Parser("ui", __doc__, "--port 5001", "[flags]")
    parser.add_argument(
        "--workspace", help="the folder that holds the studies (default: $STUDY_WORKSPACE, else ./runs)"
    )
    parser.add_argument("--port", type=int, default=5000, help="the page is at http://127.0.0.1:PORT (default: 5000)")
    return parser


def main(argv: list[str] | None = None) -> int:
    """Runs `sleepsweep ui` with these arguments, and returns its exit status."""
    options = _parser().parse_args(argv)
    return run_command(lambda: _open_mlflow(options.workspace, options.port))


if __name__ == "__main__":
    sys.exit(main())
