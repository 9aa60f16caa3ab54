"""Tells a person's stages from a program's by their names, and chooses among several scorers of one night."""

import re
from itertools import pairwise

from study.common.stages import fold_case_and_accents
from study.ingest.hypnograms.hypnogram import ReadContext

_PROGRAM = re.compile(
    r"auto(mat\w*|scor\w*|stag\w*|hypno\w*|analy\w*)?|algo(rithm\w*)?|machine|maschin\w*|model|computer|software|"
    r"program|ai|cnn|dnn|pred(s|ict\w*)?|classifi\w+|yasa|usleep|utime|somnolyzer|ensosleep|neurobit|somnobot|"
    r"z3score|stanfordstages|deepsleep\w*|sleepnet|pops|gssc"
)
_PERSON = re.compile(
    r"manu[ae]l\w*|hum(an)?|expert\w*|user|visu[ae]l\w*|tech(nician|nologist)?|rpsgt|physician|doctor|consensus|"
    r"corrected|reviewed|edited|true|truth|gold"
)


def _words(name: str) -> list[str]:
    """Splits a name such as `autoStage_U-Sleep` into lower-case words, and adds each two neighbours joined."""
    words = re.findall(r"[a-z]+", fold_case_and_accents(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name[:200])))
    return words + [first + second for first, second in pairwise(words) if first == "u"]


def is_person(name: str) -> bool:
    """Returns whether the name of a column, a file or a scorer says that a person gave or checked the stages."""
    return any(_PERSON.fullmatch(word) for word in _words(name))


def is_program(name: str) -> bool:
    """Returns whether the name of a column, a file or a scorer says that a program gave the stages."""
    return any(_PROGRAM.fullmatch(word) for word in _words(name)) and not is_person(name)


def preference(name: str) -> tuple[bool, bool, bool]:
    """Returns a sort key that puts a consensus first, then those who are said to be people, and programs last."""
    return is_program(name), "consensus" not in name.casefold(), not is_person(name)


def choose_scorer(names: list[str], context: ReadContext) -> int:
    """Returns the index of the scorer whose stages to take, and records the choice for the user.

    Of scorers that are equally good, that is the first. `names` may be those of columns or channels too.
    """
    chosen = min(range(len(names)), key=lambda index: preference(names[index]))
    others = [repr(name[:30]) for index, name in enumerate(names) if index != chosen]
    if others:
        context.notes.append(f"stages are from {names[chosen][:30]!r}, not {', '.join(others)}")
    if is_program(names[chosen]):
        context.program = names[chosen]
    return chosen
