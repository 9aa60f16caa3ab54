"""Reads the stages that a recording holds itself: in its annotations, or in a channel of stage codes."""

import re

import numpy as np

from study.common.stages import UNSCORED, StageCodes
from study.ingest.hypnograms.annotations import annotations_to_bouts
from study.ingest.hypnograms.hypnogram import Bout, Hypnogram, NoStagesError, ReadContext
from study.ingest.hypnograms.labels import parse_labels
from study.ingest.hypnograms.pauses import open_gaps
from study.ingest.hypnograms.scorers import choose_scorer
from study.ingest.recordings.recording import Channel, Recording

#: Matches the label of a channel whose samples are stage codes.
STAGE_CHANNEL = re.compile(r"hypno|stag(e|ing)|stadi|stade|(sleep|schlaf).?profil", re.IGNORECASE)


def samples_to_bouts(
    values: np.ndarray, sample_s: float, context: ReadContext, format_codes: StageCodes | None = None
) -> list[Bout]:
    """Converts a signal of stage codes, with a sample every `sample_s` seconds, to a bout for each run of one code.

    `format_codes` says what the codes mean, if the file format prescribes that.
    """
    values = np.nan_to_num(values, nan=-1, posinf=-1, neginf=-1).clip(-1e6, 1e6)
    if np.mean(np.abs(values - values.round()) > 0.25) > 0.05:
        raise NoStagesError("its stages are not whole numbers.")
    codes = values.round().astype(int)
    run_starts = np.flatnonzero(np.diff(codes, prepend=codes[:1] - 1))
    run_lengths = np.diff(run_starts, append=len(codes))
    stages = parse_labels([str(code) for code in codes[run_starts]], context, format_codes)
    context.inferred["rows"] = f"a sample every {sample_s:g} s, as the file states"
    runs = zip((run_starts * sample_s).tolist(), (run_lengths * sample_s).tolist(), stages, strict=True)
    # A sample cannot be skipped, so a code that the user ignores counts as unscored.
    return [Bout(onset_s, duration_s, max(stage, UNSCORED)) for onset_s, duration_s, stage in runs]


def _read_stage_channel(
    channel: Channel, recording: Recording, context: ReadContext, format_codes: StageCodes | None
) -> Hypnogram:
    """Reads the stages from a channel of stage codes. Like any channel, it has no samples during a gap."""
    gapless_bouts = samples_to_bouts(channel.read(), 1 / channel.rate_hz, context, format_codes)
    context.inferred["columns"] = f"the channel {channel.label!r} is the stage"
    return Hypnogram(open_gaps(gapless_bouts, recording.segments))


def read_embedded_hypnogram(
    recording: Recording, context: ReadContext, format_codes: StageCodes | None = None
) -> Hypnogram:
    """Reads the stages from a recording's annotations, or else from its channel of stage codes.

    Args:
        recording: The night's own recording, or a separate hypnogram file that was opened as a recording.
        context: The night's recording and the user's options.
        format_codes: What the numbers in a channel mean, if the file format prescribes that.

    Raises:
        NoStagesError: If it has stages in neither place.
    """
    if recording.stage_channel:
        return _read_stage_channel(recording.stage_channel, recording, context, recording.stage_codes)
    try:
        return Hypnogram(annotations_to_bouts(recording.annotations, context))
    except NoStagesError:
        channels = [channel for channel in recording.channels if STAGE_CHANNEL.search(channel.label)]
        if recording is not context.recording and len(recording.channels) == 1:
            channels = recording.channels
        if not channels:
            raise
    chosen = choose_scorer([channel.label for channel in channels], context)
    return _read_stage_channel(channels[chosen], recording, context, format_codes)
