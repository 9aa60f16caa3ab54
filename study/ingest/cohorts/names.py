"""Parses what the names of files and folders say about subjects and nights."""

import re
from pathlib import Path

from study.common.stages import fold_case_and_accents, letters_and_digits

#: More recordings than this under one name are more likely a group of people than one person's nights.
MAX_NIGHTS_PER_SUBJECT = 9

_SESSION = (
    "night|nacht|nuit|noche|notte|noite|natt|session|sess|ses|sitzung|seance|sesion|visite?|visita|besuch|day|tag"
)
_ORDINAL = r"first|second|third|\d(?:st|nd|rd|th)|erste|zweite|dritte"
_OCCASION = (
    "baseline|recovery|follow[-_ ]?up|adaptation|habituation|screening|retest|placebo|sham|deprivation|"
    r"nap|siesta|sieste|pre|post|before|after|diagnostic|titration|mslt|mwt|cpap"
)
_DATE = r"(?:19|20)\d\d[-_.]?[01]\d[-_.]?[0-3]\d(?:[-_ t]?[0-2]\d[-_.h]?[0-5]\d(?:[-_.]?[0-5]\d)?)?"
_DATE += r"|\d\d[-.]\d\d[-.](?:19|20)\d\d|\d\d?[-_ ]?(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[-_ ]?20\d\d"
#: Matches what tells one of a subject's nights from another: `night2`, `baseline` or a date.
#: The short forms count only after a number, as in `p01_n2`.
NIGHT_WORD = re.compile(
    rf"(?:{_ORDINAL})[-_ ]?(?:{_SESSION})(?![a-z])|(?:night|nacht|session|visit|(?<![a-z])(?:{_SESSION}|nap|run|part))"
    rf"(?:[-_ ]?\d+|[-_ ]?(?:[a-d]|i{{1,3}}|one|two|three)(?![a-z]))|(?<![a-z])(?:{_OCCASION})(?![a-z])|"
    rf"(?<!\d)(?:{_DATE})(?!\d)|(?<=\d)[-_ ]?(?:n|v|t|psg|rec)[-_]?0?\d(?![a-z\d])|(?<![a-z])ses-[a-z\d]+",
    re.IGNORECASE,
)
_GENERIC_WORD = (
    "psg|eeg|edfs?|bdf|raw|data|signals?|record(?:ing)?s?|rec|sleep|schlaf|night|nacht|export|traces?|study|"
    "polysomnography|overnight|file|id"
)
_HYPNOGRAM_WORD = (
    r"hypno(?:gram+e?s?|grama)?|hyp|sleep|schlaf|stag(?:es?|ing)|stadien|scor(?:es?|ing|ed)|labels?|annot\w*?|events?|"
    r"profile?|aasm|r&?k|nsrr|profusion|manual|expert|consensus|final|export|psg|eeg|edf|\d+ ?s(?:ec)?"
)
_SUBJECT_CODE = (
    r"(?:p|s|sub|subj|subject|pat|patient|participant|part|proband|vp|pp|id|sujet|sujeto|paciente|pt|case)[-_ ]?\d+"
)


def recording_stem(path: Path) -> str:
    """Returns a recording's file name without its extension and without a final `-PSG`, `_eeg` or `_raw`."""
    return re.sub(
        r"(?<=.)(_split-0*1)?[-_ .](psg|eeg|raw)$", "", Path(path.name.removesuffix(".gz")).stem, flags=re.IGNORECASE
    )


def _remove_leading_zeros(text: str) -> str:
    """Returns the text without the zeros that pad its numbers: `p007` gives `p7`."""
    return re.sub(r"(?<!\d)0+(?=\d)", "", text)


def find_night_words(text: str) -> set[str]:
    """Returns the parts of a name that say which night it is, in a normal form: `p3_Night-02` gives `night2`."""
    return {_remove_leading_zeros(letters_and_digits(word)) for word in NIGHT_WORD.findall(text)}


def remove_night_words(text: str) -> str:
    """Returns a name without the parts that say which night it is: `p01_night2` and `p01_baseline` give `p01`."""
    return re.sub(r"([-_ .])[-_ .]+", r"\1", NIGHT_WORD.sub("", text)).strip("-_ .")


def remove_hypnogram_words(text: str) -> str:
    """Returns the words of a name in lower case, without those such as `hypnogram` or `stages` that give its type."""
    words = re.findall(r"[^\W_]+(?:&k)?", fold_case_and_accents(text))
    return " ".join(word for word in words if not re.fullmatch(rf"(?:{_HYPNOGRAM_WORD})+", word[:60]))


def is_generic_name(text: str) -> bool:
    """Returns whether a name, such as `psg` or `eeg_night2`, says only what was recorded or when, and not who."""
    return bool(re.fullmatch(rf"(?:{_GENERIC_WORD})*", letters_and_digits(remove_night_words(text))))


def nearest_specific_folder(path: Path) -> Path | None:
    """Returns the closest folder above a file whose name is not a generic one such as `eeg` or `night1`, or None."""
    return next((parent for parent in path.parents if parent.name and not is_generic_name(parent.name)), None)


def is_subject_code(text: str) -> bool:
    """Returns whether a name, apart from any night in it, is a subject's code such as `P01` or `subject_12`."""
    return bool(re.fullmatch(_SUBJECT_CODE, fold_case_and_accents(remove_night_words(text))))


def normalise_subject_name(name: str) -> str:
    """Returns the form in which subjects' names are compared, so that `P01` and `p-1` are the same subject."""
    return _remove_leading_zeros(letters_and_digits(name)) if is_subject_code(name) else name.casefold()


def sleep_edf_person(name: str) -> str:
    """Returns the person in the name of a Sleep-EDF night, as `SC400` in `sc4002e0_clean`, or nothing for another."""
    match = re.search(r"(?<![A-Z0-9])((?:SC4|ST7)\d\d)[12](?!\d)", name.upper())
    return match[1] if match else ""
