"""Converts a hypnogram's labels, words or numbers, to stages. An unknown label is reported, and never guessed."""

import functools
import re
from collections.abc import Iterable

from study.common.errors import StudyError, join_names
from study.common.stages import (
    REM,
    RK_CODES,
    UNSCORED,
    StageCodes,
    W,
    fold_case_and_accents,
    normalise_label,
    parse_stage_word,
    stage_name,
)
from study.ingest.hypnograms.hypnogram import NoStagesError, ReadContext

#: A column with more distinct values than this does not hold stages.
MAX_STAGE_CODES = 15
#: Matches the events that recorders and scorers annotate beside the stages.
_EVENT = re.compile(
    r"apn[eo]|hypopn|arous|desat|spo2|sao2|snor|schnarch|ronfl|rera|\bplm|\blm\b|limb|\bleg\b|bein|cardia|^\(|\)$|"
    r"lights? ?_?-?(on|off|out)|licht|lumiere|luces|luci\b|position|supine|prone|upright|\bleft\b|\bright\b|imped|"
    r"calibr|biocal|montage|recording|aufnahme|enregistrement|^(start|stop|end|begin)\b|new segment|boundary|"
    r"stimul|response|trigger|marker|button|key ?press|^[sr] +\d+$|^bad|^edge|eyes|blink|video|bathroom|cough|"
    r"^paused?$|^resumed?$|^(sleep )?spindles?$|k.?complex|^m?cap\b|artifact|artefa"
)


def parse_integer_label(label: str) -> int | None:
    """Returns the integer in a label such as `2`, `2.0` or NumPy's `2.000e+00`, or None for any other label."""
    text = label.strip().replace("−", "-").replace(",", ".")
    if not re.fullmatch(r"[+-]?\d{1,9}(\.\d*)?([eE][+-]?0\d)?", text):
        return None
    return int(float(text)) if float(text).is_integer() else None


@functools.lru_cache(4096)
def is_event(label: str) -> bool:
    """Returns whether a label names a known kind of event, such as an apnoea, an arousal or lights off."""
    return bool(_EVENT.search(fold_case_and_accents(label)))


def is_short_code(label: str) -> bool:
    """Returns whether a label is a number or a code such as `W`, `S2` or `II`, which a stimulus could have too."""
    if parse_integer_label(label) is not None:
        return True
    return bool(re.fullmatch(r"s\d|[a-z]|i{2,3}|iv|sp|ps", normalise_label(label)))


def stage_of_word(label: str, codes: StageCodes) -> int | None:
    """Returns the stage that a word names, or None for a number or an unknown word.

    The user's `codes` take precedence over the built-in words.
    """
    if parse_integer_label(label) is not None:
        return None
    return codes.get(normalise_label(label), parse_stage_word(label))


def may_be_stage(label: str, codes: StageCodes) -> bool:
    """Returns whether a label is an integer, a built-in word for a stage, or a word in the user's `codes`."""
    return parse_integer_label(label) is not None or stage_of_word(label, codes) is not None


def names_scored_stage(label: str, codes: StageCodes) -> bool:
    """Returns whether a label is a built-in or user-given stage word that does not stand for unscored time."""
    return stage_of_word(label, codes) not in (None, UNSCORED)


def unknown_labels_message(labels: Iterable[str], prefix: str = "it has") -> str:
    """Returns the error message that lists unknown labels, and tells the user how to give their stages."""
    words = [label[:40] for label in dict.fromkeys(labels)]
    return (
        f"{prefix} {join_names(map(repr, words))}, which is no stage that we know. Say which it is with --stage-codes, "
        f"as '{words[0]}=STAGE', with W, N1, N2, N3 or REM; use =? for unscored time, and =ignore for a marker."
    )


