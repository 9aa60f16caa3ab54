"""Sleep stages, and the many ways in which they are written."""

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
#: What marks the files of `predict`: a table's columns, and the equipment in an EDF header.
PROBABILITIES, PREDICTOR = tuple(f"p_{stage}" for stage in STAGES), "sleepsweep"
#: Rechtschaffen and Kales' numbers, as NSRR, Profusion and Sleep-EDF use them. Stage 4 joins N3.
RK_CODES: dict[int | str, int] = {0: W, 1: N1, 2: N2, 3: N3, 4: N3, 5: REM}

#: What `--stage-codes WORD=ignore` gives: a marker, which neither scores its time nor unscores it.
IGNORED = -2
#: A stage for each number, and for each word as `squeeze` spells it.
Codes = dict[int | str, int]

_WORDS = {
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
_STAGE = "stage|stadium|stadie|stadio|stade|estadio|estagio|etapa|fase|faza|phase|vaihe|стадия"
_SLEEP = "sleep|schlaf|slaap|somn|sovn|(?:de|du)?sommeil|(?:del?)?sueno|(?:del|di)?sonno|(?:d[eo])?sono|сна"
_AFFIXES = re.compile(rf"^(?:comment)?(?:{_SLEEP})?(?P<stage>{_STAGE})?(?:{_SLEEP})?|(?:{_SLEEP}|{_STAGE})$")


def fold(text: str) -> str:
    """In lower case, without accents."""
    plain = unicodedata.normalize("NFKD", text.casefold().replace("ø", "o"))
    return "".join(character for character in plain if not unicodedata.combining(character))


def squeeze(label: str) -> str:
    return re.sub(r"[\s_/.:'\"-]+", "", fold(label).partition("|")[0]) or label.strip()


def called_a_stage(label: str) -> bool:
    """Whether it begins as `Sleep stage X` does, whatever X is."""
    found = _AFFIXES.match(squeeze(label))
    return bool(found and found["stage"])


@functools.lru_cache(4096)
def stage_from_words(text: str) -> int | None:
    """The stage that a label names, or None if it names none. A bare number names none."""
    if re.fullmatch(r"[SR] {2}\d", text):  # how BrainVision writes a stimulus and a response
        return None
    core = _AFFIXES.sub("", squeeze(text))
    if called_a_stage(text) and core in ("0", "1", "2", "3", "4"):
        return RK_CODES[int(core)]
    if glossed := re.fullmatch(r"(.+)\((.+)\)", text.strip()):  # as in `W (Wake)`
        stage, gloss = map(stage_from_words, glossed.groups())
        return stage if stage == gloss else None
    return _WORDS.get(core)


def stage_name(stage: int) -> str:
    return {UNSCORED: "unscored", IGNORED: "ignored"}.get(stage) or STAGES[stage]


def parse_stage_codes(codes: str | Mapping[Any, str]) -> Codes:
    """Reads `0=W,1=REM,Drowsy=N1,Lights=ignore,…`."""
    pairs = (item.rpartition("=")[::2] for item in codes.split(",")) if isinstance(codes, str) else codes.items()
    parsed: Codes = {}
    for label, word in pairs:
        stage = IGNORED if squeeze(str(word)) == "ignore" else stage_from_words(str(word))
        key = int(label) if re.fullmatch(r"\s*[+-]?\d{1,9}\s*", str(label)) else squeeze(str(label))
        if stage is None or key == "" or key in parsed:
            raise StudyError(
                f"--stage-codes: cannot use '{label}={word}'. Give each number or word once, as in "
                "0=W,1=N1,2=N2,3=N3,5=REM,9=?,Drowsy=N1,Cough=ignore."
            )
        parsed[key] = stage
    return parsed
