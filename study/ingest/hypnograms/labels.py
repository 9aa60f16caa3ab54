"""Turns a file's labels, words or numbers, into stages."""

import re
from collections import Counter

from study.common.errors import StudyError, some
from study.common.stages import REM, RK_CODES, UNSCORED, W, stage_from_words


def integer_code(label: str) -> int | None:
    match = re.fullmatch(r"([+-]?\d{1,9})(?:[.,]0*)?", label.strip().replace("−", "-"))
    return int(match[1]) if match else None


def read_labels(labels: list[str], codes: dict[int, int] | None, notes: list[str]) -> list[int | None]:
    """None stands for a label that is no stage. Numbers need `codes`."""
    words = {label: stage_from_words(label) for label in set(labels)}
    numbers = {label: code for label in words if (code := integer_code(label)) is not None}
    if numbers and codes is None:
        # Beside the letters for wake and REM, 1 to 4 can only be the non-REM stages.
        if not ({W, REM} <= set(words.values()) and set(numbers.values()) <= {1, 2, 3, 4}):
            raise StudyError(
                f"its stages are bare numbers ({some(sorted(set(numbers.values())))}), which mean different stages "
                "in different labs. Say which with --stage-codes, as in 0=W,1=N1,2=N2,3=N3,4=REM, or give a --card."
            )
        codes = RK_CODES
    known = codes or {}
    if unlisted := Counter(numbers[label] for label in labels if label in numbers and numbers[label] not in known):
        listed = some(f"{code} ({count} times)" for code, count in sorted(unlisted.items()))
        notes.append(f"stage codes that were not explained count as unscored: {listed}")
    words |= {label: known.get(code, UNSCORED) for label, code in numbers.items()}
    return [words[label] for label in labels]
