"""The one kind of error that users are meant to read."""

from collections.abc import Iterable

from pydantic import ValidationError


class StudyError(Exception):
    """Bad input, or surroundings that a study cannot run in. Commands print it and exit with status 2."""


def some(names: Iterable[object], limit: int = 8) -> str:
    """A list short enough for a message."""
    listed = [str(name) for name in names]
    more = f" and {len(listed) - limit} more" if len(listed) > limit else ""
    return ", ".join(listed[:limit]) + more


def explain(error: ValidationError) -> str:
    """The first fault that pydantic found, in a line."""
    fault = error.errors()[0]
    where = ".".join(str(part) for part in fault["loc"] if not any(mark in str(part) for mark in "[("))
    cause = fault["msg"].removeprefix("Value error, ").replace("Input should", "should")
    if fault["type"] == "extra_forbidden":
        return f"{where} is not a known key"
    if fault["type"] == "missing":
        return f"{where} is missing"
    return f"{where}={fault['input']!r}: {cause}" if where else cause


def check_format(found: object, known: int, what: str) -> None:
    if not isinstance(found, int):
        raise StudyError(f"{what} has no format version, so sleepsweep did not write it.")
    if found > known:
        raise StudyError(f"{what} has format {found}, and this sleepsweep reads up to {known}. Upgrade sleepsweep.")
