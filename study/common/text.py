"""Reads text files, YAML, JSON and spreadsheets, in whichever encoding they were saved."""

import codecs
import csv
import datetime
import json
import unicodedata
import warnings
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml

from study.common.errors import StudyError

#: The cells of a spreadsheet's sheet or of a text table, as a list of rows.
Sheet = list[list[str]]

MAX_BYTES = 32 * 2**20
SEPARATORS = "\t;|,"
_ENCODING_OF_BYTE_ORDER_MARK = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
#: The first bytes of a zip file (.xlsx, .ods) and of an OLE2 file (.xls).
_SPREADSHEET_MAGIC = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def decode_utf8_or_cp1252(data: bytes) -> str:
    """Decodes bytes as UTF-8 or, if they are not valid UTF-8, as Windows-1252."""
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def read_small_file(path: Path, limit: int = MAX_BYTES) -> bytes:
    """Returns a file's bytes, and raises StudyError if it cannot be read or has more than `limit` bytes."""
    try:
        if path.stat().st_size > limit:
            raise StudyError(f"{path.name} is over the limit of {limit >> 20} MB for this kind of file.")
        return path.read_bytes()
    except OSError as error:
        raise StudyError(f"cannot read {path}: {error.strerror}.") from error


def _detect_utf16_or_utf32(data: bytes) -> str | None:
    """Returns the name of the encoding if the bytes are UTF-16 or UTF-32 text, and None otherwise."""
    for byte_order_mark, encoding in _ENCODING_OF_BYTE_ORDER_MARK.items():
        if data.startswith(byte_order_mark):
            return encoding
    # Without a byte order mark, UTF-16 shows in its many zero bytes.
    if data[:400].count(0) > len(data[:400]) / 4:
        return "utf-16-le" if data[0] else "utf-16-be"
    return None


def decode_text(data: bytes) -> str:
    """Decodes a text file in any common encoding, and normalises its line endings and non-breaking spaces."""
    encoding = _detect_utf16_or_utf32(data)
    text = data.decode(encoding, errors="replace") if encoding else decode_utf8_or_cp1252(data)
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").strip("\ufeff\x1a\0")


class _Loader(yaml.SafeLoader):
    """Loads YAML safely and without its guesses, and refuses a mapping that has the same key twice."""

    def resolve(self, kind: type[yaml.Node], value: str, implicit: tuple[bool, bool]) -> str:
        """Returns a node's tag. A value is a number or a truth value only if YAML would write that just so.

        So `1:10`, `032`, `1.10`, `no` and dates stay text, which the field that gets them reads as it does a flag.
        Whatever `yaml.safe_dump` wrote keeps its meaning.
        """
        tag: str = super().resolve(kind, value, implicit)
        kind_of_value = tag.rpartition(":")[2]
        if kind_of_value in ("int", "float", "bool"):
            with suppress(ValueError):
                meant = self.yaml_constructors[tag](self, yaml.ScalarNode(tag, value))
                if yaml.representer.SafeRepresenter().represent_data(meant).value == value or value.endswith("inf"):
                    return tag
        return tag if kind_of_value in ("map", "seq", "null", "merge") else self.DEFAULT_SCALAR_TAG

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        """Returns the dict for a YAML mapping, and raises a YAML error if a key is repeated."""
        keys = Counter(key.value for key, _ in node.value if isinstance(key, yaml.ScalarNode))
        for key, count in keys.items():
            if count > 1:
                raise yaml.MarkedYAMLError(problem=f"{key!r} is given twice", problem_mark=node.start_mark)
        return super().construct_mapping(node, deep)


