"""Groups a file's annotations by what their text says: a sleep stage, unscored time, or something unknown."""

import re
from collections import defaultdict
from collections.abc import Iterable

from study.common.stages import EPOCH_S, IGNORED, UNSCORED, StageCodes, normalise_label
from study.ingest.hypnograms.grid import HALF_EPOCH_S, find_grid
from study.ingest.hypnograms.labels import is_event, is_short_code, parse_integer_label, stage_of_word
from study.ingest.recordings.recording import Annotation

#: A number that `--stage-codes` does not explain counts as a stage of its own, with this added to the number.
UNEXPLAINED_CODE_OFFSET = 10


def group_by_text(annotations: Iterable[Annotation]) -> dict[str, list[Annotation]]:
    """Returns, for each annotation text, the annotations that have it."""
    groups = defaultdict(list)
    for annotation in annotations:
        groups[annotation.text].append(annotation)
    return groups


class AnnotationGroups:
    """Groups a file's annotations by their text. Every group is in order of onset.

    Attributes:
        all: Every distinct annotation, except for those that the user ignores and some evident event markers.
        named_stages: Those whose text is a word for W, N1, N2, N3 or REM.
        likely_stages: Those that are taken to be stages, and by which the others are judged. They are the stages in
            unambiguous words if `has_unambiguous_words`, and otherwise all stage words and all numbers.
        has_unambiguous_words: Whether the file gives stages in words such as `Wake` or `N2`, and not only in short
            codes such as `W`, `S2` or `2`, which a stimulus or a key press could have too.
        number_of: The integer that each numeric text stands for.
    """

    def __init__(self, annotations: list[Annotation], codes: StageCodes) -> None:
        texts = {annotation.text for annotation in annotations}
        self._codes = codes
        self._stage_of = {text: stage_of_word(text, codes) for text in texts}
        self.number_of = {text: number for text in texts if (number := parse_integer_label(text)) is not None}

        self.all = sorted({item for item in annotations if not self._is_ignored(item.text)})
        self.named_stages = [item for item in self.all if self._stage_of[item.text] not in (None, UNSCORED)]
        unambiguous = [
            item for item in self.named_stages if not is_short_code(item.text) or normalise_label(item.text) in codes
        ]
        has_long_stage = any(item.duration_s >= HALF_EPOCH_S for item in unambiguous)
        self.has_unambiguous_words = len(self.distinct_stages(unambiguous)) > 1 or has_long_stage

        if self.has_unambiguous_words:
            self.likely_stages = unambiguous
            marker_texts = self._find_marker_texts()
            self.all = [item for item in self.all if item.text not in marker_texts]
            self.named_stages = [item for item in self.named_stages if item.text not in marker_texts]
        else:
            numbered = [item for item in self.all if item.text in self.number_of]
            self.likely_stages = sorted(self.named_stages + numbered)

    @property
    def unscored(self) -> list[Annotation]:
        """The annotations whose text is a word for unscored time, such as `?` or `Movement time`."""
        return [item for item in self.all if self._stage_of[item.text] == UNSCORED]

    @property
    def unknown(self) -> list[Annotation]:
        """The annotations whose text is a number, or a word that is neither a known stage nor a known event."""
        return [item for item in self.all if self._stage_of[item.text] is None and not is_event(item.text)]

    def distinct_stages(self, annotations: list[Annotation]) -> set[int]:
        """Returns the set of stages that the annotations name. Each unexplained number counts as another stage."""
        stages: set[int | None] = set()
        for text in {annotation.text for annotation in annotations}:
            if text in self.number_of:
                number = self.number_of[text]
                stages.add(self._codes.get(number, UNEXPLAINED_CODE_OFFSET + number))
            else:
                stages.add(self._stage_of[text])
        return {stage for stage in stages if stage is not None}

    def _is_ignored(self, text: str) -> bool:
        """Returns whether the user's `--stage-codes` say to ignore this word or number."""
        if text in self.number_of:
            return self._codes.get(self.number_of[text]) == IGNORED
        return self._stage_of[text] == IGNORED

    def _find_marker_texts(self) -> set[str]:
        """Returns the short labels, such as `S1` or `R`, that are event markers in a file with stages in full words.

        Such a label never lasts half an epoch. Either it mostly begins between the stages' epoch boundaries, or it is
        the number of a stage that the file also writes as a word.
        """
        grid = find_grid(self.likely_stages, [EPOCH_S, 20])
        stages_in_words = self.distinct_stages(self.likely_stages)
        marker_texts = set()
        for text, group in group_by_text(item for item in self.all if is_short_code(item.text)).items():
            is_numbered = re.fullmatch(r"s?\d+", normalise_label(text))
            repeats_a_word = is_numbered and self.distinct_stages(group) <= stages_in_words
            is_off_grid = grid and 2 * sum(map(grid.contains_onset, group)) < len(group)
            is_brief = all(item.duration_s < HALF_EPOCH_S for item in group)
            if (repeats_a_word or is_off_grid) and is_brief and group[0] not in self.likely_stages:
                marker_texts.add(text)
        return marker_texts
