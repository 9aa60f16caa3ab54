"""Reads a hypnogram with the user's own function, which `--reader` or a card names as `my_pkg.mod:read`."""

import hashlib
import importlib
import inspect
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from study.common.errors import StudyError
from study.ingest.hypnograms.annotations import annotations_to_bouts
from study.ingest.hypnograms.hypnogram import Hypnogram, NoStagesError, ReadContext
from study.ingest.recordings.recording import Annotation

_RESULT = "three lists of one length: onsets in seconds, durations in seconds, and stages"


class ReaderFailedError(NoStagesError):
    """Says that the user's reader raised an error for a file, which may be no hypnogram at all."""


def find_reader(name: str) -> Callable[[Path], Any]:
    """Imports and returns the function that is named as `module:function`. Raises StudyError if there is none."""
    module, _, attribute = name.partition(":")
    if not module or not attribute:
        raise StudyError(f"--reader {name}: give a function as my_pkg.mod:read.")
    try:
        function = getattr(importlib.import_module(module), attribute)
    except Exception as error:  # a user's module can fail in any way
        raise StudyError(
            f"--reader {name} cannot be loaded: {type(error).__name__}: {error}. "
            "The module must be importable from the current folder."
        ) from error
    if not callable(function):
        raise StudyError(f"--reader {name} is not a function.")
    return function


def reader_digest(name: str) -> str:
    """Returns a hash of the reader's name and of the file that defines it, by which an edit is noticed."""
    source = b""
    with suppress(OSError, TypeError):
        source = Path(inspect.getfile(find_reader(name))).read_bytes()
    return hashlib.sha256(name.encode() + source).hexdigest()


def read(name: str, path: Path, context: ReadContext) -> Hypnogram | None:
    """Calls the reader, and checks its result as a table's rows are checked. Returns None if the reader does.

    Raises:
        ReaderFailedError: If the reader raises an error.
        StudyError: If its result has another form, or a stage in it is not understood.
    """
    try:
        result = find_reader(name)(path)
    except Exception as error:  # a user's function can fail in any way
        raise ReaderFailedError(f"{name} raised {type(error).__name__}: {error}.") from error
    if result is None:
        return None
    try:
        onsets_s, durations_s, stages = result
        rows = zip(onsets_s, durations_s, stages, strict=True)
        annotations = [Annotation(float(onset_s), float(length_s), str(stage)) for onset_s, length_s, stage in rows]
    except (TypeError, ValueError) as error:
        raise StudyError(f"{name} must return {_RESULT} ({error}).") from error
    context.inferred["columns"] = f"as {name} gives them"
    return Hypnogram(annotations_to_bouts(annotations, context, is_stage_column=True))
