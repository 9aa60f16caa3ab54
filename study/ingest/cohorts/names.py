"""What the names of files and folders say of people and nights."""

import re
from pathlib import Path

from study.common.stages import fold

_UNIT = "night|nacht|nuit|noche|notte|noite|natt|session|sess|ses|sitzung|seance|sesion|visite?|visita|besuch|day|tag"
_ORDINAL = r"first|second|third|\d(?:st|nd|rd|th)|erste|zweite|dritte"
_OCCASION = (
    "baseline|recovery|follow[-_ ]?up|adaptation|habituation|screening|retest|placebo|sham|deprivation|"
    r"nap|siesta|sieste|pre|post|before|after|diagnostic|titration|mslt|mwt|cpap"
)
_DATE = r"(?:19|20)\d\d[-_.]?[01]\d[-_.]?[0-3]\d(?:[-_ t]?[0-2]\d[-_.h]?[0-5]\d(?:[-_.]?[0-5]\d)?)?"
_DATE += r"|\d\d[-.]\d\d[-.](?:19|20)\d\d|\d\d?[-_ ]?(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[-_ ]?20\d\d"
#: The words for one of a person's nights. The short ones count only after a number, as in `p01_n2`.
NIGHT = re.compile(
    rf"(?:{_ORDINAL})[-_ ]?(?:{_UNIT})(?![a-z])|(?:night|nacht|session|visit|(?<![a-z])(?:{_UNIT}|nap|run|part))"
    rf"(?:[-_ ]?\d+|[-_ ]?(?:[a-d]|i{{1,3}}|one|two|three)(?![a-z]))|(?<![a-z])(?:{_OCCASION})(?![a-z])|"
    rf"(?<!\d)(?:{_DATE})(?!\d)|(?<=\d)[-_ ]?(?:n|v|t|psg|rec)[-_]?0?\d(?![a-z\d])|(?<![a-z])ses-[a-z\d]+",
    re.IGNORECASE,
)
_PLAIN = (
    "psg|eeg|edfs?|bdf|raw|data|signals?|record(?:ing)?s?|rec|sleep|schlaf|night|nacht|export|traces?|study|"
    "polysomnography|overnight|file|id"
)
_SCORING = (
    r"hypno(?:gram+e?s?|grama)?|hyp|sleep|schlaf|stag(?:es?|ing)|stadien|scor(?:es?|ing|ed)|labels?|annot\w*?|events?|"
    r"profile?|aasm|r&?k|nsrr|profusion|manual|expert|consensus|final|export|psg|eeg|edf|\d+ ?s(?:ec)?"
)
_PERSON = (
    r"(?:p|s|sub|subj|subject|pat|patient|participant|part|proband|vp|pp|id|sujet|sujeto|paciente|pt|case)[-_ ]?\d+"
)


def stem_of(path: Path) -> str:
    return re.sub(r"(?<=.)[-_ .](psg|eeg|raw)$", "", Path(path.name.removesuffix(".gz")).stem, flags=re.IGNORECASE)


def bare(text: str) -> str:
    return re.sub(r"[\W_]+", "", fold(text))


def night_words(text: str) -> set[str]:
    return {re.sub(r"(?<!\d)0+(?=\d)", "", bare(word)) for word in NIGHT.findall(text)}


def without_night(text: str) -> str:
    return re.sub(r"([-_ .])[-_ .]+", r"\1", NIGHT.sub("", text)).strip("-_ .")


def is_plain(text: str) -> bool:
    """Whether a name tells only what the file is, or which night, and not whose."""
    return bool(re.fullmatch(rf"(?:{_PLAIN})*", bare(without_night(text))))


def without_scoring_words(text: str) -> str:
    """What a hypnogram's name says besides that it is one."""
    words = re.findall(r"[^\W_]+(?:&k)?", fold(text))
    return " ".join(word for word in words if not re.fullmatch(rf"(?:{_SCORING})+", word[:60]))


def is_like_a_person(text: str) -> bool:
    return bool(re.fullmatch(_PERSON, fold(without_night(text))))
