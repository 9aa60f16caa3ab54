"""Finds a requested channel in a recording, however its name is spelt, and reads it in µV."""

import re
from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from study.common.channels import SCALP_ELECTRODE, canonical_name, channel_kinds, electrodes
from study.common.errors import StudyError, join_names
from study.ingest.recordings.recording import Channel

#: The standard deviation of scalp EEG lies well inside this range, and that of EEG in a wrong unit well outside.
PLAUSIBLE_STD_UV = (0.5, 1500.0)
_UV_PER_PREFIX = {"": 1e6, "m": 1e3, "milli": 1e3, "u": 1.0, "μ": 1.0, "mc": 1.0, "micro": 1.0, "n": 1e-3, "nano": 1e-3}
#: Muscles and the eyes of a sleeper can be far quieter, and a heart far louder.
PLAUSIBLE_OTHER_STD_UV = (0.005, 5000.0)
#: A slower channel shows no EEG, whatever it is named.
MIN_EEG_RATE_HZ = 10


@dataclass(frozen=True)
class Trace:
    """Holds one channel's samples in µV, with its rate and the size of one digital step (0 if unknown)."""

    values_uv: np.ndarray
    rate_hz: float
    resolution_uv: float


class DerivationTerm(NamedTuple):
    """Names a recorded channel to add (`sign` 1) or subtract (`sign` −1) in order to obtain a requested channel.

    `candidates` has more than one entry if the recording has several channels of the same name.
    """

    sign: int
    candidates: list[Channel]


def microvolts_per(unit: str) -> float | None:
    """Returns the number of µV in a unit such as `mV`, or None if it is not a unit of voltage."""
    match = re.fullmatch(r"(\w*?)v(?:olts?)?", re.sub(r"[\s\[\]()Ââ]", "", unit).casefold())
    return _UV_PER_PREFIX.get(match[1]) if match else None


def check_unit(unit: str | None) -> None:
    """Raises StudyError if `--unit` was given and is not a unit of voltage."""
    if unit is not None and not microvolts_per(unit):
        raise StudyError(f"--unit {unit}: give uV, mV or V.")


def _names_scalp_electrode(label: str) -> bool:
    """Returns whether a channel's active electrode is one on the scalp, such as C3."""
    return bool(re.fullmatch(SCALP_ELECTRODE, electrodes(label)[0]))


def _is_derivation(label: str) -> bool:
    """Returns whether a channel is measured against a mastoid or another scalp electrode, as `C3-M2` is."""
    return bool(re.fullmatch(rf"{SCALP_ELECTRODE}|M[12]", electrodes(label)[1]))


def _select_eeg_labels(labels: list[str]) -> list[str]:
    """Returns the labels that name a scalp electrode, or if none does, those that begin with `EEG` and are no other."""
    eeg = [label for label, kind in zip(labels, channel_kinds(labels), strict=True) if kind == "eeg"]
    named = [label for label in eeg if _names_scalp_electrode(label)]
    prefixed = [label for label in eeg if label.upper().startswith("EEG") and electrodes(label)[0] not in ("M1", "M2")]
    numbered = [label for label in prefixed if re.fullmatch(r"EEG|\d*|SEC", canonical_name(label))]
    return [label for label in eeg if label in named + numbered] or prefixed


def find_common_eeg_channels(recordings: list[list[Channel]]) -> list[str]:
    """Returns the labels of the EEG channels that most recordings have, given each recording's channels.

    Derivations such as `C3-M2` are preferred. Single electrodes such as `C3` are returned only if there are none.

    Raises:
        StudyError: If there are several channels and none is named like EEG.
    """
    label_of: dict[str, str] = {}
    counts: Counter[str] = Counter()
    for channels in recordings:
        fast = [channel for channel in channels if channel.rate_hz >= MIN_EEG_RATE_HZ] or channels
        labels = {canonical_name(channel.label): channel.label for channel in fast}
        counts.update(labels.keys())
        for name, label in labels.items():
            label_of.setdefault(name, label)
    all_labels = list(label_of.values())
    eeg_labels = all_labels if len(all_labels) == 1 else _select_eeg_labels(all_labels)
    if not eeg_labels:
        raise StudyError(f"no channel is named like EEG. Choose with --channels from: {join_names(all_labels, 30)}.")
    count_of = {label: counts[canonical_name(label)] for label in eeg_labels}
    common = [
        label for label, count in count_of.items() if count == max(count_of.values()) or 2 * count > len(recordings)
    ]
    return [label for label in common if _is_derivation(label)] or common


def _find_by_name(name: str, channels: list[Channel]) -> list[Channel]:
    """Returns the channels with this label, ignoring case, or else those with another spelling of it."""
    exact = [channel for channel in channels if channel.label.casefold() == name.casefold()]
    respelt = [channel for channel in channels if canonical_name(channel.label) == canonical_name(name)]
    same_electrodes = [channel for channel in channels if electrodes(channel.label) == electrodes(name)]
    # Without a reference, `EOG 1` and `EMG 1` would be the same.
    is_telling = electrodes(name)[1] or canonical_name(name) == electrodes(name)[0]
    return exact or respelt or (same_electrodes if is_telling else [])


def _derive(active: str, reference: str, channels: list[Channel]) -> list[DerivationTerm]:
    """Returns terms whose sum is one electrode minus another, from their reverse or from a reference that they share.

    The list is empty if the channels do not give that.
    """
    by_pair = defaultdict(list)
    for channel in channels:
        by_pair[electrodes(channel.label)].append(channel)

    def term(first: str, second: str) -> DerivationTerm | None:
        """Returns the channel of one electrode against another, or its reverse with a minus sign."""
        if (first, second) in by_pair:
            return DerivationTerm(1, by_pair[first, second])
        return DerivationTerm(-1, by_pair[second, first]) if (second, first) in by_pair else None

    direct = term(active, reference)
    if direct:
        return [direct]
    for shared in sorted({electrode for pair in by_pair for electrode in pair}):  # no reference, "", comes first
        to_shared = term(active, shared)
        from_shared = term(shared, reference)
        if to_shared and from_shared:
            return [to_shared, from_shared]
    return []


