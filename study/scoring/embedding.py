"""Every epoch of a recording through a network, in evaluation mode and float32."""

from collections.abc import Callable, Iterator

import numpy as np
import torch

from methods.base import Method
from methods.encoders.folding import folded
from methods.samplers import neighbours
from study.common.scratch import table
from study.shards.codec import Packed
from study.shards.manifest import Cohort, RecordingEntry
from study.training.feed import to_device
from study.training.loop import Degenerate
from study.training.reader import Reader
from study.training.team import Team

#: By recording, a row for each stored epoch.
Features = dict[str, np.ndarray]
#: Below this share of their size, differences between embeddings are rounding error.
COLLAPSED_SPREAD = 1e-6


def _pieces(count: int, device: torch.device) -> Iterator[slice]:
    size = 32 if device.type == "cpu" else 512  # a CPU is fastest on what fits its cache
    return (slice(start, start + size) for start in range(0, count, size))


@torch.no_grad()
def embed_night(method: Method, packed: Packed, clock: np.ndarray, device: torch.device) -> np.ndarray:
    method.eval()
    signals = (
        to_device(packed.codes[r], packed.scale[r], packed.offset[r], device) for r in _pieces(len(clock), device)
    )
    embedded = torch.cat([method.embed(signal) for signal in signals])
    windows = torch.from_numpy(neighbours(clock, method.context - 1)).to(device)
    return torch.cat([method.summarise(embedded[part]) for part in windows.split(512)]).float().cpu().numpy()


def embed_all(
    method: Method,
    cohort: Cohort,
    entries: list[RecordingEntry],
    reader: Reader,
    team: Team,
    on_progress: Callable[[], None] = lambda: None,
) -> Features:
    """The workers take turns, so each epoch is embedded once. Only the leader gets the result."""
    team.share_buffers(method)
    own = entries[team.rank :: team.size]
    nights = zip(own, reader.stream(cohort.shard(entry) for entry in own), strict=True)
    parts = ((entry.name, embed_night(method, packed, entry.timeline()[0], team.device)) for entry, packed in nights)
    features: Features = {}
    free = np.empty(0)
    with folded(method):
        for _ in range(0, len(entries), team.size):
            for name, rows in filter(None, team.collect(next(parts, None))):
                if not features:
                    free = table(sum(entry.epochs for entry in entries), rows.shape[1])
                features[name], free = free[: len(rows)], free[len(rows) :]
                features[name][:] = rows
            on_progress()
    return features


def check_usable(features: Features, labelled: list[RecordingEntry]) -> None:
    """Raises Degenerate if any embedding is not finite, or those that the probe learns from are all the same."""
    if not all(np.isfinite(rows).all() for rows in features.values()):
        raise Degenerate("the embedding is not finite")
    nights = [features[entry.name] for entry in labelled[:: 1 + len(labelled) // 100]]
    sample = np.concatenate([rows[:: max(1, len(rows) // 100)] for rows in nights]).astype(np.float64)
    if sample.std(0).max() <= COLLAPSED_SPREAD * max(np.abs(sample).max(), 1e-6):
        raise Degenerate("the embedding collapsed: every epoch has the same one")
