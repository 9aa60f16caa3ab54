"""Defines and loads cards. A card is a YAML file that describes a cohort's files; docs/data.md explains its keys."""

import re
import string
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import (
    AfterValidator,
    AliasChoices,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    model_validator,
)

from study.common.channels import Kind
from study.common.errors import StudyError, describe_validation_error
from study.common.text import parse_document, read_small_file
from study.ingest.recordings.formats import ARRAY_SUFFIXES, EDF_SUFFIXES

_PACKAGE = Path(__file__).parents[2]
#: A wheel carries the cards inside the package; a checkout has them at its top.
CARD_FOLDER = _PACKAGE / "cards" if (_PACKAGE / "cards").is_dir() else _PACKAGE.parent / "datasets"


def _validate_regex(pattern: str) -> str:
    """Returns the pattern unchanged, and raises ValueError if it is not a valid regular expression."""
    try:
        re.compile(pattern)
    except re.error as error:
        raise ValueError(f"is not a regular expression: {error}") from error
    return pattern


#: A list of regular expressions, which a card may also give as a single string.
Patterns = Annotated[
    list[Annotated[str, AfterValidator(_validate_regex)]],
    BeforeValidator(lambda value: [value] if isinstance(value, str) else value),
]


class _StrictModel(BaseModel):
    """Refuses unknown keys, and accepts a number where text is expected."""

    model_config = ConfigDict(extra="forbid", coerce_numbers_to_str=True)


class People(_StrictModel):
    """Describes a cohort's table of subjects, from which age and sex are read.

    Attributes:
        file: The table's file name, which may have wildcards.
        id: The name of the column that identifies the subject.
        key: The value to look for in that column, as a template over the recording pattern's named groups.
        age: The name of the column of ages.
        sex: The name of the column of sexes.
        sex_codes: What the values in that column mean, such as `1: F`.
    """

    file: str
    id: str
    key: str = "{person}"
    age: str | None = None
    sex: str | None = None
    sex_codes: dict[str, str] = {}


class Archives(_StrictModel):
    """Describes a numbered series of archives to download. `path` has `{n}` for each number from 1 to `count`."""

    path: str
    count: int


class Download(_StrictModel):
    """Describes where a public cohort is downloaded from.

    Attributes:
        url: The address that every path is appended to.
        checksums: The path of a list of SHA-256 checksums, which also serves as the list of the cohort's files.
        files: Patterns for the files to fetch besides recordings and hypnograms.
        archives: The archives to fetch and unpack, for a cohort without a list of checksums.
    """

    url: str
    checksums: str | None = None
    files: Patterns = []
    archives: list[Archives] = []


class Card(_StrictModel):
    """Describes one cohort: how its files are named, and which channels, rate and stage codes it has.

    `recordings` and `hypnograms` are regular expressions for paths. `subject` and `recording` are templates that make
    names from their named groups. With `recognise`, a built-in card is chosen for any folder whose files it matches.
    """

    name: str
    title: str = ""
    citation: str = ""
    licence: str = ""
    access: str = ""
    recordings: Patterns
    hypnograms: Patterns = []
    subject: str = "{person}"
    recording: str = "{person}"
    channels: Annotated[
        dict[str, list[str]],
        BeforeValidator(lambda value: {name: [] for name in value} if isinstance(value, list) else value),
    ] = {}
    kinds: dict[str, Annotated[Kind, BeforeValidator(lambda kind: str(kind).lower())]] = {}
    reader: str | None = None
    rate_hz: float | None = Field(default=None, gt=0)
    unit: str | None = None
    trim_wake_minutes: float | None = Field(default=None, ge=0)
    stage_codes: dict[int | str, str] | None = None
    scored_every_s: float | None = Field(
        default=None,
        validation_alias=AliasChoices("scored_every_s", "scored_every", "scored-every", "scored_every_seconds"),
    )
    people: People | None = None
    download: Download | None = None
    recognise: bool = True

    @model_validator(mode="after")
    def _check_template_fields(self) -> Self:
        """Raises ValueError if a template such as `{person}` uses a group that no recording pattern defines."""
        groups = {name for pattern in self.recordings for name in re.compile(pattern).groupindex}
        for template in (self.subject, self.recording, self.people.key if self.people else ""):
            for _, name, _, _ in string.Formatter().parse(template):
                if name is not None and name not in groups:
                    raise ValueError(f"{template!r} needs a group (?P<{name}>…) in the `recordings` pattern")
        return self

    def match(self, patterns: list[str], path: str) -> dict[str, str] | None:
        """Returns the named groups of the first pattern that matches the end of a path, or None if none does.

        A match begins at the start of a file or folder name, and ignores case. Groups that only other recording
        patterns define are returned as empty strings, so that every template can be filled.
        """
        for pattern in patterns:
            match = re.search(rf"(?:^|/)(?:{pattern})$", path, re.IGNORECASE)
            if match:
                empty_groups = {name: "" for other in self.recordings for name in re.compile(other).groupindex}
                return empty_groups | match.groupdict("")
        return None


def card_names() -> list[str]:
    """Returns the names of the built-in cards, the YAML files that describe well-known cohorts."""
    return sorted(path.stem for path in CARD_FOLDER.glob("*.yaml"))


def _read_card_content(name: str) -> dict[str, Any]:
    """Reads the keys of a built-in card or a card file, merged over those of the card that it `extends`."""
    path = CARD_FOLDER / f"{name}.yaml" if name in card_names() else Path(name)
    if not path.is_file():
        raise StudyError(f"--card: {name} is no file and no built-in card. Those are {', '.join(card_names())}.")
    content = parse_document(read_small_file(path), path)
    if not isinstance(content, dict):
        raise StudyError(f"{path} is not a card: it should hold keys such as `recordings` and `channels`.")
    base = content.pop("extends", None)
    if base is not None and base not in card_names():
        raise StudyError(f"{path}: `extends` must be one of {', '.join(card_names())}.")
    inherited = _read_card_content(base) if base else {}
    if any(str(key).startswith("scored") for key in content):  # `scored_every_s` has several accepted spellings
        inherited.pop("scored_every_s", None)
    return inherited | {"name": path.stem} | content


def load_card(name: str) -> Card:
    """Loads and validates a card, the description of a cohort's files, given a built-in card's name or a file's path.

    Raises:
        StudyError: If there is no such card, or it is not valid.
    """
    try:
        return Card.model_validate(_read_card_content(name))
    except ValidationError as error:
        raise StudyError(f"card {name}: {describe_validation_error(error)}.") from error


def recognise_card(files: list[Path]) -> Card | None:
    """Returns the built-in card whose recording patterns match the most files, or None if none matches any."""
    if any(path.suffix.lower() in EDF_SUFFIXES for path in files):  # arrays beside those were made from them
        files = [path for path in files if path.suffix.lower() not in ARRAY_SUFFIXES]
    cards = [card for card in map(load_card, card_names()) if card.recognise]
    match_counts = [sum(card.match(card.recordings, path.as_posix()) is not None for path in files) for card in cards]
    if not any(match_counts):
        return None
    return cards[match_counts.index(max(match_counts))]
