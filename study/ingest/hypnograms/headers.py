"""Parses what a hypnogram table says above its rows: its column names, their units, and its title lines."""

import re
from typing import NamedTuple

from study.common.stages import fold_case_and_accents, letters_and_digits
from study.ingest.hypnograms.times import DateCandidates, Timestamp, parse_dates, parse_timestamp

#: A column's role is what it holds. These are the known column names for each role, the most reliable first.
#: A `label` column may hold events as well as stages, and a `time` column may give either onsets or ends.
COLUMN_NAMES = {
    "stage": "stagehum consensus stagemanual manualstage sleepstage stage stages sleepstages staging hypnogram hypno "
    "sleepstate state sleep stadium schlafstadium schlafphase hypnogramm stade stadedesommeil hypnogramme estadio "
    "etapa fase fasedesueno fasedelsueno stadio stadiodelsonno estagio slaapstadium somnstadium stadie "
    "faza стадия score scoring",
    "label": "trialtype description annotation annotations annot class instance label event eventtype events name type "
    "ereignis evenement evento value",
    "onset": "onset start starttime begin begintime from recordingonset beginn startzeit anfang von debut inicio "
    "inizio heurededebut horadeinicio начало",
    "elapsed": "elapsed elapsedtime timefromstart relativetime",
    "time": "time clocktime clock timestamp datetime timeofday seconds sec zeit uhrzeit heure temps hora tiempo tempo "
    "ora orario tijd tid aika czas время t",
    "duration": "duration dur length dauer duree duracion durata duracao duur varighet длительность",
    "end": "end endtime stop stoptime to ende endzeit bis fin fine fim einde heuredefin конец",
    "epoch": "epoch epochs epochnumber epochno epochnr epochnum epochindex epochid epoche epoque epoca epok эпоха",
    "scorer": "scorer scorerid scorername scoredby rater annotator author source origin user auswerter",
    "date": "date day startdate datum fecha data дата",
}
_UNITS = {"ms msec millis milliseconds": 1e-3, "min mins minutes minuten": 60, "h hr hrs hours": 3600}
_UNITS |= {"s sec secs second seconds sek sekunden secondes seg segundos hhmmss hhmm hms": 1}
SECONDS_PER_UNIT = {name: seconds for names, seconds in _UNITS.items() for name in names.split()}
_TIME_ROLES = ("onset", "elapsed", "time", "duration", "end")
_UNIT = r"(s|secs?|seconds?|sek\w*|seg\w*|second[ei]s?|min\w*)\b"
_ROW = r"(?:epo[ckq]\w*|rate|row|interval\w*|window|page|resolution|step|every|each|stage|stadium|hypno\w*|scor\w*)"
_SIZE = r"(?:length|len|duration|size|lange|dauer|duree|duracion|durata|sec\w*)"
#: These match `Rate: 30 s`, `20-second epochs` and `Epoch length = 20`. The groups are the number and its unit.
_ROW_LENGTH_PATTERNS = (
    rf"{_ROW}\D{{0,25}}?(?<![\d:.])(\d+(?:[.,]\d+)?)[ -]?{_UNIT}",
    rf"(?<![\d:.])(\d+(?:[.,]\d+)?)[ -]?{_UNIT}\W*(?:per |pro |par |a )?{_ROW}",
    rf"(?:epo[ckq]\w*?\W?{_SIZE}|{_SIZE}\D{{1,8}}epo[ckq]\w*|time base)[^\w]*(?:s\W+)?(\d+(?:[.,]\d+)?)()(?![\d:])",
)

_START_LINE = re.compile(
    r"\W*(?:recording |study |scoring )?"
    r"(?:start ?(?:time|zeit|date)?|beginn?|debut|orig time|(?P<date_only>date|datum))"
    r"[\s:=;,]+(?P<value>.*?)[\s;,]*"
)


class ColumnNameMatch(NamedTuple):
    """Holds what a column's name says about it.

    Attributes:
        role: What the column holds, as a key of `COLUMN_NAMES`.
        rank: The name's position among the known names for that role. A lower one is more reliable.
        unit_s: The seconds in the column's unit, or 1 if the name gives no unit.
    """

    role: str
    rank: int
    unit_s: float


def parse_unit_s(column_name: str) -> float | None:
    """Returns the seconds in the time unit that ends a column name, such as 60 for `Onset (min)`, or None."""
    words = re.findall(r"[^\W_]+", fold_case_and_accents(column_name))
    return SECONDS_PER_UNIT.get(words[-1]) if words else None


def match_column_name(cell: str) -> ColumnNameMatch | None:
    """Returns what a header cell such as `Stage` or `Onset (ms)` says its column holds, or None for an unknown name."""
    full_text = letters_and_digits(cell)
    before_brackets = letters_and_digits(re.sub(r"[(\[].*", "", cell))
    mentions_epochs = "epo" in fold_case_and_accents(cell)
    for text in (full_text, before_brackets):
        for role, names in COLUMN_NAMES.items():
            # Brackets after the name of a time may hold an unknown unit, so they are skipped only if they give a
            # format such as `hh:mm:ss`, or a duration in epochs.
            may_skip_brackets = role not in _TIME_ROLES or ":" in cell or (role == "duration" and mentions_epochs)
            for rank, name in enumerate(names.split()):
                if text == name and (text == full_text or may_skip_brackets):
                    return ColumnNameMatch(role, rank, 1)
                if role in _TIME_ROLES and len(name) > 2 and text.startswith(name):
                    unit = text.removeprefix(name).removeprefix("in")
                    if unit in SECONDS_PER_UNIT:
                        return ColumnNameMatch(role, rank, SECONDS_PER_UNIT[unit])
    return None


def is_units_row(cells: list[str]) -> bool:
    """Returns whether a row holds only units, such as `[s]`, which some programs write under the header."""
    return all(re.fullmatch(r"[\[(].*[\])]|-?", cell) or letters_and_digits(cell) in SECONDS_PER_UNIT for cell in cells)


def _normalise_line(line: str) -> str:
    """Returns the first 300 characters of a line in lower case, without accents, and with spaces for underscores."""
    return fold_case_and_accents(line[:300]).replace("_", " ")


def parse_row_length_s(title_lines: list[str]) -> float | None:
    """Returns the seconds per row that a line such as `Rate: 30 s` or `20-second epochs` states, or None."""
    for line in map(_normalise_line, title_lines):
        line = re.sub(r"\b00:(?:00:)?(\d\d)(?:\.0+)?$", r"\1 s", line)  # `00:00:20` becomes `20 s`
        if re.search(r"total|start|latenc", line):
            continue
        for pattern in _ROW_LENGTH_PATTERNS:
            match = re.search(pattern, line)
            if not match:
                continue
            unit_s = 60 if match[2].startswith("min") else 1
            seconds = float(match[1].replace(",", ".")) * unit_s
            if 0 < seconds <= 120:
                return seconds
    return None


def parse_title_start(title_lines: list[str]) -> tuple[Timestamp | None, DateCandidates]:
    """Returns the start time and the possible start dates that lines such as `Start time: 23:10:30` state.

    The time is None, and the dates are empty, if no line gives them.
    """
    start_time: Timestamp | None = None
    dates: DateCandidates = {}
    for line in map(_normalise_line, title_lines):
        match = _START_LINE.fullmatch(line)
        if not match:
            continue
        timestamp = None if match["date_only"] else parse_timestamp(match["value"])
        start_time = start_time or timestamp
        if not dates:
            dates = timestamp.dates if timestamp else parse_dates(match["value"])
    return start_time, dates
