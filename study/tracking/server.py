"""Finds MLflow's tracking store, connects to it, and checks that it can be written."""

import os
import re
import sqlite3
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

import requests
from filelock import FileLock

from study.common.errors import StudyError
from study.common.locations import Location, cache_folder, digest

#: By table of MLflow's database, the column that says where artifacts are.
_ARTIFACT_COLUMNS = {"experiments": "artifact_location", "runs": "artifact_uri", "logged_models": "artifact_location"}


def _escaped(path: Path) -> str:
    """Returns a path as MLflow must be given it, which reads every path as an address."""
    return re.sub("[%?#]", lambda match: quote(match[0]), str(path))


def _without_passwords(text: object) -> str:
    """Returns text on one line, without the user name and password of any address in it."""
    return re.sub(r"//[^/@\s]*@", "//", " ".join(str(text).split()))


def describe_artifact_error(place: str, error: Exception) -> str:
    """Returns what to tell the user about an artifact store that cannot be written."""
    cause = _without_passwords(f"{type(error).__name__}: {error}")[:300]
    return (
        f"MLflow's artifact store, {_without_passwords(place)}, cannot be written ({cause}). Runs, parameters and "
        "metrics arrive without it, but not the report, the model or the confusion matrices. Give the server a "
        "store that it may write to (--artifacts-destination), or give this machine access to that one."
    )


def delete_experiment(client: Any, experiment_id: str) -> None:
    """Deletes an experiment under another name. MLflow would keep its own taken, and restoring it revives every run."""
    client.rename_experiment(experiment_id, f"{client.get_experiment(experiment_id).name} (deleted, {experiment_id})")
    client.delete_experiment(experiment_id)


def _follow_move(database: Path, artifact_root: str, client: Any) -> None:
    """Points a workspace's database at its own artifacts, if the workspace has been moved or copied.

    MLflow stores their places as absolute paths, and has no call that changes one.
    """
    for experiment in client.search_experiments(max_results=50_000):
        before = experiment.artifact_location
        now = f"{artifact_root}/{digest(experiment.name)}"
        is_ours = before.endswith(f"/_artifacts/{digest(experiment.name)}")
        if is_ours and before != now and Path(unquote(now)).is_dir():
            with closing(sqlite3.connect(database, timeout=60)) as connection, connection:
                for table, column in _ARTIFACT_COLUMNS.items():
                    connection.execute(
                        f"UPDATE {table} SET {column} = ? || substr({column}, ?) WHERE substr({column}, 1, ?) = ?",
                        (now, len(before) + 1, len(before), before),
                    )


@dataclass(frozen=True)
class TrackingStore:
    """The address of MLflow's tracking store: a server, or a database."""

    uri: str
    #: For a database. A server decides by itself where artifacts go.
    artifact_root: str | None = None

    @classmethod
    def of(cls, workspace: Location) -> "TrackingStore":
        """Returns the store at `$MLFLOW_TRACKING_URI`, or else a SQLite database in the workspace.

        SQLite cannot live in an object store, so such a workspace's database stays on this machine.

        Raises:
            StudyError: If that variable holds an address that MLflow cannot use.
        """
        uri = os.environ.get("MLFLOW_TRACKING_URI", "")
        if uri.startswith(("http", "databricks")):
            return cls(uri)
        if re.fullmatch(r"[\w.-]+:\d+/?", uri):
            raise StudyError(f"MLFLOW_TRACKING_URI={uri} lacks its http:// or https://.")
        if uri and ("://" not in uri or uri.startswith("file:")):
            raise StudyError(
                f"MLFLOW_TRACKING_URI={uri} is a file store, which MLflow refuses. Use sqlite:///FILE, or unset it."
            )
        home = cache_folder() / "mlflow" / digest(workspace.uri) if workspace.remote else Path(workspace)
        if not uri or uri.startswith("sqlite:///"):
            file, mark, options = uri.removeprefix("sqlite:///").partition("?")
            uri = f"sqlite:///{_escaped(Path(unquote(file) or home / 'mlflow.db').resolve())}{mark}{options}"
        return cls(uri, _escaped(home / "_artifacts"))

    def __str__(self) -> str:
        return re.sub(r"//[^/@]*@", "//", self.uri)  # without a password

    @property
    def database(self) -> Path | None:
        """The path of the SQLite file, or None if the store is something else."""
        file = self.uri.removeprefix("sqlite:///").partition("?")[0]
        return Path(unquote(file)) if self.uri.startswith("sqlite:///") else None

    def check(self, experiment: str, artifact: bool = False) -> None:
        """Writes a run to the experiment and deletes it, as a server may let anyone ask whether it is up.

        With `artifact`, the run gets a file too. Raises StudyError, which names what could not be written.
        """
        from mlflow.exceptions import MlflowException

        try:
            client = self.client()
            run = client.create_run(self.experiment_id(client, experiment), run_name="check")
            try:
                if artifact:
                    client.log_text(run.info.run_id, "", "check.txt")
            except Exception as error:  # each kind of store has errors of its own
                raise StudyError(describe_artifact_error(run.info.artifact_uri, error)) from error
            finally:
                client.set_terminated(run.info.run_id)
                client.delete_run(run.info.run_id)
        except (MlflowException, requests.RequestException, OSError) as error:
            raise StudyError(self.describe_error(error)) from error

    def describe_error(self, error: Exception) -> str:
        """Returns what to tell the user about an error from MLflow: a refused login, no answer, or something else."""
        message = _without_passwords(error)
        refusal = r"\b40[13]\b|UNAUTHENTICATED|PERMISSION_DENIED|not authenticated"
        if re.search(refusal, f"{message} {getattr(error, 'error_code', '')}"):
            return (
                f"MLflow at {self} refuses to be written to (401 or 403). Set MLFLOW_TRACKING_TOKEN, or "
                "MLFLOW_TRACKING_USERNAME and MLFLOW_TRACKING_PASSWORD, for an account that may."
            )
        if re.search("Connection refused|Max retries|timed out|NameResolution", message) and "SSL" not in message:
            return f"MLflow does not answer at {self}. Start it, or unset MLFLOW_TRACKING_URI."
        return f"MLflow at {self} cannot be written to: {message[:300]}"

    def experiment_id(self, client: Any, name: str) -> str:
        """Returns the id of the MLflow experiment of this name, which is created if there is none or it is deleted."""
        experiment = client.get_experiment_by_name(name)
        if experiment and experiment.lifecycle_stage != "deleted":
            return experiment.experiment_id
        if experiment:
            client.restore_experiment(experiment.experiment_id)  # or it could not be renamed
            delete_experiment(client, experiment.experiment_id)
        place = self.artifact_root and f"{self.artifact_root}/{digest(name)}"
        return client.create_experiment(name, place, {"mlflow.experimentKind": "custom_model_development"})

    def client(self) -> Any:
        """Returns an `MlflowClient` for this store. A SQLite database is created if it does not exist."""
        # We retry for as long as it takes ourselves, and MLflow's own retries would hold up the end for minutes.
        os.environ.setdefault("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
        os.environ.setdefault("MLFLOW_HTTP_REQUEST_TIMEOUT", "30")
        from mlflow import MlflowClient

        if not self.database:
            return MlflowClient(self.uri)
        self.database.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(self.database.with_name(f".{self.database.name}.lock")):  # two migrations at once would collide
            client = MlflowClient(self.uri)
            if self.artifact_root == _escaped(self.database.parent / "_artifacts"):
                _follow_move(self.database, self.artifact_root, client)
        return client
