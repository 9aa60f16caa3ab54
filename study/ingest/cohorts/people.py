"""Who is who. Counting one person as two puts them on both sides of a split, so what is unsure is warned of."""

import re
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from study.common.errors import some
from study.common.stages import fold
from study.ingest.cohorts.discover import Found
from study.ingest.cohorts.names import NIGHT, bare, is_like_a_person, is_plain, stem_of, without_night
from study.ingest.cohorts.sheets import participant_key, read_participants
from study.ingest.recordings.edf import is_edf, patient_field

#: More recordings than this under one name are more likely a group of people than one person's nights.
MAX_NIGHTS = 9
_REMEDY = "If they are, prepare with --subject-pattern, or give them one `pid` in a participants.tsv"
_GROUP = re.compile("control|patient|healthy|case|subject|young|old|male|female")
_PLACEHOLDER = re.compile(
    r"(x+|0+|anon\w*|unknown|unbekannt|none|na|no|name|patient|subject|test|id|deidentified|removed|"
    r"(fe)?male|[mf]|age\d*|\d+yrs?|firstname|lastname|surname)*"
)


def _home(path: Path) -> Path | None:
    """The nearest folder whose name tells more than what is in it."""
    return next((parent for parent in path.parents if parent.name and not is_plain(parent.name)), None)


def _key(person: str) -> str:
    """`P01` and `p-1` are one person."""
    return re.sub(r"(?<!\d)0+(?=\d)", "", bare(person)) if is_like_a_person(person) else person.casefold()


def _by_path(path: Path, folders_of: dict[str, set[Path]], stems_in: dict[Path, set[str]]) -> str:
    """The person that a recording's path names, within the cohort's folder."""
    stem = stem_of(path)
    if bids := re.match(r"sub-[A-Za-z0-9]+(?=_|$)", stem):
        return bids[0]
    own = without_night(stem)
    if (home := _home(path)) is None:
        return stem if is_plain(stem) else own
    person = without_night(home.name)
    if is_plain(stem):
        return (home.parent / person).as_posix()
    repeats = re.match(rf"{re.escape(person)}(?!\d)", own, re.IGNORECASE)
    if repeats and (is_like_a_person(person) or not re.search(r"\d", own[len(person) :]) or person[-1].isdigit()):
        few = len(stems_in[home]) <= MAX_NIGHTS or is_like_a_person(person)
        return person if few else own
    if is_like_a_person(own):
        return own
    # One name in more folders than a folder has names tells what was recorded, and not who.
    widespread = len(folders_of[own.casefold()]) > len(stems_in[home])
    return (home.parent / person).as_posix() if is_like_a_person(person) or widespread else own


def group_by_path(folder: Path, found: list[Found]) -> None:
    """By a folder for each person, or by names that differ only in the night. Names stay unless that regroups them."""
    paths = [one.path.relative_to(folder) for one in found]
    folders_of, stems_in = defaultdict(set), defaultdict(set)
    for path in paths:
        home = _home(path) or Path()
        folders_of[without_night(stem_of(path)).casefold()].add(home)
        stems_in[home].add(without_night(stem_of(path)).casefold())
    people = [_by_path(path, folders_of, stems_in) for path in paths]
    spelling = {_key(person): person for person in sorted(people, reverse=True)}
    people = [spelling[_key(person)] for person in people]
    pairs = set(zip((one.subject for one in found), people, strict=True))
    regrouped = not len(pairs) == len(set(people)) == len({one.subject for one in found})
    for one, person in zip(found, people, strict=True):
        if regrouped or person.startswith("sub-"):
            one.subject = person


def _warning(groups: Iterable[Iterable[str]], evidence: str, remedy: str = _REMEDY) -> list[str]:
    alike = sorted({" and ".join(sorted(set(group))[:4]) for group in groups if len(set(group)) > 1})
    shown = "; ".join(alike[:3]) + f"; and {len(alike) - 3} more such" * (len(alike) > 3)
    return [f"These may be the same person, counted as several, as {evidence}: {shown}. {remedy}."] * bool(alike)


