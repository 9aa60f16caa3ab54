"""What a table says above its rows: the names of its columns, their units, and its title."""

import re

from study.common.stages import fold
from study.ingest.hypnograms.times import Dates, Moment, read_dates, read_moment

#: Column names for each role, the most trusted first. A `label` may hold events too, and a `time` may be either end.
NAMES = {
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
    "date": "date day startdate datum fecha data дата",
}
_UNITS = {"ms msec millis milliseconds": 1e-3, "min mins minutes minuten": 60, "h hr hrs hours": 3600}
_UNITS |= {"s sec secs second seconds sek sekunden secondes seg segundos hhmmss hhmm hms": 1}
UNITS_S = {name: seconds for names, seconds in _UNITS.items() for name in names.split()}
_TIMED = ("onset", "elapsed", "time", "duration", "end")
_UNIT = r"(s|secs?|seconds?|sek\w*|seg\w*|second[ei]s?|min\w*)\b"
_ROW = r"(?:epo[ckq]\w*|rate|row|interval\w*|window|page|resolution|step|every|each|stage|stadium|hypno\w*|scor\w*)"
_SIZE = r"(?:length|len|duration|size|lange|dauer|duree|duracion|durata|sec\w*)"
_STATED = (
    rf"{_ROW}\D{{0,25}}?(?<![\d:.])(\d+(?:[.,]\d+)?)[ -]?{_UNIT}",
    rf"(?<![\d:.])(\d+(?:[.,]\d+)?)[ -]?{_UNIT}\W*(?:per |pro |par |a )?{_ROW}",
    rf"(?:epo[ckq]\w*?\W?{_SIZE}|{_SIZE}\D{{1,8}}epo[ckq]\w*|time base)[^\w]*(?:s\W+)?(\d+(?:[.,]\d+)?)()(?![\d:])",
)


def _bare(cell: str) -> str:
    return re.sub(r"[\W_]+", "", fold(cell))


def unit_of(cell: str) -> float | None:
    """The seconds in the unit that ends a column's name."""
    return UNITS_S.get((re.findall(r"[^\W_]+", fold(cell)) or [""])[-1])


def role_of(cell: str) -> tuple[str, int, float] | None:
    """A column's role by its name, how far down that role's list the name is, and the seconds in its unit."""
    for text in (_bare(cell), _bare(re.sub(r"[(\[].*", "", cell))):
        for role, names in NAMES.items():
            for rank, name in enumerate(names.split()):
                rest = text.removeprefix(name).removeprefix("in") if text.startswith(name) else None
                counted = role == "duration" and "epo" in fold(cell)
                if text == name and (role not in _TIMED or text == _bare(cell) or ":" in cell or counted):
                    return role, rank, 1
                if rest in UNITS_S and role in _TIMED and len(name) > 2:
                    return role, rank, UNITS_S[rest]
    return None


def is_units(cells: list[str]) -> bool:
    """Whether a row is one of units, as some programs write under the header."""
    return all(re.fullmatch(r"[\[(].*[\])]|-?", cell) or _bare(cell) in UNITS_S for cell in cells)


def stated_row_s(lines: list[str]) -> float | None:
    """From such lines as `Rate: 30 s`, `20-second epochs` and `Epoch length = 20`."""
    for line in (fold(line[:300]).replace("_", " ") for line in lines):
        line = re.sub(r"\b00:(?:00:)?(\d\d)(?:\.0+)?$", r"\1 s", line)
        for pattern in _STATED:
            if (found := re.search(pattern, line)) and not re.search(r"total|start|latenc", line):
                seconds = float(found[1].replace(",", ".")) * (60 if found[2].startswith("min") else 1)
                if 0 < seconds <= 120:
                    return seconds
    return None


def stated_start(lines: list[str]) -> tuple[Moment | None, Dates]:
    """When the title says that the scoring or the recording began."""
    moment: Moment | None = None
    dates: Dates = {}
    for line in (fold(line[:300]).replace("_", " ") for line in lines):
        key = r"\W*(?:recording |study |scoring )?"
        key += r"(?:start ?(?:time|zeit|date)?|beginn?|debut|orig time|(?P<day>date|datum))"
        if found := re.fullmatch(rf"{key}[\s:=;,]+(?P<value>.*?)[\s;,]*", line):
            own = None if found["day"] else read_moment(found["value"])
            moment, dates = moment or own, dates or (own.dates if own else read_dates(found["value"]))
    return moment, dates
