"""Where MLflow is."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import requests
from filelock import FileLock

from study.common.errors import StudyError
from study.common.locations import Location, cache_folder, digest


def _without_passwords(text: object) -> str:
    return re.sub(r"//[^/@\s]*@", "//", " ".join(str(text).split()))


def artifact_fault(place: str, error: Exception) -> str:
    """Returns what to tell the user about an artifact store that cannot be written."""
    cause = _without_passwords(f"{type(error).__name__}: {error}")[:300]
    return (
        f"MLflow's artifact store, {_without_passwords(place)}, cannot be written ({cause}). Runs, parameters and "
        "metrics arrive without it, but not the report, the model or the confusion matrices. Give the server a "
        "store that it may write to (--artifacts-destination), or give this machine access to that one."
    )


@dataclass(frozen=True)
class Tracking:
    uri: str
    #: For a database. A server decides by itself where artifacts go.
    artifacts: str | None = None

    @classmethod
    def of(cls, workspace: Location) -> "Tracking":
        """SQLite cannot live in an object store, so such a workspace's database stays on this machine."""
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
            uri = f"sqlite:///{Path(uri.removeprefix('sqlite:///') or home / 'mlflow.db').resolve()}"
        return cls(uri, str(home / "_artifacts"))

    def __str__(self) -> str:
        return re.sub(r"//[^/@]*@", "//", self.uri)  # without a password

    @property
    def database(self) -> Path | None:
        return Path(self.uri.removeprefix("sqlite:///")) if self.uri.startswith("sqlite:///") else None

    def check(self, experiment: str, artifact: bool = False) -> None:
        """Writes a run to the experiment and deletes it, as a server may let anyone ask whether it is up.

        With `artifact`, the run gets a file too. Raises StudyError, which names what could not be written.
        """
        from mlflow.exceptions import MlflowException

        try:
            client = self.client()
            run = client.create_run(self.experiment(client, experiment), run_name="check")
            try:
                if artifact:
                    client.log_text(run.info.run_id, "", "check.txt")
            except Exception as error:  # each kind of store has errors of its own
                raise StudyError(artifact_fault(run.info.artifact_uri, error)) from error
            finally:
                client.set_terminated(run.info.run_id)
                client.delete_run(run.info.run_id)
        except (MlflowException, requests.RequestException, OSError) as error:
            raise StudyError(self._explain(error)) from error

    def _explain(self, error: Exception) -> str:
        said = _without_passwords(error)
        if re.search(
            r"\b40[13]\b|UNAUTHENTICATED|PERMISSION_DENIED|not authenticated",
            f"{said} {getattr(error, 'error_code', '')}",
        ):
            return (
                f"MLflow at {self} refuses to be written to (401 or 403). Set MLFLOW_TRACKING_TOKEN, or "
                "MLFLOW_TRACKING_USERNAME and MLFLOW_TRACKING_PASSWORD, for an account that may."
            )
        if re.search("Connection refused|Max retries|timed out|NameResolution", said) and "SSL" not in said:
            return f"MLflow does not answer at {self}. Start it, or unset MLFLOW_TRACKING_URI."
        return f"MLflow at {self} cannot be written to: {said[:300]}"

    def experiment(self, client: Any, name: str) -> str:
        """Its id, once it has been made or brought back."""
        found = client.get_experiment_by_name(name)
        if found is None:
            place = self.artifacts and f"{self.artifacts}/{digest(name)}"
            return client.create_experiment(name, place, {"mlflow.experimentKind": "custom_model_development"})
        if found.lifecycle_stage == "deleted":
            client.restore_experiment(found.experiment_id)
        return found.experiment_id

    def client(self) -> Any:
        # We retry for as long as it takes ourselves, and MLflow's own retries would hold up the end for minutes.
        os.environ.setdefault("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
        os.environ.setdefault("MLFLOW_HTTP_REQUEST_TIMEOUT", "30")
        from mlflow import MlflowClient

        if not self.database:
            return MlflowClient(self.uri)
        self.database.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(self.database.with_name(f".{self.database.name}.lock")):  # two migrations at once would collide
            return MlflowClient(self.uri)
