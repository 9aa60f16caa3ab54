"""Reads the RML of Philips' Alice and Sleepware, which lists the changes of stage by a user and by the machine."""

from xml.etree.ElementTree import Element

from study.common.errors import StudyError
from study.common.stages import UNSCORED, parse_stage_word
from study.ingest.hypnograms.annotations import annotations_to_bouts
from study.ingest.hypnograms.formats.base import Format, HypnogramFile
from study.ingest.hypnograms.hypnogram import Hypnogram, NoStagesError, ReadContext
from study.ingest.hypnograms.scorers import choose_scorer
from study.ingest.recordings.recording import Annotation, wrap_reader_errors


def _scored_stages(scorer: Element) -> list[Element]:
    """Returns a scorer's changes of stage, under the first set of rules by which anything is scored."""
    for rules in sorted(scorer.iter(), key=lambda rules: "AASM" not in rules.tag):
        stages = rules.findall("Stage")
        if any(parse_stage_word(stage.get("Type", "")) != UNSCORED for stage in stages):
            return stages
    return []


def read(file: HypnogramFile, context: ReadContext) -> Hypnogram:
    """Reads one scorer's changes of stage. The last stage lasts to the end of the study, if the file gives that.

    Raises:
        StudyError: If the study is longer than the recording by far, as when it was exported in parts of an hour.
    """
    scorers = [scorer for scorer in file.elements("StagingData/*") if _scored_stages(scorer)]
    if not scorers:
        raise NoStagesError("nobody has scored it.")
    scorer = scorers[choose_scorer([scorer.tag for scorer in scorers], context)]
    with wrap_reader_errors("RML"):
        changes = [Annotation(float(one.attrib["Start"]), 0, one.attrib["Type"]) for one in _scored_stages(scorer)]
        end_s = sum(float(element.text or "") for element in file.elements("Session/Duration")) or None
    if max(changes).onset_s > 1.5 * context.recording.end_s:
        raise StudyError("it scores far more than this recording. If the night was exported in parts, export it whole.")
    return Hypnogram(annotations_to_bouts(changes, context, is_stage_column=True, end_s=end_s))


FORMAT = Format((".rml",), lambda file: file.has_element("StagingData"), read)