def find_derivation(name: str, aliases: list[str], channels: list[Channel]) -> list[DerivationTerm]:
    """Returns the recorded channels, each with a sign, whose sum is the channel `name`.

    For `C3-M2` that is the channel of that name or of an alias, or else minus `M2-C3`, or else `C3` minus `M2`, which
    may both be measured against a third electrode.

    Raises:
        StudyError: If the channel can be obtained in none of these ways.
    """
    for spelling in (name, *aliases):
        matches = _find_by_name(spelling, channels)
        if matches:
            return [DerivationTerm(1, matches)]
    active, reference = electrodes(name)
    terms = _derive(active, reference, channels) if reference else []
    if not terms:
        labels = join_names((channel.label for channel in channels), 20)
        raise StudyError(f"it has no channel {name}. Choose with --channels from: {labels}.")
    return terms


def _median_std(values: np.ndarray, rate_hz: float) -> float:
    """Returns the median standard deviation of about a hundred 10 s windows, without flat ones; 0 if all are flat."""
    size = min(len(values), max(2, round(10 * rate_hz)))
    windows = values[: len(values) // size * size].reshape(-1, size)
    windows = windows[:: max(1, len(windows) // 100)]
    stds = windows[np.ptp(windows, axis=1) > 0].std(1)
    return float(np.median(stds)) if len(stds) else 0.0


def _is_plausible(std_uv: float, channel: Channel) -> bool:
    """Returns whether a channel of this kind could have this standard deviation."""
    low_uv, high_uv = PLAUSIBLE_STD_UV if channel_kinds([channel.label]) == ["eeg"] else PLAUSIBLE_OTHER_STD_UV
    return low_uv <= std_uv <= high_uv


def _factor_to_microvolts(channel: Channel, std: float, user_unit: str | None, notes: list[str]) -> float:
    """Returns the factor that converts a channel's samples, whose standard deviation is `std`, to µV.

    The header's unit is used unless it is unknown, or only `user_unit` gives a plausible amplitude. A message is
    added to `notes` if `user_unit` is used. Raises StudyError if neither unit is known.
    """
    header_factor = microvolts_per(channel.unit)
    user_factor = microvolts_per(user_unit or "")
    if user_factor and (
        not header_factor
        or (not _is_plausible(std * header_factor, channel) and _is_plausible(std * user_factor, channel))
    ):
        stated = f"; its header says {channel.unit!r}" if channel.unit else ""
        notes.append(f"{channel.label} was read in {user_unit}, as told{stated}")
        return user_factor
    if not header_factor:
        header_unit = f"the unit {channel.unit!r}" if channel.unit else "no unit"
        raise StudyError(
            f"channel {channel.label} has {header_unit}. Say what it is with --unit uV, mV or V, or if it is no "
            "voltage leave it out of --channels."
        )
    return header_factor


def _read_in_microvolts(candidates: list[Channel], user_unit: str | None, notes: list[str]) -> Trace:
    """Reads, in µV, the first of several channels of the same name that is not flat, or else the last.

    Adds a message to `notes` if there was a choice, or if the channel is flat or has an implausible amplitude.
    """
    for channel in candidates:
        values = channel.read()
        std = _median_std(values, channel.rate_hz)
        if std:
            break
    if len(candidates) > 1:
        position = candidates.index(channel) + 1
        notes.append(f"{len(candidates)} channels are named {channel.label}; number {position} was used")
    factor = _factor_to_microvolts(channel, std, user_unit, notes)
    if not std:
        notes.append(f"{channel.label} is flat")
    elif not _is_plausible(std * factor, channel):
        advice = f"is --unit {user_unit} right?" if user_unit else "if its header's unit is wrong, give --unit"
        notes.append(f"{channel.label} has an implausible amplitude, {std * factor:.3g} µV; {advice}")
    values_uv = values * factor if factor != 1 else values
    return Trace(values_uv, channel.rate_hz, channel.resolution * factor)


def read_trace(
    name: str, aliases: list[str], channels: list[Channel], user_unit: str | None, notes: list[str]
) -> Trace:
    """Reads the channel `name` in µV, and derives it from its two electrodes if it was not recorded as such.

    Args:
        name: The requested channel, such as `C3-M2`.
        aliases: Other labels that the channel may have.
        channels: The recording's channels.
        user_unit: The value of `--unit`, for channels whose header has no unit or a wrong one.
        notes: Messages for the user are appended to this list.

    Raises:
        StudyError: If the channel is missing, has no known unit, or its electrodes differ in sampling rate.
    """
    terms = find_derivation(name, aliases, channels)
    traces = [_read_in_microvolts(term.candidates, user_unit, notes) for term in terms]
    if len(terms) == 1 and terms[0].sign == 1:
        return traces[0]
    if len({trace.rate_hz for trace in traces}) > 1:
        raise StudyError(f"the electrodes of {name} have different rates, so it cannot be derived.")
    formula = " ".join(("− " if term.sign < 0 else "") + term.candidates[0].label for term in terms)
    notes.append(f"{name} was derived as {formula}")
    values = np.sum([term.sign * trace.values_uv for term, trace in zip(terms, traces, strict=True)], axis=0)
    return Trace(values, traces[0].rate_hz, traces[0].resolution_uv)
