"""Turns a file's labels, words or numbers, into stages. One that is not understood is named, never guessed."""

import functools
import re
from collections import Counter
from collections.abc import Iterable

from study.common.errors import StudyError, some
from study.common.stages import (
    REM,
    RK_CODES,
    UNSCORED,
    Codes,
    W,
    fold,
    squeeze,
    stage_from_words,
    stage_name,
)
from study.ingest.hypnograms.reading import NoStages, Reading

MAX_CODES = 15
#: What recorders note beside the stages.
_EVENT = re.compile(
    r"apn[eo]|hypopn|arous|desat|spo2|sao2|snor|schnarch|ronfl|rera|\bplm|\blm\b|limb|\bleg\b|bein|cardia|^\(|\)$|"
    r"lights? ?_?-?(on|off|out)|licht|lumiere|luces|luci\b|position|supine|prone|upright|\bleft\b|\bright\b|imped|"
    r"calibr|biocal|montage|recording|aufnahme|enregistrement|^(start|stop|end|begin)\b|new segment|boundary|"
    r"stimul|response|trigger|marker|button|key ?press|^[sr] +\d+$|^bad|^edge|eyes|blink|video|bathroom|cough|"
    r"^(sleep )?spindles?$|k.?complex|^m?cap\b|artifact|artefa"
)


def integer_code(label: str) -> int | None:
    """Also of `2.0`, and of `2.000e+00` as NumPy saves it."""
    text = label.strip().replace("−", "-").replace(",", ".")
    if not re.fullmatch(r"[+-]?\d{1,9}(\.\d*)?([eE][+-]?0\d)?", text):
        return None
    return int(float(text)) if float(text).is_integer() else None


@functools.lru_cache(4096)
def is_event(label: str) -> bool:
    return bool(_EVENT.search(fold(label)))


def is_terse(label: str) -> bool:
    """Whether a stimulus or a key press could have the same label."""
    return integer_code(label) is not None or bool(re.fullmatch(r"s\d|[a-z]|i{2,3}|iv|sp|ps", squeeze(label)))


def word_stage(label: str, codes: Codes) -> int | None:
    """The user's words come before the known ones."""
    return None if integer_code(label) is not None else codes.get(squeeze(label), stage_from_words(label))


def not_understood(labels: Iterable[str], where: str = "it has") -> str:
    words = [label[:40] for label in dict.fromkeys(labels)]
    return (
        f"{where} {some(map(repr, words))}, which is no stage that we know. Say which it is with --stage-codes, "
        f"as '{words[0]}=STAGE', with W, N1, N2, N3 or REM; use =? for unscored time, and =ignore for a marker."
    )


def _number_codes(numbers: set[int], words: set[int | None], reading: Reading, usual: Codes | None) -> Codes:
    if len(numbers) > MAX_CODES:
        raise NoStages(f"it has {len(numbers)} different numbers where stages should be. Add a header row.")
    if any(isinstance(key, int) for key in reading.told.codes):
        return reading.told.codes
    # Beside the words for wake and REM, 1 to 4 can only be the non-REM stages.
    if {W, REM} <= words and numbers <= {1, 2, 3, 4}:
        return RK_CODES
    if usual is None:
        raise StudyError(
            f"its stages are bare numbers ({some(sorted(numbers))}), which mean different stages in different labs. "
            "Say which with --stage-codes, as in 0=W,1=N1,2=N2,3=N3,4=REM, or give a --card."
        )
    return usual


def read_labels(labels: list[str], reading: Reading, usual: Codes | None = None) -> list[int]:
    """Every label must be a stage. `usual` is what numbers mean in a format that fixes them."""
    counts, told = Counter(labels), reading.told.codes
    stages = {label: word_stage(label, told) for label in counts}
    numbers = {label: code for label in counts if (code := integer_code(label)) is not None}
    if unknown := [label for label, stage in stages.items() if stage is None and label not in numbers]:
        raise StudyError(not_understood(unknown))
    if numbers:
        codes = _number_codes(set(numbers.values()), set(stages.values()), reading, usual)
        stages |= {label: codes.get(code, UNSCORED) for label, code in numbers.items()}
        if unlisted := sorted({code for code in numbers.values() if code not in codes}):
            share = sum(counts[label] for label, code in numbers.items() if code in unlisted) / len(labels)
            said = f"stage codes that --stage-codes does not explain count as unscored: {some(unlisted)}"
            (reading.doubts if share > 0.05 else reading.notes).append(said)
    numbered = {squeeze(label)[-6:]: label for label in counts if squeeze(label) not in told}
    if {"stage0", "stage4"} <= numbered.keys() and REM not in stages.values():
        label = numbered["stage4"]
        raise StudyError(f"it counts stages from 0 to 4 and has no REM. Give --stage-codes '{label}=REM', or =N3.")
    known = {label: stage for label, stage in stages.items() if stage is not None}
    reading.words |= {str(numbers.get(label, label)): stage_name(stage) for label, stage in known.items()}
    return [known[label] for label in labels]
