"""Reads and writes files on a disk or in an object store, through one small class."""

from __future__ import annotations

import functools
import hashlib
import json
import os
import random
import re
import time
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from pyarrow import fs

from study.common.errors import StudyError

T = TypeVar("T")
#: How long an object store may keep failing before the study gives up.
RETRY_LIMIT_S = 180
_THROTTLED = re.compile(
    r"SLOW_?DOWN|UNAVAILABLE|INTERNAL(_FAILURE|_?ERROR|:)|THROTTL|RESOURCE_EXHAUSTED|REQUEST_?TIMEOUT|"
    r"(status|code):? ?\(?(429|50[0234])",
    re.IGNORECASE,
)
_UNREACHABLE = re.compile("NETWORK_CONNECTION|curlCode|timed? ?out|connection|DEADLINE", re.IGNORECASE)
_LOCAL = fs.LocalFileSystem()
_reached_buckets: set[str] = set()


@functools.cache
def _object_store(scheme: str, bucket: str) -> fs.FileSystem:
    """Returns pyarrow's file system for an `s3` or `gs` bucket, on the S3 endpoint that the environment names."""
    endpoint = os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL")
    if scheme == "s3" and endpoint:  # from_uri would ask Amazon for the bucket's region
        region = os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION") or "us-east-1"
        return fs.S3FileSystem(endpoint_override=endpoint, region=region)
    return fs.FileSystem.from_uri(f"{scheme}://{bucket}")[0]


def _is_transient(error: OSError, reached_before: bool) -> bool:
    """Returns whether an object store's error is worth a retry.

    A connection error is only if the bucket has been reached before. Otherwise its address is more likely wrong.
    """
    return bool(_THROTTLED.search(str(error)) or (reached_before and _UNREACHABLE.search(str(error))))


@dataclass(frozen=True)
class Location:
    """An absolute path, or an `s3://` or `gs://` address."""

    uri: str

    @classmethod
    def of(cls, place: str | os.PathLike[str]) -> Location:
        """Returns the location of a path or an address. Raises StudyError for an unknown scheme."""
        text = os.fspath(place).removeprefix("file://")
        if "://" not in text:
            return cls(str(Path(text).expanduser().resolve()))
        if not re.match(r"(s3|gs)://[^/]", text):
            raise StudyError(f"{text}: give a path, or an s3:// or gs:// address.")
        return cls(text.rstrip("/"))

    def __str__(self) -> str:
        return self.uri

    def __fspath__(self) -> str:
        return self.uri

    def __truediv__(self, name: str) -> Location:
        return Location(f"{self.uri.rstrip('/')}/{name}")

    @property
    def remote(self) -> bool:
        """Whether it is in an object store."""
        return "://" in self.uri

    @property
    def path(self) -> str:
        """Its path within its file system: the address without the scheme."""
        return self.uri.split("://")[-1]

    @property
    def name(self) -> str:
        """The last part of its path."""
        return self.uri.rsplit("/", 1)[-1]

    @property
    def parent(self) -> Location:
        """The folder that it is in."""
        return Location(self.uri.rpartition("/")[0] or "/")

    @property
    def filesystem(self) -> fs.FileSystem:
        """The pyarrow file system that it is on."""
        if not self.remote:
            return _LOCAL
        return _object_store(self.uri.split("://")[0], self.path.split("/")[0])

    def with_retries(self, action: Callable[[], T]) -> T:
        """Returns `action()`, and retries it with exponential backoff on an object store's transient errors.

        The action must be safe to repeat.
        """
        bucket = self.path.split("/")[0]
        deadline = time.monotonic() + RETRY_LIMIT_S
        pause_s = 0.25
        while True:
            try:
                result = action()
            except OSError as error:
                if (
                    not (self.remote and _is_transient(error, bucket in _reached_buckets))
                    or time.monotonic() > deadline
                ):
                    raise
                time.sleep(pause_s * (0.5 + random.SystemRandom().random()))
                pause_s = min(2 * pause_s, 15)
            else:
                _reached_buckets.add(bucket)
                return result

    def _file_type(self) -> fs.FileType:
        return self.with_retries(lambda: self.filesystem.get_file_info(self.path).type)

    def exists(self) -> bool:
        """Returns whether there is a file or a folder here."""
        return self._file_type() != fs.FileType.NotFound

    def children(self) -> list[Location]:
        """Returns what is in this folder, sorted by name. A folder that does not exist is empty."""
        found = self.with_retries(
            lambda: self.filesystem.get_file_info(fs.FileSelector(self.path, allow_not_found=True))
        )
        return [self / name for name in sorted(info.base_name for info in found)]

    def read(self) -> bytes:
        """Returns the file's content."""

        def read_once() -> bytes:
            with self.filesystem.open_input_file(self.path) as file:
                return file.read()

        return self.with_retries(read_once)

    def _upload(self, data: bytes | memoryview) -> None:
        with self.filesystem.open_output_stream(self.path, compression=None) as stream:
            stream.write(data)

    def write(self, content: str | bytes | memoryview, *, durable: bool = False) -> None:
        """Writes the file atomically, and makes its folder. With `durable`, the content also survives a power cut."""
        data = content.encode() if isinstance(content, str) else content
        if self.remote:
            self.with_retries(lambda: self._upload(data))
            return
        target = Path(self.uri)
        target.parent.mkdir(parents=True, exist_ok=True)
        temporary = target.with_name(f".{uuid.uuid4().hex}.part")
        try:
            with temporary.open("wb") as file:
                file.write(data)
                if durable:
                    file.flush()
                    os.fsync(file.fileno())
            temporary.replace(target)
        except OSError as error:
            temporary.unlink(missing_ok=True)
            raise OSError(error.errno, error.strerror, self.uri) from error

    def delete(self) -> None:
        """Deletes the file, or the folder with all that is in it. Does nothing if there is none."""
        self.with_retries(self._remove)

    def _remove(self) -> None:
        kind = self.filesystem.get_file_info(self.path).type
        if kind == fs.FileType.Directory:
            self.filesystem.delete_dir(self.path)
        elif kind == fs.FileType.File:
            self.filesystem.delete_file(self.path)

    def read_json(self) -> Any:
        """Returns the file's content, parsed as JSON. Raises StudyError if it is not JSON."""
        try:
            return json.loads(self.read())
        except ValueError as error:
            raise StudyError(f"{self} is damaged: {error}.") from error


def digest(*parts: object, length: int = 12) -> str:
    """Returns a short SHA-256 hash of the arguments' JSON form, which is the same in every process.

    It raises TypeError for any other object. Hashes are stored, and an object's repr changes with its class.
    """
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:length]


def cache_folder() -> Path:
    """Returns the folder for downloads, and for other files that can be made again."""
    default = Path(os.environ.get("XDG_CACHE_HOME", "~/.cache")) / "sleepsweep"
    return Path(os.environ.get("STUDY_CACHE", default)).expanduser()
