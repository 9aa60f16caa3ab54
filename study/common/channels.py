"""Tells from a channel's name what it records, between which electrodes, and on which side of the head."""

import re
from typing import Literal, get_args

Kind = Literal["eeg", "eog", "emg", "ecg", "other"]
KINDS: tuple[Kind, ...] = get_args(Kind)
SCALP_ELECTRODE = r"(?:FP|AF|FC|FT|CP|TP|PO|F|C|T|P|O)(?:Z|10|\d)"
_ELECTRODE = rf"{SCALP_ELECTRODE}|M[12]"
#: By kind, what a word of a channel's name may begin with, or be. The first kind that matches counts.
_WORDS: dict[Kind, str] = {
    "other": r"(?:RESP|FLOW|AIRFLOW|THO|ABD|CHEST|SNOR|SCHNARCH|S[AP]O2|PLETH|PULS|POS|BODY|TEMP|NASAL|ORO|PRES|THERM|"
    r"LIGHT|PHOTIC|MARK|EVENT|STAT|TRIG|BURST|SUPPR|OXSTAT|CO2|ETCO|CPAP|SOUND|MIC|EFFORT|AUDIO|PPG|ACC|BATT|IMPED|"
    r"QUAL|ATEM|CANNULA|PTAF|RIP|OFF|DC\d)\w*|HR|IBI|SUM|RR",
    "ecg": r"\w?E[CK]G\w*",
    "emg": r"\w*EMG\w*|[LRC]?(?:CHIN|KINN|MENT|SUBM|LEG|TIB|MASSET|BEIN|JAMBE)\w*|[LR]?ARM\w?|[LR]AT\d?",
    "eog": r"\w*EOG\w*|[LR][OU]C(?:[AM][12])?|[LR]?EYE\w*|AUGE\w*|PG[12]|[LR]LC|[SI]OG",
}
_OTHER_SIDE = {"L": "R", "R": "L", "LEFT": "RIGHT", "RIGHT": "LEFT", "LOC": "ROC", "ROC": "LOC"}


def canonical_name(label: str) -> str:
    """Returns the form in which channel labels are compared: `EEG C3-A2`, `c3_m2` and `C3A2` all give `C3M2`."""
    alphanumeric = re.sub(r"[\W_]+", "", label.upper())
    electrodes = re.sub(r"^EEG(?=.)|(?<=.)(REF|EEG)$", "", alphanumeric)
    # A1 and A2 are older names for the mastoid references M1 and M2.
    return re.sub(r"(?:^|(?<=[\dZC]))A(?=[12]$)|^A(?=[12][A-Z])", "M", electrodes)


def electrodes(label: str) -> tuple[str, str]:
    """Returns a channel's active electrode and its reference, as canonical names. The latter is empty if it has none.

    So `EOG E1-A2` gives `E1` and `M2`, and `EEG C3-REF` gives `C3` alone.
    """
    name = re.sub(r"^\s*E(?:EG|OG|MG|[CK]G)[ _]+(?=\w)", "", label, flags=re.IGNORECASE)
    joined = re.fullmatch(rf"({_ELECTRODE}|\w+?(?=M[12]$))({_ELECTRODE})", canonical_name(name))
    if joined:
        return joined[1], joined[2]
    parts = re.split(r"\s*[-:/−–_]\s*", name.strip())
    if len(parts) == 2 and all(parts) and parts[1].upper() != "REF":
        return canonical_name(parts[0]), canonical_name(parts[1])
    return canonical_name(name), ""


def _kind_by_name(label: str, is_numbered_net: bool) -> Kind | None:
    """Returns the kind of signal that a label names, or None if it names none."""
    words = re.findall(r"[^\W_]+", label.upper())
    for kind, pattern in _WORDS.items():
        if any(re.fullmatch(pattern, word) for word in words):
            return kind
    active = electrodes(label)[0]
    if active in ("E1", "E2") and not is_numbered_net:
        return "eog"
    return "eeg" if re.fullmatch(_ELECTRODE, active) or label.upper().startswith("EEG") else None


def channel_kinds(names: list[str], aliases: dict[str, list[str]] | None = None) -> list[Kind]:
    """Returns the kind of each channel, by its name or else its aliases. One whose name says nothing is taken for EEG.

    E1 and E2 are the eyes, unless there is an E3: geodesic nets number all their electrodes so.
    """
    is_numbered_net = any(electrodes(name)[0] == "E3" for name in names)
    kinds: list[Kind] = []
    for name in names:
        found = (_kind_by_name(label, is_numbered_net) for label in [name, *(aliases or {}).get(name, [])])
        kinds.append(next((kind for kind in found if kind), "eeg"))
    return kinds


def _on_other_side(word: str) -> str:
    """Returns the name of an electrode's mirror image, or the name itself if it is on the midline or says no side."""
    numbered = re.fullmatch(r"(FP|AF|FC|FT|CP|TP|PO|PG|[FCTPOME])(\d+)", word)
    if numbered:
        number = int(numbered[2])
        return f"{numbered[1]}{number + 1 if number % 2 else number - 1}"
    sided = re.fullmatch(
        r"(EOG|EYE|LEG|CHIN|TIB|ARM)([LR]|LEFT|RIGHT)|([LR]|LEFT|RIGHT)(EOG|EYE|LEG|CHIN|AT|ARM)", word
    )
    if sided and sided[1]:
        return sided[1] + _OTHER_SIDE[sided[2]]
    if sided:
        return _OTHER_SIDE[sided[3]] + sided[4]
    return _OTHER_SIDE.get(word, word)


def mirrored_channels(names: list[str], kinds: list[Kind]) -> list[int]:
    """Returns, for each channel, the index of the one of its kind on the other side of the head, or else its own.

    Sleep-EDF's Fpz-Cz and Pz-Oz are on the midline. They count as each other's, as ContraWR's authors swap them.
    """
    pairs = [electrodes(name) for name in names]
    index_of = {(kind, *pair): index for index, (kind, pair) in enumerate(zip(kinds, pairs, strict=True))}
    eeg = {pair for pair, kind in zip(pairs, kinds, strict=True) if kind == "eeg"}
    is_sleep_edf = eeg == {("FPZ", "CZ"), ("PZ", "OZ")}
    mirrored = []
    for index, (kind, (active, reference)) in enumerate(zip(kinds, pairs, strict=True)):
        images = [(_on_other_side(active), _on_other_side(reference)), (_on_other_side(active), reference)]
        if is_sleep_edf and kind == "eeg":
            images = list(eeg - {(active, reference)})
        mirrored.append(next((index_of[kind, *image] for image in images if (kind, *image) in index_of), index))
    return [other if mirrored[other] == index else index for index, other in enumerate(mirrored)]
