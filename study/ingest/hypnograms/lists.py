"""Hypnograms in JSON and NumPy's files, laid out as the table that they are."""

import io
import json
from typing import Any

import numpy as np

from study.ingest.hypnograms.headings import role_of
from study.ingest.hypnograms.reading import NoStages
from study.ingest.recordings.formats import library_errors

Sheet = list[list[str]]


def _cell(value: Any) -> str:
    return "?" if value is None else str(value).strip()


def _is_flat(value: Any) -> bool:
    return not isinstance(value, list | dict)


def _from_list(items: list[Any]) -> Sheet:
    if all(map(_is_flat, items)):
        return [["stage"], *([_cell(item)] for item in items)]
    if all(isinstance(item, dict) for item in items):
        keys = list(dict.fromkeys(key for item in items for key, value in item.items() if _is_flat(value)))
        return [keys, *([_cell(item.get(key, "")) for key in keys] for item in items)] if keys else []
    if all(isinstance(item, list) and all(map(_is_flat, item)) for item in items):
        return [[_cell(value) for value in item] for item in items]
    return _sheet(items[0])


def _sheet(content: Any) -> Sheet:
    if isinstance(content, list):
        return _from_list(content) if content else []
    if not isinstance(content, dict) or not content:
        return []
    if all(key.isdecimal() and _is_flat(value) for key, value in content.items()):
        return [["epoch", "stage"], *([key, _cell(value)] for key, value in content.items())]
    title = [[f"# {key}: {value}"] for key, value in content.items() if _is_flat(value)]
    nested = {key: value for key, value in content.items() if value and not _is_flat(value)}
    columns = {key: list(value.values()) if isinstance(value, dict) else value for key, value in nested.items()}
    named = {key: column for key, column in columns.items() if role_of(key) and all(map(_is_flat, column))}
    if len(named) > 1 and len({len(column) for column in named.values()}) == 1:
        return [*title, list(named), *([_cell(value) for value in row] for row in zip(*named.values(), strict=True))]
    staged = [key for key in nested if (role_of(key) or ("",))[0] in ("stage", "label")] or list(nested)
    return title + _sheet(nested[staged[0]]) if len(staged) == 1 else []


def json_sheet(text: str) -> Sheet | None:
    """None for text that is not JSON."""
    try:
        content = json.loads(text)
    except (ValueError, RecursionError):
        return None
    if not (sheet := _sheet(content)):
        raise NoStages("it holds no list of sleep stages.")
    return sheet


def numpy_sheet(data: bytes) -> Sheet:
    with library_errors("a NumPy array"):
        array = np.load(io.BytesIO(data), allow_pickle=False).squeeze()
    if array.size > 2_000_000 or not (sheet := _sheet(array.tolist())):
        raise NoStages("it holds no list of sleep stages.")
    return sheet
