"""Finds a wanted channel among a recording's, whatever its spelling, and reads it in µV."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from study.common.errors import StudyError, some
from study.ingest.recordings.source import Channel

#: The spread of scalp EEG lies well inside this, and a wrong unit well outside.
PLAUSIBLE_UV = (0.5, 1500.0)
_PREFIXES = {"": 1e6, "m": 1e3, "milli": 1e3, "u": 1.0, "μ": 1.0, "mc": 1.0, "micro": 1.0, "n": 1e-3, "nano": 1e-3}
_SCALP = r"(?:FP|AF|FC|FT|CP|TP|PO|F|C|T|P|O)(?:Z|10|\d)"
_ELECTRODE = rf"{_SCALP}|M[12]"


def microvolts_per(unit: str) -> float | None:
    match = re.fullmatch(r"(\w*?)v(?:olts?)?", re.sub(r"[\s\[\]()Ââ]", "", unit).casefold())
    return _PREFIXES.get(match[1]) if match else None


def check_unit(unit: str | None) -> None:
    if unit is not None and not microvolts_per(unit):
        raise StudyError(f"--unit {unit}: give uV, mV or V.")


def canonical(label: str) -> str:
    """`EEG C3-A2`, `c3_m2` and `C3A2` all become `C3M2`."""
    plain = re.sub(r"[\W_]+", "", label.upper())
    bare = re.sub(r"^EEG(?=.)|(?<=.)(REF|EEG)$", "", plain)
    return re.sub(r"(?:^|(?<=[\dZC]))A(?=[12]$)|^A(?=[12][A-Z])", "M", bare)


def _electrodes(label: str) -> tuple[str, ...]:
    pair = re.fullmatch(rf"({_ELECTRODE}|\w+?(?=M[12]$))({_ELECTRODE})", canonical(label))
    return pair.groups() if pair else ()


def usual_channels(recordings: list[list[Channel]]) -> list[str]:
    """The EEG channels that most recordings have: derivations if there are any, else bare electrodes."""
    spelling: dict[str, str] = {}
    seen: Counter[str] = Counter()
    for channels in recordings:
        labels = {canonical(channel.label): channel.label for channel in channels}
        seen.update(labels.keys())
        spelling = spelling | {name: label for name, label in labels.items() if name not in spelling}
    eeg = [
        name
        for name, label in spelling.items()
        if re.fullmatch(rf"{_SCALP}(?:{_ELECTRODE})?", name)
        or (label.upper().startswith("EEG") and not re.search(r"M[12]$|EOG|EMG|E[CK]G", name))
        or len(spelling) == 1
    ]
    if not eeg:
        raise StudyError(f"no channel is named like EEG. Choose with --channels from: {some(spelling.values(), 30)}.")
    most = max(seen[name] for name in eeg)
    shared = [name for name in eeg if seen[name] == most or 2 * seen[name] > len(recordings)]
    return [spelling[name] for name in [name for name in shared if _electrodes(name)] or shared]


@dataclass(frozen=True)
class Trace:
    values_uv: np.ndarray
    rate_hz: float
    step_uv: float


def recipe(wanted: str, aliases: list[str], channels: list[Channel]) -> list[tuple[int, list[Channel]]]:
    """The signed terms that add up to `wanted`. A term lists every channel that bears its name."""

    def named(name: str) -> list[Channel]:
        exact = [channel for channel in channels if channel.label.casefold() == name.casefold()]
        return exact or [channel for channel in channels if canonical(channel.label) == canonical(name)]

    for name in (wanted, *aliases):
        if found := named(name):
            return [(1, found)]
    if pair := _electrodes(wanted):
        if reverse := named(pair[1] + pair[0]):
            return [(-1, reverse)]
        if all(map(named, pair)):
            return [(1, named(pair[0])), (-1, named(pair[1]))]
    labels = some((channel.label for channel in channels), 20)
    raise StudyError(f"it has no channel {wanted}. Choose with --channels from: {labels}.")


def _spread(values: np.ndarray, rate_hz: float) -> float:
    """The median standard deviation of up to a hundred 10 s windows that are not flat."""
    size = min(len(values), max(2, round(10 * rate_hz)))
    windows = values[: len(values) // size * size].reshape(-1, size)
    windows = windows[:: max(1, len(windows) // 100)]
    spreads = windows[np.ptp(windows, axis=1) > 0].std(1)
    return float(np.median(spreads)) if len(spreads) else 0.0


def _plausible(spread_uv: float) -> bool:
    return PLAUSIBLE_UV[0] <= spread_uv <= PLAUSIBLE_UV[1]


def _read_term(namesakes: list[Channel], unit: str | None, notes: list[str]) -> Trace:
    for channel in namesakes:
        values = channel.read()
        spread = _spread(values, channel.rate_hz)
        if spread:
            break
    if len(namesakes) > 1:
        position = namesakes.index(channel) + 1
        notes.append(f"{len(namesakes)} channels are named {channel.label}; number {position} was used")
    factor, given = microvolts_per(channel.unit), microvolts_per(unit or "")
    if given and (not factor or (not _plausible(spread * factor) and _plausible(spread * given))):
        notes.append(f"{channel.label} was read in {unit}, as told; its header says {channel.unit!r}")
        factor = given
    if not factor:
        said = f"the unit {channel.unit!r}" if channel.unit else "no unit"
        raise StudyError(f"channel {channel.label} has {said}. Say what it is with --unit uV, mV or V.")
    if not spread:
        notes.append(f"{channel.label} is flat")
    elif not _plausible(spread * factor):
        notes.append(
            f"{channel.label} has an implausible amplitude, {spread * factor:.3g} µV; "
            "if its header's unit is wrong, give --unit"
        )
    return Trace(values * factor if factor != 1 else values, channel.rate_hz, channel.step * factor)


def read_trace(wanted: str, aliases: list[str], channels: list[Channel], unit: str | None, notes: list[str]) -> Trace:
    terms = recipe(wanted, aliases, channels)
    traces = [_read_term(namesakes, unit, notes) for _, namesakes in terms]
    if len(terms) == 1 and terms[0][0] == 1:
        return traces[0]
    if len({trace.rate_hz for trace in traces}) > 1:
        raise StudyError(f"the electrodes of {wanted} have different rates, so it cannot be derived.")
    formula = " ".join(("− " if sign < 0 else "") + namesakes[0].label for sign, namesakes in terms)
    notes.append(f"{wanted} was derived as {formula}")
    values = np.sum([sign * trace.values_uv for (sign, _), trace in zip(terms, traces, strict=True)], axis=0)
    return Trace(values, traces[0].rate_hz, traces[0].step_uv)
