"""Reads a hypnogram that is a table, in a text file or a spreadsheet."""

from study.common.text import Sheet, is_spreadsheet, read_named_sheets
from study.ingest.hypnograms.formats.base import HYP_AND_STA_CODES, Format, HypnogramFile
from study.ingest.hypnograms.hypnogram import Hypnogram, NoStagesError, ReadContext
from study.ingest.hypnograms.scorers import is_program
from study.ingest.hypnograms.tables import read_table

SUFFIXES = (".txt", ".csv", ".tsv", ".xlsx", ".xls", ".ods", ".ids", ".eannot", ".annot", ".sta", ".hypno")
#: More of these control characters than this share show that a file is not text.
MAX_CONTROL_SHARE = 0.05


def recognises(file: HypnogramFile) -> bool:
    """Returns whether the file is a spreadsheet, or text that is not XML."""
    if is_spreadsheet(file.data):
        return True
    beginning = file.text[:2000]
    controls = sum(character < " " and character not in "\t\n\f" for character in beginning)
    return file.xml is None and controls <= MAX_CONTROL_SHARE * len(beginning)


def _has_stanford_codes(sheet: Sheet) -> bool:
    """Returns whether the stages of a `.STA` file include a 5, Stanford's code for REM. Without one, REM may be 4."""
    rows = [" ".join(cells).split() for cells in sheet]
    return any("5" in (words[1:] or words) for words in rows)  # of several columns, the first numbers the epochs


def read(file: HypnogramFile, context: ReadContext) -> Hypnogram:
    """Reads the first of the file's sheets that holds a hypnogram. Those that are named for a program come last."""
    last_error = NoStagesError("it is empty.")
    sheets = read_named_sheets(file.path)
    for name in sorted(sheets, key=is_program):
        codes = HYP_AND_STA_CODES if file.suffix == ".sta" and _has_stanford_codes(sheets[name]) else None
        try:
            hypnogram = read_table(sheets[name], context, codes)
        except NoStagesError as error:
            last_error = error
            continue
        if len(sheets) > 1:
            context.notes.append(f"stages are from the sheet {name[:30]!r}")
        if is_program(name):
            context.program = name
        return hypnogram
    raise last_error


FORMAT = Format(SUFFIXES, recognises, read)
