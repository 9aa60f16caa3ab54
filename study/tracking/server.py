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

    def check(self) -> None:
        if self.uri.startswith("http"):
            try:
                requests.get(f"{self.uri.rstrip('/')}/health", timeout=10)
            except requests.exceptions.SSLError:
                pass  # it answers; MLflow has its own settings for certificates
            except requests.RequestException as error:
                raise StudyError(
                    f"MLflow does not answer at {self}. Start it, or unset MLFLOW_TRACKING_URI."
                ) from error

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
