"""A card describes one cohort's files. The keys are explained in docs/data.md."""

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

from study.common.errors import StudyError, explain
from study.common.text import parse_document, read_small

_PACKAGE = Path(__file__).parents[2]
#: A wheel carries the cards inside the package; a checkout has them at its top.
CARD_FOLDER = _PACKAGE / "cards" if (_PACKAGE / "cards").is_dir() else _PACKAGE.parent / "datasets"


def _compiles(pattern: str) -> str:
    try:
        re.compile(pattern)
    except re.error as error:
        raise ValueError(f"is not a regular expression: {error}") from error
    return pattern


Patterns = Annotated[
    list[Annotated[str, AfterValidator(_compiles)]],
    BeforeValidator(lambda value: [value] if isinstance(value, str) else value),
]


class _Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", coerce_numbers_to_str=True)


class People(_Strict):
    """A sheet with a row a person. `id` names its column, and `key` is the value to look for in it."""

    file: str
    id: str
    key: str = "{person}"
    age: str | None = None
    sex: str | None = None
    sex_codes: dict[str, str] = {}


class Archives(_Strict):
    """`path` has `{n}` for each of the numbers 1 to `count`."""

    path: str
    count: int


class Download(_Strict):
    url: str
    checksums: str | None = None
    files: Patterns = []
    archives: list[Archives] = []


class Card(_Strict):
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
    def _templates_can_be_filled(self) -> Self:
        groups = {name for pattern in self.recordings for name in re.compile(pattern).groupindex}
        for template in (self.subject, self.recording, self.people.key if self.people else ""):
            for _, name, _, _ in string.Formatter().parse(template):
                if name is not None and name not in groups:
                    raise ValueError(f"{template!r} needs a group (?P<{name}>…) in the `recordings` pattern")
        return self

    def match(self, patterns: list[str], path: str) -> dict[str, str] | None:
        """The named groups of the first pattern that fits the end of a path, from a `/` on, in any case."""
        for pattern in patterns:
            if found := re.search(rf"(?:^|/)(?:{pattern})$", path, re.IGNORECASE):
                blanks = {name: "" for other in self.recordings for name in re.compile(other).groupindex}
                return blanks | found.groupdict("")
        return None


def card_names() -> list[str]:
    return sorted(path.stem for path in CARD_FOLDER.glob("*.yaml"))


def _content(name: str) -> dict[str, Any]:
    path = CARD_FOLDER / f"{name}.yaml" if name in card_names() else Path(name)
    if not path.is_file():
        raise StudyError(f"--card: {name} is no file and no built-in card. Those are {', '.join(card_names())}.")
    content = parse_document(read_small(path), path)
    if not isinstance(content, dict):
        raise StudyError(f"{path} is not a card: it should hold keys such as `recordings` and `channels`.")
    base = content.pop("extends", None)
    if base is not None and base not in card_names():
        raise StudyError(f"{path}: `extends` must be one of {', '.join(card_names())}.")
    inherited = _content(base) if base else {}
    if any(str(key).startswith("scored") for key in content):  # under whichever of its spellings
        inherited.pop("scored_every_s", None)
    return inherited | {"name": path.stem} | content


def load_card(name: str) -> Card:
    """By its name, or from a file."""
    try:
        return Card.model_validate(_content(name))
    except ValidationError as error:
        raise StudyError(f"card {name}: {explain(error)}.") from error


def recognise(files: list[Path]) -> Card | None:
    """The built-in card that fits the most files, if any does."""
    cards = [card for card in map(load_card, card_names()) if card.recognise]
    fits = [sum(card.match(card.recordings, path.as_posix()) is not None for path in files) for card in cards]
    return cards[fits.index(max(fits))] if max(fits, default=0) else None
