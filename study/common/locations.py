"""Paths on a disk or in an object store, behind one small class."""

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
PATIENCE_S = 180
_BUSY = re.compile(
    r"SLOW_?DOWN|UNAVAILABLE|INTERNAL(_FAILURE|_?ERROR|:)|THROTTL|RESOURCE_EXHAUSTED|REQUEST_?TIMEOUT|"
    r"(status|code):? ?\(?(429|50[0234])",
    re.IGNORECASE,
)
_AWAY = re.compile("NETWORK_CONNECTION|curlCode|timed? ?out|connection|DEADLINE", re.IGNORECASE)
_answered: set[str] = set()


@functools.cache
def _object_store(scheme: str, bucket: str) -> fs.FileSystem:
    endpoint = os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL")
    if scheme == "s3" and endpoint:  # from_uri would ask Amazon for the bucket's region
        region = os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION") or "us-east-1"
        return fs.S3FileSystem(endpoint_override=endpoint, region=region)
    return fs.FileSystem.from_uri(f"{scheme}://{bucket}")[0]


def _is_passing(error: OSError, answered_before: bool) -> bool:
    """A store that has never answered is more likely misnamed than away."""
    return bool(_BUSY.search(str(error)) or (answered_before and _AWAY.search(str(error))))


@dataclass(frozen=True)
class Location:
    """An absolute path, or an `s3://` or `gs://` address."""

    uri: str

    @classmethod
    def of(cls, place: str | os.PathLike[str]) -> Location:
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
        return "://" in self.uri

    @property
    def path(self) -> str:
        return self.uri.split("://")[-1]

    @property
    def name(self) -> str:
        return self.uri.rsplit("/", 1)[-1]

    @property
    def filesystem(self) -> fs.FileSystem:
        if not self.remote:
            return fs.LocalFileSystem()
        return _object_store(self.uri.split("://")[0], self.path.split("/")[0])

    def patiently(self, action: Callable[[], T]) -> T:
        """Does something to this place that is safe to do twice, backing off while its store has a passing fault."""
        bucket, deadline, pause_s = self.path.split("/")[0], time.monotonic() + PATIENCE_S, 0.25
        while True:
            try:
                result = action()
            except OSError as error:
                if not (self.remote and _is_passing(error, bucket in _answered)) or time.monotonic() > deadline:
                    raise
                time.sleep(pause_s * (0.5 + random.SystemRandom().random()))
                pause_s = min(2 * pause_s, 15)
            else:
                _answered.add(bucket)
                return result

    def _kind(self) -> fs.FileType:
        return self.patiently(lambda: self.filesystem.get_file_info(self.path).type)

    def exists(self) -> bool:
        return self._kind() != fs.FileType.NotFound

    def children(self) -> list[Location]:
        found = self.patiently(lambda: self.filesystem.get_file_info(fs.FileSelector(self.path, allow_not_found=True)))
        return [self / name for name in sorted(info.base_name for info in found)]

    def read(self) -> bytes:
        def whole() -> bytes:
            with self.filesystem.open_input_file(self.path) as file:
                return file.read()

        return self.patiently(whole)

    def _upload(self, data: bytes | memoryview) -> None:
        with self.filesystem.open_output_stream(self.path, compression=None) as stream:
            stream.write(data)

    def write(self, content: str | bytes | memoryview, *, durable: bool = False) -> None:
        """All or nothing. With `durable`, the content survives a power cut as well."""
        data = content.encode() if isinstance(content, str) else content
        if self.remote:
            self.patiently(lambda: self._upload(data))
            return
        target = Path(self.uri)
        target.parent.mkdir(parents=True, exist_ok=True)
        draft = target.with_name(f".{uuid.uuid4().hex}.part")
        try:
            with draft.open("wb") as file:
                file.write(data)
                if durable:
                    file.flush()
                    os.fsync(file.fileno())
            draft.replace(target)
        except OSError as error:
            draft.unlink(missing_ok=True)
            raise OSError(error.errno, error.strerror, self.uri) from error

    def delete(self) -> None:
        self.patiently(self._remove)

    def _remove(self) -> None:
        kind = self.filesystem.get_file_info(self.path).type
        if kind == fs.FileType.Directory:
            self.filesystem.delete_dir(self.path)
        elif kind == fs.FileType.File:
            self.filesystem.delete_file(self.path)

    def read_json(self) -> Any:
        try:
            return json.loads(self.read())
        except ValueError as error:
            raise StudyError(f"{self} is damaged: {error}.") from error


def digest(*parts: object, length: int = 12) -> str:
    """A stable short name for anything that JSON can spell."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=str).encode()).hexdigest()[:length]


def cache_folder() -> Path:
    """Where downloads and other things that can be made again are kept."""
    default = Path(os.environ.get("XDG_CACHE_HOME", "~/.cache")) / "sleepsweep"
    return Path(os.environ.get("STUDY_CACHE", default)).expanduser()
