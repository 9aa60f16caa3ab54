"""Defines what every stage is given, and what it tells the driver."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

from reports.metadata import CodeFingerprint
from reports.runs import Run, RunSpec
from study.plans.data import StudyData
from study.record.folder import StudyFolder
from study.training.reader import ChannelReader, ShardReader


@dataclass
class StudyContext:
    """What all the stages of a study need."""

    data: StudyData
    study: StudyFolder
    reader: ShardReader
    #: Whether the networks and the controls' features that the workspace has may be used.
    reuse: bool
    #: The code that the study was begun with.
    code: list[CodeFingerprint]
    #: How many nights a built-in network embeds side by side. Unlike more threads for one night, that changes no digit.
    nights_at_a_time: int = field(default=1, kw_only=True)

    def as_seen_by(self, spec: RunSpec) -> Self:
        """Returns the context as if the shards held only the channels that a run reads."""
        data = self.data.as_seen_by(spec)
        if data is self.data:
            return self
        reader = ChannelReader(self.reader, self.data.channels_of(spec), window_mib=self.reader.window_mib)
        return replace(self, data=data, reader=reader)


class RunUpdate(NamedTuple):
    """A worker's message to the driver about a run that has advanced or ended."""

    run: Run
    #: Whether the worker is taking training steps, and so will soon be heard from again.
    in_training_loop: bool = False
