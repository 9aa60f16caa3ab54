"""Chooses the channels and the sampling rate of a cohort's shards."""

import math
from collections import Counter

from study.common.channels import Kind, canonical_name, channel_kinds
from study.common.errors import StudyError
from study.common.stages import EPOCH_S
from study.ingest.cohorts.card import Card
from study.ingest.cohorts.convert import no_usable_recording_error
from study.ingest.cohorts.discover import RecordingFiles
from study.ingest.epochs import Montage
from study.ingest.recordings.channels import find_common_eeg_channels, find_derivation
from study.ingest.recordings.formats import open_recording
from study.ingest.recordings.recording import Channel
from study.shards.manifest import Skipped

MIN_RATE_HZ = 10
MAX_RATE_HZ = 4096
DEFAULT_RATE_HZ = 100


def _find_aliases(channels: list[str], card_channels: dict[str, list[str]]) -> dict[str, list[str]]:
    """Returns, for each requested channel to which the cohort's card gives aliases, all the card's labels for it."""
    aliases = {}
    for channel in channels:
        for card_name, card_aliases in card_channels.items():
            if card_aliases and canonical_name(channel) == canonical_name(card_name):
                aliases[channel] = [card_name, *card_aliases]
    return aliases


def _read_channel_headers(recordings: list[RecordingFiles], rate_hz: float | None) -> list[list[Channel]]:
    """Returns the channels, without samples, of each recording that can be opened. Raises StudyError if none can."""
    headers = []
    skipped = []
    for files in recordings:
        try:
            recording = open_recording(files.path, header_only=True, rate_hz=rate_hz)
        except StudyError as error:
            skipped.append(Skipped(source=files.path.name, reason=str(error)))
        else:
            headers.append([channel.without_samples() for channel in recording.channels])
    if not headers:
        raise no_usable_recording_error(recordings[0].path.parent, skipped)
    return headers


def _most_common_rate_hz(headers: list[list[Channel]], channels: list[str], aliases: dict[str, list[str]]) -> float:
    """Returns the sampling rate that the requested channels most often have, and the lower one in a tie.

    `headers` lists each recording's channels. Rates are rounded so that an epoch has a whole number of samples.
    """
    counts: Counter[float] = Counter()
    for recorded_channels in headers:
        for name in channels:
            try:
                terms = find_derivation(name, aliases.get(name, []), recorded_channels)
            except StudyError:
                continue  # the missing channel is reported when that recording is converted
            counts[round(terms[0].candidates[0].rate_hz * EPOCH_S) / EPOCH_S] += 1
    return max(sorted(counts), key=lambda rate_hz: counts[rate_hz], default=DEFAULT_RATE_HZ)


def choose_montage(
    recordings: list[RecordingFiles], card: Card | None, channels: list[str], rate_hz: float | None, unit: str | None
) -> Montage:
    """Returns the channels and rate to convert a cohort to, and fills in what the user did not give.

    Missing channels are taken from the cohort's card, or else are the EEG channels that most recordings have.
    A missing rate is the one that the EEG among those most often has.

    Raises:
        StudyError: If a channel is named twice, the rate cannot be used, or no recording can be opened.
    """
    card_channels = card.channels if card else {}
    channels = channels or list(card_channels)
    aliases = _find_aliases(channels, card_channels)
    if not channels or rate_hz is None:
        headers = _read_channel_headers(recordings, rate_hz)
        channels = channels or find_common_eeg_channels(headers)
        if rate_hz is None:
            eeg = [name for name, kind in zip(channels, channel_kinds(channels, aliases), strict=True) if kind == "eeg"]
            rate_hz = _most_common_rate_hz(headers, eeg or channels, aliases)
    if len({canonical_name(name) for name in channels}) < len(channels):
        raise StudyError(f"--channels names one channel twice: {', '.join(channels)}.")
    if not (MIN_RATE_HZ <= rate_hz <= MAX_RATE_HZ and math.isclose(rate_hz * EPOCH_S, round(rate_hz * EPOCH_S))):
        raise StudyError(f"a rate of {rate_hz:g} Hz cannot be used. Give a whole --rate from 10 to 4096 Hz.")
    return Montage(channels, aliases, float(rate_hz), unit)


def choose_kinds(montage: Montage, card: Card | None) -> list[Kind]:
    """Returns what each channel records: what the cohort's card says, or else what its name does."""
    given = {canonical_name(name): kind for name, kind in card.kinds.items()} if card else {}
    by_name = channel_kinds(montage.channels, montage.aliases)
    return [given.get(canonical_name(name), kind) for name, kind in zip(montage.channels, by_name, strict=True)]