def _choose_number_codes(
    numbers: set[int], word_stages: set[int | None], user_codes: StageCodes, format_codes: StageCodes | None
) -> StageCodes:
    """Returns the mapping from numbers to stages that applies to a hypnogram.

    Args:
        numbers: The numbers among its labels.
        word_stages: The stages that its other labels name in words.
        user_codes: The mapping from `--stage-codes`, which is used if it has any number.
        format_codes: The mapping that the file format prescribes, if any. It is the last resort.

    Raises:
        StudyError: If there are too many different numbers, or nothing says what they mean.
    """
    if len(numbers) > MAX_STAGE_CODES:
        raise NoStagesError(f"it has {len(numbers)} different numbers where stages should be. Add a header row.")
    if any(isinstance(key, int) for key in user_codes):
        return user_codes
    # Beside the words for wake and REM, 1 to 4 can only be the non-REM stages.
    if {W, REM} <= word_stages and numbers <= {1, 2, 3, 4}:
        return RK_CODES
    if format_codes is None:
        raise StudyError(
            f"its stages are bare numbers ({join_names(sorted(numbers))}), which mean different stages in "
            "different labs. "
            f"Give --stage-codes {','.join(f'{number}=STAGE' for number in sorted(numbers))}, with W, N1, N2, N3, REM "
            "or ? for each STAGE; or give a --card."
        )
    return format_codes


def _report_unexplained_numbers(
    labels: list[str], number_of: dict[str, int], codes: StageCodes, context: ReadContext
) -> None:
    """Adds a note if `codes` lacks some of the numeric labels, or a warning if those are over 5% of all labels."""
    unexplained = {label: number for label, number in number_of.items() if number not in codes}
    if not unexplained:
        return
    numbers = sorted(set(unexplained.values()))
    message = f"stage codes that --stage-codes does not explain count as unscored: {join_names(numbers)}"
    if sum(label in unexplained for label in labels) / len(labels) > 0.05:
        context.warnings.append(message)
    else:
        context.notes.append(message)


def _check_stage_4_is_not_rem(stage_of: dict[str, int | None], user_codes: StageCodes) -> None:
    """Raises StudyError if the labels include `Stage 0` and `Stage 4` but no REM, because 4 may then be REM or N3."""
    label_by_ending = {
        normalise_label(label)[-6:]: label for label in stage_of if normalise_label(label) not in user_codes
    }
    if {"stage0", "stage4"} <= label_by_ending.keys() and REM not in stage_of.values():
        label = label_by_ending["stage4"]
        raise StudyError(f"it counts stages from 0 to 4 and has no REM. Give --stage-codes '{label}=REM', or =N3.")


def parse_labels(labels: list[str], context: ReadContext, format_codes: StageCodes | None = None) -> list[int]:
    """Returns the stage of each label, and records in `context` what each distinct label was read as.

    Args:
        labels: Words or numbers, each of which must be a stage.
        context: Holds the user's stage codes.
        format_codes: What numbers mean, if the file format prescribes that.

    Raises:
        StudyError: If a word is unknown, or the meaning of the numbers is.
    """
    user_codes = context.options.stage_codes
    stage_of = {label: stage_of_word(label, user_codes) for label in dict.fromkeys(labels)}
    number_of = {label: number for label in stage_of if (number := parse_integer_label(label)) is not None}
    unknown = [label for label, stage in stage_of.items() if stage is None and label not in number_of]
    if unknown:
        raise StudyError(unknown_labels_message(unknown))
    if number_of:
        codes = _choose_number_codes(set(number_of.values()), set(stage_of.values()), user_codes, format_codes)
        stage_of |= {label: codes.get(number, UNSCORED) for label, number in number_of.items()}
        _report_unexplained_numbers(labels, number_of, codes, context)
    _check_stage_4_is_not_rem(stage_of, user_codes)
    known = {label: stage for label, stage in stage_of.items() if stage is not None}
    context.label_stages |= {str(number_of.get(label, label)): stage_name(stage) for label, stage in known.items()}
    return [known[label] for label in labels]


def parse_rk_numbers(numbers: list[int], context: ReadContext) -> list[int]:
    """Returns the stage of each of Rechtschaffen and Kales' numbers, for a format that prescribes them."""
    context.label_stages |= {str(number): stage_name(RK_CODES.get(number, UNSCORED)) for number in numbers}
    return [RK_CODES.get(number, UNSCORED) for number in numbers]
