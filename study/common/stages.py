"""Defines the sleep stages, and parses the many ways in which hypnograms write them."""

import functools
import re
import unicodedata
from collections.abc import Mapping
from typing import Any

from reports.metrics import STAGES
from study.common.errors import StudyError

W, N1, N2, N3, REM = range(len(STAGES))
UNSCORED = -1
EPOCH_S = 30
#: The columns by which a table that `predict` wrote is recognised.
PROBABILITY_COLUMNS = tuple(f"p_{stage}" for stage in STAGES)
#: The equipment name in the header by which an EDF file that `predict` wrote is recognised.
PREDICTION_EQUIPMENT = "sleepsweep"
#: Rechtschaffen and Kales' numbers, as NSRR, Profusion and Sleep-EDF use them. Stage 4 joins N3.
RK_CODES: dict[int | str, int] = {0: W, 1: N1, 2: N2, 3: N3, 4: N3, 5: REM}
#: The numbers of Dreem's files, and of the scripts that cut Sleep-EDF into epochs.
AASM_CODES: dict[int | str, int] = {-1: UNSCORED, 0: W, 1: N1, 2: N2, 3: N3, 4: REM}

#: The code that `--stage-codes WORD=ignore` gives. Such a label is an event marker, and changes no epoch's stage.
IGNORED = -2
#: Maps a hypnogram's numbers and words to stages. The words are in the form that `normalise_label` returns.
StageCodes = dict[int | str, int]

_STAGE_OF_WORD = {
    word: stage
    for stage, words in {
        W: "w wk wake awake waking wakefulness s0 n0 wach wachzustand eveil eveille veille vigilia despierto veglia "
        "sveglio acordado wakker waak vaken vakenhet vagen valve hereilla czuwanie bdeni ebrenlet бодрствование",
        N1: "n1 s1 nr1 nrem1 nonrem1 i nremi",
        N2: "n2 s2 nr2 nrem2 nonrem2 ii nremii",
        N3: "n3 s3 nr3 nrem3 nonrem3 iii nremiii n4 s4 nr4 nrem4 nonrem4 iv nremiv n34 n3n4 s34 s3s4 sws slowwave "
        "deep tief profond lentprofond profundo profondo diepe djup",
        REM: "r rem paradoxical paradoxal paradoxo paradojico paradosso paradoxer sp ps mor traum rapideyemovement",
        UNSCORED: "? - u uns unscored unscorable unknown undefined notscored unstaged notstaged no noscore na nan none "
        "null l indeterminate unsure invalid unbekannt undefiniert kein nichtbewertet unbewertet inconnu indetermine "
        "nonscore desconocido sinclasificar sconosciuto onbekend ongescoord "
        "m mt mvt movement movementtime bewegung bewegungszeit mouvement movimiento movimento beweging "
        "a art artifact artefact artefakt artefacto artefatto artefato",
    }.items()
    for word in words.split()
}
#: The words for "stage" and for "sleep" in several languages, which may stand before or after the stage itself.
_STAGE = "stage|stadium|stadie|stadio|stade|estadio|estagio|etapa|fase|faza|phase|vaihe|стадия"
_SLEEP = "sleep|schlaf|slaap|somn|sovn|(?:de|du)?sommeil|(?:del?)?sueno|(?:del|di)?sonno|(?:d[eo])?sono|сна"
_AFFIXES = re.compile(rf"^(?:comment)?(?:{_SLEEP})?(?P<stage>{_STAGE})?(?:{_SLEEP})?|(?:{_SLEEP}|{_STAGE})$")


def fold_case_and_accents(text: str) -> str:
    """Returns the text in lower case and without accents."""
    if text.isascii():
        return text.lower()
    decomposed = unicodedata.normalize("NFKD", text.casefold().replace("ø", "o"))
    return "".join(character for character in decomposed if not unicodedata.combining(character))


def letters_and_digits(text: str) -> str:
    """Returns only the letters and digits of a text, in lower case and without accents."""
    return re.sub(r"[\W_]+", "", fold_case_and_accents(text))


def normalise_label(label: str) -> str:
    """Returns a label without capitals, accents, separators or anything after a `|`: `Stage N-2|2` gives `stagen2`.

    A label of which nothing would be left, such as `-`, is returned with only its outer spaces removed.
    """
    before_bar = fold_case_and_accents(label).partition("|")[0]
    return re.sub(r"[\s_/.:'\"-]+", "", before_bar) or label.strip()


def has_stage_prefix(label: str) -> bool:
    """Returns whether a label begins with `Stage` or `Sleep stage`, in any known language."""
    match = _AFFIXES.match(normalise_label(label))
    return bool(match and match["stage"])


@functools.lru_cache(4096)
def parse_stage_word(text: str) -> int | None:
    """Returns the stage that a label such as `N2`, `Sleep stage 2` or `Wach` names, or None if it names none.

    A bare number gives None, because laboratories number the stages differently.
    """
    if re.fullmatch(r"[SR] {2}\d", text):  # BrainVision writes a stimulus as `S  1` and a response as `R  1`
        return None
    word = _AFFIXES.sub("", normalise_label(text))
    if has_stage_prefix(text) and word in ("0", "1", "2", "3", "4"):
        return RK_CODES[int(word)]
    with_brackets = re.fullmatch(r"(.+)\((.+)\)", text.strip())  # as in `W (Wake)`
    if with_brackets:
        stage, stage_in_brackets = map(parse_stage_word, with_brackets.groups())
        return stage if stage == stage_in_brackets else None
    return _STAGE_OF_WORD.get(word)


def stage_name(stage: int) -> str:
    """Returns the name of a stage code: `W`, `N1`, `N2`, `N3`, `REM`, `unscored` or `ignored`."""
    return {UNSCORED: "unscored", IGNORED: "ignored"}.get(stage) or STAGES[stage]


def parse_stage_codes(codes: str | Mapping[Any, str]) -> StageCodes:
    """Parses the value of `--stage-codes`, such as `0=W,1=REM,Drowsy=N1,Lights=ignore`, or the same as a mapping.

    Raises:
        StudyError: If a stage is unknown, or a label is empty or given twice.
    """
    pairs = (item.rpartition("=")[::2] for item in codes.split(",")) if isinstance(codes, str) else codes.items()
    parsed: StageCodes = {}
    for label, word in pairs:
        stage = IGNORED if normalise_label(str(word)) == "ignore" else parse_stage_word(str(word))
        is_number = re.fullmatch(r"\s*[+-]?\d{1,9}\s*", str(label))
        key = int(label) if is_number else normalise_label(str(label))
        if stage is None or key == "" or key in parsed:
            raise StudyError(
                f"--stage-codes: cannot use '{label}={word}'. Give each number or word once, as in "
                "0=W,1=N1,2=N2,3=N3,5=REM,9=?,Drowsy=N1,Cough=ignore."
            )
        parsed[key] = stage
    return parsed
