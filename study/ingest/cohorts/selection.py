"""`--only`: a list of the recordings or people to take from a cohort."""

import re
from pathlib import Path

from study.common.errors import StudyError, some
from study.common.text import read_small, to_text
from study.ingest.cohorts.discover import Found


def select(found: list[Found], listing: str, folder: Path, notes: list[str]) -> list[Found]:
    """The list has a name a line, of a person, a recording or its file. It may lie among the recordings."""
    file = Path(listing).expanduser()
    file = file if file.is_file() else folder / listing
    if not file.is_file():
        raise StudyError(f"--only: there is no {listing}, here or in {folder}. It lists what to take, a name a line.")
    lines = (re.sub(r"^[\s\"']+|[\s\"',;]+$", "", line) for line in to_text(read_small(file)).split("\n"))
    names = {line.casefold(): line for line in lines if line and not line.startswith("#")}
    known = [{word.casefold() for word in (one.subject, one.name, one.path.name, one.path.stem)} for one in found]
    chosen = [one for one, words in zip(found, known, strict=True) if words & names.keys()]
    if not chosen:
        examples = some((one.name for one in found), 3)
        raise StudyError(f"--only: {file.name} names none of these recordings. Give a name a line, such as {examples}.")
    if absent := [names[name] for name in sorted(names.keys() - set().union(*known))]:
        notes.append(f"Of the {len(names)} names in {file.name}, {len(absent)} are not here: {some(absent, 4)}.")
    return chosen
