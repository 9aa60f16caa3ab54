"""Notices a hypnogram that runs from lights off to lights on, and not from the recording's start."""

import math
import re
from contextlib import suppress
from pathlib import Path

from study.common.errors import StudyError
from study.common.stages import EPOCH_S, fold_case_and_accents
from study.common.text import decode_text, read_small_file
from study.ingest.hypnograms.hypnogram import TOLERANCE_S, ReadContext
from study.ingest.recordings.recording import Recording

_LIGHTS = r"(?:lights?|licht(?:er)?|lumieres?|luces|luz|luci|lampe?)[\W_]*"
_LIGHTS_OFF = re.compile(rf"{_LIGHTS}(?:off|out|aus|uit|eteint|apagad|spent)|^l[\W_]?off$|extinction des")
_LIGHTS_ON = re.compile(rf"{_LIGHTS}(?:on|an|ein|aan|allume\w*|encendid\w*|acces\w*)\b|^l[\W_]?on$")


def _find_lights(recording: Recording) -> tuple[float, float] | None:
    """Returns the first lights off and the last lights on, or the end without one. None is no lights off of note."""
    texts = [(item.onset_s, fold_case_and_accents(item.text[:100])) for item in recording.annotations]
    off_s = min((onset_s for onset_s, text in texts if _LIGHTS_OFF.search(text)), default=0)
    on_s = max((onset_s for onset_s, text in texts if _LIGHTS_ON.search(text)), default=0)
    if off_s < EPOCH_S / 2:
        return None
    return off_s, on_s if on_s > off_s else recording.end_s


def find_file_with_lights(files: list[Path]) -> str | None:
    """Returns the name of the first of these files whose text mentions lights off, or None."""
    for path in files:
        with suppress(StudyError):
            if _LIGHTS_OFF.search(decode_text(read_small_file(path)).casefold()):
                return path.name
    return None


def _ambiguity_error(off_s: float) -> StudyError:
    """Returns the error for stages that may begin with the recording, or when the lights went off."""
    return StudyError(
        f"its stages may begin with the recording, or at lights off, {off_s:,.0f} s later. Give each row its time of "
        "day; or give onsets in seconds, with rows of ? for the time that is not scored, up to the recording's end."
    )


def find_late_start_s(span_s: float, context: ReadContext) -> float:
    """Returns when rows without times begin, which last `span_s` in all: at lights off if they fill the dark, else 0.

    They begin at lights off itself, or with the 30 s epoch of the recording in which that falls, whichever fits.

    Raises:
        StudyError: If they fall short of the recording, and may begin at either time.
    """
    recording = context.recording
    lights = _find_lights(recording)
    if lights is None and context.lights_file and span_s < recording.end_s - 2 * EPOCH_S:
        raise StudyError(
            f"its rows are short of the night, and may begin at the lights off that {context.lights_file} mentions. "
            "Add a column of onsets, in seconds from the recording's start."
        )
    if lights is None or min(abs(span_s - recording.end_s), abs(span_s - recording.signal_s)) < EPOCH_S:
        return 0
    off_s, on_s = lights
    ends_at_lights_on = abs(span_s - on_s) < EPOCH_S
    if ends_at_lights_on or off_s + span_s > recording.end_s + 2 * EPOCH_S:
        return 0
    epoch_start_s = EPOCH_S * math.floor((off_s + TOLERANCE_S) / EPOCH_S)
    if abs(off_s + span_s - on_s) <= TOLERANCE_S:
        start_s = off_s
    elif abs(epoch_start_s + span_s - on_s) <= EPOCH_S:
        start_s = epoch_start_s
    else:
        raise _ambiguity_error(off_s)
    context.inferred["times"] = "from lights off, as the rows last until lights on"
    return start_s


def check_onsets_count_from_start(first_s: float, last_s: float, context: ReadContext) -> None:
    """Raises StudyError if stages with onsets from 0 on last just as long as the lights were off."""
    lights = _find_lights(context.recording)
    if lights is None or first_s > TOLERANCE_S:
        return
    off_s, on_s = lights
    ends_with_something = min(abs(last_s - on_s), abs(last_s - context.recording.end_s)) < EPOCH_S
    if abs(off_s + last_s - on_s) <= EPOCH_S and not ends_with_something:
        raise _ambiguity_error(off_s)
