"""Reads shards in this process. The readers that go through Ray Data extend this one."""

from collections.abc import Generator, Iterable
from contextlib import closing
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from study.plans.batch_order import DEFAULT_WINDOW_MIB
from study.shards.codec import QuantizedEpochs, ShardRows, read_rows

if TYPE_CHECKING:
    from study.plans.other_cohorts import OtherCohort


@dataclass
class ShardReader:
    """Reads shards in this process, without Ray."""

    #: The most signal that training shuffles together.
    window_mib: int = field(default=DEFAULT_WINDOW_MIB, kw_only=True)

    def stream(self, reads: Iterable[ShardRows]) -> Generator[QuantizedEpochs]:
        """Yields each read's epochs, in the order given."""
        yield from map(read_rows, reads)

    def of_cohort(self, other: "OtherCohort | None") -> "ShardReader":
        """Returns a reader of the channels that the study takes from another cohort, or for None this one."""
        every_channel = self.source if isinstance(self, ChannelReader) else self
        return ChannelReader(every_channel, other.channels) if other else self


@dataclass
class ChannelReader(ShardReader):
    """Passes on some of the channels that another reader gives."""

    source: ShardReader
    indices: list[int]

    def stream(self, reads: Iterable[ShardRows]) -> Generator[QuantizedEpochs]:
        """Yields each read's epochs in the order given, with the chosen channels alone."""
        with closing(self.source.stream(reads)) as nights:
            yield from (night.with_channels(self.indices) for night in nights)
