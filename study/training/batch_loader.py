"""Reads the signals of a training's examples, and makes its batches of them."""

from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np

from methods.base import Method
from methods.signal import Batch
from study.common.background import prefetch
from study.plans.batch_order import BatchOrder, Steps, TrainingRecording
from study.shards.codec import QuantizedEpochs, ShardRows
from study.training.reader import ShardReader
from study.training.transfer import BatchRows, prefetch_to_device
from study.training.worker_group import WorkerGroup


def _joined(steps: Steps, signals: list[QuantizedEpochs]) -> tuple[Steps, list[QuantizedEpochs]]:
    """Returns a window with all its parts in one array.

    A batch is then gathered in one call. A call for each part would take the GIL from the training thread as often.
    """
    starts = np.cumsum([0, *(len(signal.codes) for signal in signals)])
    rows = (steps.rows.T + starts[steps.part]).T
    return steps._replace(part=np.zeros_like(steps.part), rows=rows), [QuantizedEpochs.joined(signals)]


@dataclass
class BatchLoader:
    """Yields the batches of any range of training steps."""

    reader: ShardReader
    order: BatchOrder

    @classmethod
    def of(
        cls, method: Method, reader: ShardReader, recordings: list[TrainingRecording], seed: int, in_parts: bool = True
    ) -> "BatchLoader":
        """Returns a loader of a method's examples in these recordings, in batches of its own size."""
        params = method.params
        return cls(
            reader,
            BatchOrder(
                recordings,
                method.sampler(),
                params.batch_size,
                seed,
                reader.window_mib,
                params.recordings_per_batch,
                in_parts,
            ),
        )

    def _windows(self, start: int, stop: int) -> Generator[tuple[Steps, list[QuantizedEpochs]]]:
        """Yields the examples of each window, with the signal of each of its parts."""
        order = self.order
        if order.windows_per_pass == 1:
            signals = list(self.reader.stream(ShardRows.whole(one.shard, one.shard_epochs) for one in order.recordings))
            yield from ((order.steps(window, start, stop), signals) for window in order.windows(start, stop))
            return
        wanted = chain.from_iterable(map(order.rows_to_read, order.windows(start, stop)))
        with closing(self.reader.stream(wanted)) as stream:
            for window in order.windows(start, stop):
                found = order.steps(window, start, stop), list(islice(stream, len(window.parts)))
                yield _joined(*found) if order.in_parts else found

    def _batch_rows(self, start: int, stop: int, workers: WorkerGroup) -> Generator[BatchRows]:
        """Yields where this worker's examples are, for each step. A thread reads the next window meanwhile."""
        with closing(prefetch(self._windows(start, stop), 2 if self.order.in_parts else 1)) as windows:
            for steps, signals in windows:
                for whole_batch in steps.batches:
                    share = np.split(whole_batch, workers.world_size)[workers.rank]
                    yield BatchRows(signals, steps.part[share], steps.rows[share], steps.target[share])

    def batches(self, start: int, stop: int, workers: WorkerGroup) -> Generator[Batch]:
        """Yields this worker's share of the batch of each step from `start` up to `stop`, on its device.

        Background threads read the shards and make the batches, so that the caller's thread only trains.

        Raises:
            ValueError: If no recording gives any example.
        """
        if not self.order.recordings:
            raise ValueError(f"no {self.order.sampler} can be drawn from these recordings")
        yield from prefetch_to_device(self._batch_rows(start, stop, workers), workers.device)
