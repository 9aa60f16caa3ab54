"""Reads shards through Ray Data: once for the whole study if they fit the object store, and else as a stream."""

from collections.abc import Generator, Iterable
from dataclasses import dataclass
from typing import Any

from study.cluster.machine import usable_cores
from study.common.background import map_in_threads, prefetch
from study.common.errors import StudyError, join_names
from study.common.locations import Location
from study.common.terminal import print_line
from study.plans.batch_order import DEFAULT_WINDOW_MIB
from study.plans.data import StudyData
from study.shards.codec import QuantizedEpochs, ShardRows, read_entry, read_rows
from study.shards.manifest import Cohort, RecordingEntry
from study.training.node_cache import NodeCache
from study.training.reader import ShardReader
from study.training.streaming import dataset_of, error_in, map_on_this_node, read_named_shard, stream_shards

#: Data that takes up to this share of the object store is read once and kept there.
CACHE_SHARE = 0.5
#: Starting another read task takes about as long as reading this much.
BYTES_PER_READ_TASK = 2**28
#: A streaming trial holds two windows. Each may take this share of the memory that it has to spare.
WINDOW_SHARE = 1 / 3
MIN_WINDOW_MIB = 128
MAX_NAMED_SHARDS = 5
FOOTERS_AT_A_TIME = 16


@dataclass
class StreamingReader(ShardReader):
    """Reads shards through Ray Data as they are needed, and keeps copies on the node's disk."""

    #: A hash of the data, so that a node's copy of a shard is never taken for that of later data at the same address.
    fingerprint: str

    def stream(self, reads: Iterable[ShardRows]) -> Generator[QuantizedEpochs]:
        """Yields each read's epochs in the order given, while a thread reads the next."""
        return prefetch(stream_shards(reads, NodeCache(self.fingerprint)), 1)


@dataclass
class CachedReader(ShardReader):
    """Serves shards from Ray's object store, where all trials of a node share one copy."""

    #: By shard, the reference to its Arrow table.
    blocks: dict[Location, Any]

    @classmethod
    def load(cls, shards: list[Location], read_tasks: int) -> "CachedReader":
        """Reads all these shards into the object store, with so many Ray Data tasks at a time.

        Raises:
            StudyError: If any cannot be read. It names the first few.
        """
        import ray.data

        addresses = dataset_of([{"shard": shard.uri} for shard in shards])
        addresses.context.target_max_block_size = None
        blocks = map_on_this_node(
            addresses, read_named_shard, ray.data.TaskPoolStrategy(size=read_tasks)
        ).to_arrow_refs()
        errors = [error for block in blocks if (error := error_in(ray.get(block)))]
        if errors:
            rest = (
                [f"{len(errors) - MAX_NAMED_SHARDS} more shards cannot be read."] if errors[MAX_NAMED_SHARDS:] else []
            )
            raise StudyError("\n".join(errors[:MAX_NAMED_SHARDS] + rest))
        return cls(dict(zip(shards, blocks, strict=True)))

    def stream(self, reads: Iterable[ShardRows]) -> Generator[QuantizedEpochs]:
        """Yields each read's epochs in the order given, without copying them."""
        import ray

        nights: dict[Location, QuantizedEpochs] = {}
        for wanted in reads:
            if wanted.shard not in nights:
                nights[wanted.shard] = QuantizedEpochs.from_table(ray.get(self.blocks[wanted.shard]))
            yield wanted.taken_from(nights[wanted.shard])


def _used_shards(data: StudyData) -> dict[Location, tuple[Cohort, RecordingEntry]]:
    """Returns each shard that a study uses, with its cohort and its entry. Raises StudyError if one is missing."""
    pretext_people = [person for split in data.splits for person in split.pretext]
    labelled_people = [person for split in data.splits for person in split.train + split.validation + split.test]
    labelled_people += [person for target in data.targets for person in target.values]
    used = [(data.pretext_cohort, pretext_people), (data.cohort, labelled_people)]
    used += [(other.cohort, other.people) for other in data.other_cohorts]
    shards = {cohort.shard(entry): (cohort, entry) for cohort, people in used for entry in cohort.recordings_of(people)}
    present = {file for folder in {shard.parent for shard in shards} for file in folder.children()}
    missing = shards.keys() - present
    if missing:
        raise StudyError(f"the shard {min(map(str, missing))} is missing. Run `prepare` again.")
    return shards


def check_shards(data: StudyData) -> list[str]:
    """Reads the footer of each shard that a study uses, and returns a warning if any is of another recording.

    Raises:
        StudyError: If a shard is missing, cut short or no shard.
    """
    shards = _used_shards(data)
    others = []
    for shard, found in zip(shards, map_in_threads(read_entry, shards, FOOTERS_AT_A_TIME), strict=True):
        entry = shards[shard][1]
        if found is None:
            read_rows(ShardRows.whole(shard, entry.epochs))  # names the cause, unless only the footer's entry is lost
        elif found.content != entry.content:
            others.append(f"{shard.name} (of {found.name}, not {entry.name})")
    if not others:
        return []
    return [
        f"Some shards hold another signal than their manifest says, so the scores may be wrong: "
        f"{join_names(others, 3)}. Run `prepare` again, and then the study under another --name with --no-reuse."
    ]


def window_mib_for(spare_bytes: float) -> int:
    """Returns the size of a streaming trial's window, as a power of two, if it has so much memory to spare."""
    window_mib = DEFAULT_WINDOW_MIB
    while window_mib > MIN_WINDOW_MIB and window_mib * 2**20 > WINDOW_SHARE * spare_bytes:
        window_mib //= 2
    return window_mib


def open_reader(data: StudyData, object_store_bytes: float, spare_bytes: float, window_mib: int | None) -> ShardReader:
    """Returns a reader of the shards that a study uses: from the object store if they fit, and else as a stream.

    Args:
        data: The study's cohorts and splits.
        object_store_bytes: The size of the smallest object store that would have to hold the shards.
        spare_bytes: The memory that each trial has for signals.
        window_mib: The size of a window, if that is settled already.
    """
    sizes = {shard: cohort.size_bytes([entry]) for shard, (cohort, entry) in _used_shards(data).items()}
    total_bytes = sum(sizes.values())
    fits = total_bytes <= CACHE_SHARE * object_store_bytes
    # A stream reads one shard here too. Ray Data starts its long-lived helper actors on the first node that reads, and
    # that must not be a spot node.
    tasks = min(usable_cores(), 8, 1 + total_bytes // BYTES_PER_READ_TASK)
    cached = CachedReader.load(list(sizes) if fits else [next(iter(sizes))], tasks)
    if fits:
        return CachedReader(cached.blocks, window_mib=window_mib or DEFAULT_WINDOW_MIB)
    print_line(f"The shards take {total_bytes / 2**30:.1f} GiB, so they are streamed.")
    fingerprint = "+".join([data.fingerprint, *(other.cohort.fingerprint for other in data.other_cohorts)])
    return StreamingReader(fingerprint, window_mib=window_mib or window_mib_for(spare_bytes))