def group_by_sheet(found: list[Found], sheet: Path) -> list[str]:
    """Takes age, sex and who is who from a `participants.tsv`. Returns warnings."""
    participants = read_participants(sheet)
    same: dict[str, set[str]] = {}
    owners: dict[tuple[str, str], str] = {}
    maybe = defaultdict(list)
    for one in (one for one in found if one.path.is_relative_to(sheet.parent)):
        keys = [participant_key(name) for name in (stem_of(one.path), one.subject, stem_of(one.path).split("_")[0])]
        if not (key := next((key for key in keys if key in participants), None)):
            continue
        row = participants[key]
        one.age, one.sex = one.age or row.age, one.sex or row.sex
        for name, value in [("sameas", key), *row.who.items()]:
            other = owners.setdefault((name, value), one.subject)
            merged = same.get(other, {other}) | same.get(one.subject, {one.subject})
            same |= dict.fromkeys(merged, merged)
        for item in row.maybe_who.items():
            maybe[item].append(one)
    for one in found:
        one.subject = min(same.get(one.subject, {one.subject}))
    warnings = []
    for column in dict.fromkeys(name for name, _ in maybe):
        groups = [{one.subject for one in own} for (name, _), own in maybe.items() if name == column]
        if len(groups) > max(map(len, groups)) and not re.search("site|group|scorer|device|cent|lab|famil", column):
            warnings += _warning(groups, f"they share a `{column}` in {sheet.name}")
    return warnings


def warn_of_names(subjects: Iterable[str]) -> list[str]:
    """Names such as `p01_1` and `p01_2`. `subject_1` to `subject_12` are twelve people."""
    names = sorted(set(subjects))
    groups = defaultdict(list)
    for name in names:
        end = re.search(r"(?<=.)(?:[-_ .]+\(?(?:[a-z]{0,3}\d\d?|[a-z]+)\)?|(?<=\d)[a-z]\d?)$", name, re.IGNORECASE)
        groups[fold(without_night(name) if NIGHT.search(name) else name[: end.start()] if end else name)].append(name)
    few = {start: group for start, group in groups.items() if 1 < len(group) <= MAX_NIGHTS}
    alike = [
        group
        for start, group in few.items()
        if is_plain(start) or re.search(r"\d", start) or (len(few) > 1 and not _GROUP.match(start))
    ]
    codes = defaultdict(list)  # such as the `p01` of `A01_p01` and `A02_p01`
    for name in names:
        for part in filter(is_like_a_person, re.split("[_ /]", name)):
            codes[_key(part)].append(name)
    alike += [group for code, group in codes.items() if len(group) <= MAX_NIGHTS and not re.match(r"s\d|part", code)]
    return _warning(alike, "their names differ only as those of nights do")


def warn_of_folders(folder: Path, found: list[Found]) -> list[str]:
    """Several folders that each hold a few recordings, or one name in several folders, may be a person each."""
    homes, places = defaultdict(set), defaultdict(set)
    for one in found:
        if home := _home(one.path.relative_to(folder)):
            homes[home].add(one.subject)
            places[one.subject].add(home)
    few = [own for own in homes.values() if 1 < len(own) <= MAX_NIGHTS and not all(map(is_like_a_person, own))]
    few = [own for own in few if not any(name.startswith("sub-") for name in own)]
    warnings = _warning(few, "they share a folder") if len(few) > 1 else []
    if spread := [name for name, own in places.items() if len(own) > 1 and not name.startswith("sub-")]:
        remedy = "If they are not, give --subject-pattern '(.+/.+)[.]', or '(.+)/' if each folder is a person."
        warnings.append(
            f"Recordings of one name in several folders were taken for one person: {some(spread, 3)}. {remedy}"
        )
    return warnings


def _identities(field: str) -> set[str]:
    """What in a patient field tells one person from another. EDF+ has a code, the sex, a birth date and a name."""
    parts = fold(field).split()
    if len(parts) < 4 or parts[1] not in ("m", "f", "x"):
        return {bare(field)} if not _PLACEHOLDER.fullmatch(bare(field)[:40]) else set()
    code, sex, born, name = parts[:4]
    found = {
        f"{kind} {bare(text)}"
        for kind, text in (("code", code), (born, name))
        if not _PLACEHOLDER.fullmatch(bare(text)[:40])
    }
    if not found and re.fullmatch(r"\d\d-\w{3}-\d{4}", born) and not born.startswith("01-jan"):
        found.add(f"{sex} {born}")
    return found


def warn_of_headers(found: list[Found]) -> list[str]:
    """A value that most of a cohort shares is the recorder's or the anonymiser's, and nobody's own."""
    groups = defaultdict(set)
    codes: dict[str, set[str]] = defaultdict(set)
    for one in found:
        with suppress(OSError):  # reported when it is converted
            for identity in _identities(patient_field(one.path)) if is_edf(one.path) else ():
                groups[identity].add(one.subject)
                codes[one.subject] |= {identity} if identity[:1].isdigit() and " " in identity else set()
    most = max(3, len({one.subject for one in found}) / 2)
    merged = [subject for subject, born in codes.items() if len(born) > 1]
    several = (
        f"The EDF headers of {some(merged, 3)} name several patients each. If so, part them with --subject-pattern."
    )
    return [several] * bool(merged) + _warning(
        (group for group in groups.values() if len(group) <= most), "their EDF headers name the same patient"
    )
