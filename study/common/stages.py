"""Sleep stages, and the many ways in which they are written."""

import re

from reports.metrics import STAGES
from study.common.errors import StudyError

W, N1, N2, N3, REM = range(len(STAGES))
UNSCORED = -1
EPOCH_S = 30
#: Rechtschaffen and Kales' numbers, as NSRR, Profusion and Sleep-EDF use them. Stage 4 joins N3.
RK_CODES = {0: W, 1: N1, 2: N2, 3: N3, 4: N3, 5: REM}

_WORDS = {
    word: stage
    for stage, words in {
        W: "w wk wake awake wakefulness wach eveil éveil veille vigilia s0 n0",
        N1: "n1 s1 nrem1 nonrem1",
        N2: "n2 s2 nrem2 nonrem2",
        N3: "n3 s3 nrem3 nonrem3 n4 s4 nrem4 nonrem4 sws n34",
        REM: "r rem",
        UNSCORED: "? - m mt mvt movement movementtime u uns unscored unknown undefined notscored unstaged "
        "a art artifact artefact artefakt na nan none l",
    }.items()
    for word in words.split()
}


def stage_from_words(text: str) -> int | None:
    """The stage that a label names, or None if it names none. A bare number names none."""
    squeezed = re.sub(r"[\s_/.:-]+", "", text.casefold().partition("|")[0]) or text.strip()
    if numbered := re.fullmatch(r"(?:sleep)?stage([0-4])(?:sleep)?", squeezed):
        return RK_CODES[int(numbered[1])]
    return _WORDS.get(re.sub(r"^(sleep)?(stage)?|sleep$", "", squeezed))


def parse_stage_codes(codes: str | dict[int, str]) -> dict[int, int]:
    """Reads `0=W,1=REM,…`."""
    pairs = codes.items() if isinstance(codes, dict) else (item.partition("=")[::2] for item in codes.split(","))
    parsed: dict[int, int] = {}
    for code, word in pairs:
        stage = stage_from_words(str(word))
        if stage is None or not re.fullmatch(r"\s*-?\d{1,9}\s*", str(code)) or int(code) in parsed:
            raise StudyError(
                f"--stage-codes: cannot use '{code}={word}'. Give each number once, as in 0=W,1=N1,2=N2,3=N3,5=REM,9=?."
            )
        parsed[int(code)] = stage
    return parsed