def _dict_with_unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Returns the key-value pairs as a dict, and raises ValueError if a key is repeated."""
    if len(dict(pairs)) < len(pairs):
        raise ValueError("a key is given twice")
    return dict(pairs)


def _float_or_text(text: str) -> float | str:
    """Returns a JSON number as a float, or as its text if that would be lost, as of `1.10`."""
    return float(text) if repr(float(text)) == text or "e" in text.lower() else text


def parse_document(data: bytes, name: object) -> Any:
    """Parses the bytes of a YAML or JSON file.

    Args:
        data: The file's content, in UTF-8, UTF-16 or UTF-32.
        name: What to call the file in an error message.

    Raises:
        StudyError: If the file has another encoding, is not valid, or repeats a key.
    """
    text = decode_text(data)
    if not data.startswith(tuple(_ENCODING_OF_BYTE_ORDER_MARK)) and b"\0" not in data:
        try:
            data.decode()
        except UnicodeDecodeError as error:  # names in it must match exactly, so its code page cannot be guessed
            line = data.count(b"\n", 0, error.start) + 1
            raise StudyError(f"{name}, line {line} is not UTF-8. Save the file as UTF-8.") from error
    with suppress(ValueError):  # JSON is tried first, because YAML would misread some of its escapes
        return json.loads(text.replace("\n", " "), object_pairs_hook=_dict_with_unique_keys, parse_float=_float_or_text)
    try:
        return yaml.load(text.expandtabs(2), _Loader)
    except yaml.YAMLError as error:
        position = getattr(error, "problem_mark", None)
        where = f", line {position.line + 1}" if position else ""
        cause = getattr(error, "problem", None) or "it is not text"
        raise StudyError(f"{name}{where} is not valid YAML or JSON: {cause}.") from error


def _format_cell(value: object) -> str:
    """Returns a spreadsheet cell as text, with a whole number as an integer and a duration in seconds."""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    if isinstance(value, datetime.timedelta):
        return str(value.total_seconds())
    return str(value).strip()


def is_spreadsheet(data: bytes) -> bool:
    """Returns whether a file's bytes begin as those of an Excel or OpenDocument file do."""
    return data.startswith(_SPREADSHEET_MAGIC)


def _read_sheet_with_openpyxl(path: Path, name: str) -> list[list[object]]:
    """Reads one sheet of an `.xlsx` file slowly. A date or time that is out of range becomes `#VALUE!`."""
    import openpyxl

    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        rows = openpyxl.load_workbook(file, data_only=True)[name].iter_rows(values_only=True)
        return [["" if value is None else value for value in row] for row in rows]


def _read_spreadsheet(path: Path) -> dict[str, Sheet]:
    """Reads every sheet of an Excel or OpenDocument file as rows of text cells. One that is damaged is left out."""
    from python_calamine import CalamineWorkbook

    sheets: dict[str, Sheet] = {}
    cause: BaseException | None = None
    try:
        with path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
        for name in book.sheet_names:
            rows: list[list[Any]] | None = None
            try:
                rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            except KeyboardInterrupt:
                raise
            except BaseException as error:  # one odd cell makes the Rust reader panic, which is no Exception
                cause = error
                with suppress(Exception):
                    rows = _read_sheet_with_openpyxl(path, name)
            if rows is not None:
                sheets[name] = [[_format_cell(value) for value in row] for row in rows]
    except KeyboardInterrupt:
        raise
    except BaseException as error:
        cause = error
    if not sheets:
        raise StudyError(f"{path.name} is not a readable spreadsheet: {cause}.") from cause
    return sheets


def _find_separator(lines: list[str]) -> str | None:
    """Returns the first column separator that most non-blank lines contain, or None if there is none.

    The first line alone would not do, because it may be a title that contains any character.
    """
    non_blank = [line for line in lines if line.strip()]
    for separator in SEPARATORS:
        if 2 * sum(separator in line for line in non_blank) > len(non_blank):
            return separator
    return None


def read_sheets(path: Path) -> list[Sheet]:
    """Reads a spreadsheet, or a delimited text file as one sheet, into rows of text cells."""
    return list(read_named_sheets(path).values())


def read_named_sheets(path: Path) -> dict[str, Sheet]:
    """Reads a spreadsheet's sheets by name, or a delimited text file as one sheet without a name.

    Blank rows are kept, so that a row's position gives its line number.
    """
    data = read_small_file(path)
    if is_spreadsheet(data):
        return _read_spreadsheet(path)
    lines = decode_text(data).split("\n")
    # Ordinary text has no ASCII unit separator, so with that as the delimiter each line is one cell.
    delimiter = _find_separator(lines) or "\x1f"
    try:
        rows = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        return {"": [[unicodedata.normalize("NFKC", cell).strip(" \t\0") for cell in row] for row in rows]}
    except csv.Error as error:
        raise StudyError(f"{path.name} is not a readable table: {error}.") from error
