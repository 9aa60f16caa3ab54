"""Reads a hypnogram in a JSON or NumPy file, by converting it to rows of text cells like those of any other table."""

import io
import json
from typing import Any

import numpy as np

from study.common.text import Sheet
from study.ingest.hypnograms.formats.base import Format, HypnogramFile
from study.ingest.hypnograms.headers import match_column_name
from study.ingest.hypnograms.hypnogram import Hypnogram, ReadContext, UnknownFormatError
from study.ingest.hypnograms.scorers import is_person, is_program
from study.ingest.hypnograms.tables import read_table
from study.ingest.recordings.recording import wrap_reader_errors

MAX_ARRAY_SIZE = 2_000_000


def _format_cell(value: Any) -> str:
    """Returns a JSON value as the text of a table cell. A null becomes `?`, the label for unscored."""
    return "?" if value is None else str(value).strip()


def _is_scalar(value: Any) -> bool:
    """Returns whether a parsed JSON value is neither a list nor an object."""
    return not isinstance(value, list | dict)


def _is_stage_key(key: str) -> bool:
    """Returns whether a JSON key is a known name for a column of stages or labels."""
    match = match_column_name(key)
    return match is not None and match.role in ("stage", "label")


def _list_to_sheet(items: list[Any]) -> Sheet:
    """Converts a JSON list of stages, of objects or of rows to table rows. Of any other, it uses the first item."""
    if all(map(_is_scalar, items)):
        return [["stage"], *([_format_cell(item)] for item in items)]
    if all(isinstance(item, dict) for item in items):
        keys = list(dict.fromkeys(key for item in items for key, value in item.items() if _is_scalar(value)))
        if not keys:
            return []
        return [keys, *([_format_cell(item.get(key, "")) for key in keys] for item in items)]
    if all(isinstance(item, list) and all(map(_is_scalar, item)) for item in items):
        return [[_format_cell(value) for value in item] for item in items]
    return _to_sheet(items[0])


def _dict_to_sheet(content: dict[str, Any]) -> Sheet:
    """Converts a JSON object to table rows, or returns no rows if it is unclear where its stages are.

    The object may map epoch numbers to stages, map column names to columns, or hold the stages under one key.
    In the last two cases, its scalar entries become comment lines above the table.
    """
    if all(key.isdecimal() and _is_scalar(value) for key, value in content.items()):
        return [["epoch", "stage"], *([key, _format_cell(value)] for key, value in content.items())]
    comments = [[f"# {key}: {value}"] for key, value in content.items() if _is_scalar(value)]
    nested = {key: value for key, value in content.items() if value and not _is_scalar(value)}
    lists = {key: list(value.values()) if isinstance(value, dict) else value for key, value in nested.items()}
    named = {
        key: values for key, values in lists.items() if match_column_name(key) or is_person(key) or is_program(key)
    }
    columns = {key: values for key, values in named.items() if all(map(_is_scalar, values))}
    if len(columns) > 1 and len({len(values) for values in columns.values()}) == 1:
        rows = [[_format_cell(value) for value in row] for row in zip(*columns.values(), strict=True)]
        return [*comments, list(columns), *rows]
    stage_keys = [key for key in nested if _is_stage_key(key)] or list(nested)
    if len(stage_keys) != 1:
        return []
    return comments + _to_sheet(nested[stage_keys[0]])


def _to_sheet(content: Any) -> Sheet:
    """Converts a parsed JSON list or object to table rows. Anything else, or an empty one, gives no rows."""
    if isinstance(content, list) and content:
        return _list_to_sheet(content)
    if isinstance(content, dict) and content:
        return _dict_to_sheet(content)
    return []


def _is_json(file: HypnogramFile) -> bool:
    """Returns whether a file holds a JSON list or object."""
    try:
        return file.text.startswith(("[", "{")) and json.loads(file.text) is not None
    except (ValueError, RecursionError):
        return False


def read_json(file: HypnogramFile, context: ReadContext) -> Hypnogram:
    """Reads a JSON list of stages, of rows or of objects, or an object that holds one."""
    sheet = _to_sheet(json.loads(file.text))
    if all(cells and cells[0].startswith("#") for cells in sheet):
        raise UnknownFormatError("JSON in which we find no list of stages")
    return read_table(sheet, context)


def read_numpy(file: HypnogramFile, context: ReadContext) -> Hypnogram:
    """Reads a `.npy` array of stages or of rows. Nothing is unpickled."""
    with wrap_reader_errors("a NumPy array"):
        array = np.load(io.BytesIO(file.data), allow_pickle=False).squeeze()
    sheet = _to_sheet(array.tolist()) if array.size <= MAX_ARRAY_SIZE else []
    if not sheet:
        raise UnknownFormatError("an array that is no list of stages")
    return read_table(sheet, context)


JSON_FORMAT = Format((".json",), _is_json, read_json)
NUMPY_FORMAT = Format((".npy",), lambda file: file.suffix == ".npy", read_numpy)
