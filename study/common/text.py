"""Text files and spreadsheets, however they were saved."""

import codecs
import csv
import datetime
import json
import unicodedata
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml

from study.common.errors import StudyError

MAX_BYTES = 32 * 2**20
SEPARATORS = "\t;|,"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(data: bytes) -> str:
    """UTF-8 if it is that, else Windows-1252."""
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def read_small(path: Path, limit: int = MAX_BYTES) -> bytes:
    try:
        if path.stat().st_size > limit:
            raise StudyError(f"{path.name} is over the limit of {limit >> 20} MB for this kind of file.")
        return path.read_bytes()
    except OSError as error:
        raise StudyError(f"cannot read {path}: {error.strerror}.") from error


def to_text(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data[:400].count(0) > len(data[:400]) / 4:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    text = data.decode(encoding, errors="replace") if encoding else decode(data)
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").strip("\ufeff\x1a\0")


class _UniqueKeys(yaml.SafeLoader):
    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        keys = Counter(key.value for key, _ in node.value if isinstance(key, yaml.ScalarNode))
        for key, count in keys.items():
            if count > 1:
                raise yaml.MarkedYAMLError(problem=f"{key!r} is given twice", problem_mark=node.start_mark)
        return super().construct_mapping(node, deep)


def parse_document(data: bytes, name: object) -> Any:
    """YAML or JSON."""
    text = to_text(data)
    if not data.startswith(tuple(mark for mark, _ in _MARKS)) and b"\0" not in data:
        try:
            data.decode()
        except UnicodeDecodeError as error:  # names in it must match exactly, so its code page cannot be guessed
            line = data.count(b"\n", 0, error.start) + 1
            raise StudyError(f"{name}, line {line} is not UTF-8. Save the file as UTF-8.") from error
    with suppress(ValueError):  # YAML would misread some of JSON's escapes
        return json.loads(text.replace("\n", " "), object_pairs_hook=_unique)
    try:
        return yaml.load(text.expandtabs(2), _UniqueKeys)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        where = f", line {mark.line + 1}" if mark else ""
        cause = getattr(error, "problem", None) or "it is not text"
        raise StudyError(f"{name}{where} is not valid YAML or JSON: {cause}.") from error


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(dict(pairs)) < len(pairs):
        raise ValueError("a key is given twice")
    return dict(pairs)


def _cell(value: object) -> str:
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    if isinstance(value, datetime.timedelta):
        return str(value.total_seconds())
    return str(value).strip()


def _sheets(path: Path) -> list[list[list[str]]]:
    from python_calamine import CalamineWorkbook

    try:
        with path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
        sheets = (book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in book.sheet_names)
        return [[[_cell(value) for value in row] for row in sheet] for sheet in sheets]
    except KeyboardInterrupt:
        raise
    except BaseException as error:  # a panic in the Rust reader is no Exception
        raise StudyError(f"{path.name} is not a readable spreadsheet: {error}.") from error


def read_tables(path: Path) -> list[list[list[str]]]:
    """The cells of each sheet, by row; a text file is one sheet. Blank rows are kept, so line numbers hold."""
    data = read_small(path)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _sheets(path)
    lines = to_text(data).split("\n")
    filled = [line for line in lines if line.strip()]
    # A title may hold anything, so the separator is the one that most lines have.
    separator = next((mark for mark in SEPARATORS if 2 * sum(mark in line for line in filled) > len(filled)), None)
    try:
        rows = csv.reader(lines, delimiter=separator or "\x1f", skipinitialspace=True)
        return [[[unicodedata.normalize("NFKC", cell).strip(" \t\0") for cell in row] for row in rows]]
    except csv.Error as error:
        raise StudyError(f"{path.name} is not a readable table: {error}.") from error
