"""Defines the one kind of error that users are meant to read, and helps to word its messages."""

import traceback
from collections.abc import Iterable

from pydantic import ValidationError


class StudyError(Exception):
    """Raised for bad input, or an environment that a study cannot run in. Commands print it and exit with status 2."""


def join_names(names: Iterable[object], limit: int = 8) -> str:
    """Joins names with commas for a message. Those beyond `limit` are only counted, as in `a, b and 3 more`."""
    listed = [str(name) for name in names]
    more = f" and {len(listed) - limit} more" if len(listed) > limit else ""
    return ", ".join(listed[:limit]) + more


def describe_exception(error: BaseException, user_modules: Iterable[str] = ()) -> str:
    """Returns an error in one line, with the last file and line that it passed through in these modules' packages.

    Of an error that Ray has wrapped, it is the last line, which names the cause.
    """
    lines = [line.strip() for line in str(error).splitlines() if line.strip()] or [""]
    if type(error).__module__.startswith("ray"):
        return lines[-1][:600]
    packages = {module.partition(".")[0] for module in user_modules}
    place = ""
    for frame, line in traceback.walk_tb(error.__traceback__):
        if frame.f_globals.get("__name__", "").partition(".")[0] in packages:
            place = f" ({frame.f_code.co_filename}, line {line})"
    return f"{type(error).__name__}: {lines[0][:300]}{place}"


def describe_validation_error(error: ValidationError) -> str:
    """Returns the first problem that pydantic found, in one line that names the key."""
    problem = error.errors()[0]
    key = ".".join(str(part) for part in problem["loc"] if not any(bracket in str(part) for bracket in "[("))
    cause = problem["msg"].removeprefix("Value error, ").replace("Input should", "should")
    if problem["type"] == "extra_forbidden":
        return f"{key} is not a known key"
    if problem["type"] == "missing":
        return f"{key} is missing"
    return f"{key}={problem['input']!r}: {cause}" if key else cause


def check_format_version(content: object, newest: int, name: str) -> None:
    """Raises StudyError unless a file's `content` is a dict whose `format_version` is at most `newest`."""
    version = content.get("format_version") if isinstance(content, dict) else None
    if not isinstance(version, int):
        raise StudyError(f"{name} has no format version, so sleepsweep did not write it.")
    if version > newest:
        raise StudyError(f"{name} has format {version}, and this sleepsweep reads up to {newest}. Upgrade sleepsweep.")
