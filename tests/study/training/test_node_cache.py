import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from study.common.locations import Location
from study.shards.codec import QuantizedEpochs, ShardRows
from study.training.node_cache import NodeCache

SHARDS = [Location(f"s3://bucket/{number}") for number in range(6)]


def packed(shard):
    return QuantizedEpochs.of(np.random.default_rng(int(shard.name)).normal(0, 30, (8, 2, 3000)))


@pytest.fixture
def read(tmp_path, monkeypatch):
    """Checks what a worker gets, and returns what it had to fetch."""
    monkeypatch.setenv("STUDY_NODE_DISK", str(tmp_path))
    monkeypatch.setattr("study.training.node_cache.FREE_DISK_SHARE", 0)

    fetched = threading.local()

    def fetch(wanted):
        time.sleep(0.02 if wanted.shard in SHARDS else 0)
        fetched.shards.append(wanted.shard)
        return packed(wanted.shard)

    monkeypatch.setattr("study.training.node_cache.read_rows", fetch)

    def read(shards, fingerprint="data"):
        fetched.shards = []
        cache = NodeCache(fingerprint)
        for shard in shards:
            wanted = ShardRows.whole(shard, 8)
            found = cache.fetch(wanted) or cache.load(wanted) or cache.fetch(wanted) or cache.load(wanted)
            np.testing.assert_array_equal(found.microvolts(), packed(shard).microvolts())
        return fetched.shards

    return read


def test_a_nodes_workers_fetch_each_shard_once_between_them(read):
    with ThreadPoolExecutor(4) as pool:
        fetched = [shard for own in pool.map(read, [SHARDS, SHARDS[::-1], SHARDS * 2, SHARDS[2:]]) for shard in own]
    assert sorted(fetched, key=str) == SHARDS
    assert read(SHARDS) == []
    assert read(SHARDS, "prepared again") == SHARDS


def test_a_full_cache_keeps_its_part_of_this_data_and_gives_way_to_other_data(read, tmp_path, monkeypatch):
    monkeypatch.setenv("STUDY_NODE_CACHE_GIB", str(400_000 / 2**30))
    for fingerprint in ("old", "new"):
        assert [read(SHARDS, fingerprint) for _ in range(3)] == [SHARDS, SHARDS[4:], SHARDS[4:]]
        assert sum(file.stat().st_size for file in tmp_path.rglob("*.npy")) < 400_000


def test_a_copy_that_is_cut_short_is_fetched_again(read, tmp_path):
    read(SHARDS[:2])
    for size, file in zip((0, 5000), tmp_path.rglob("*.npy"), strict=True):
        file.write_bytes(file.read_bytes()[:size])
    assert [read(SHARDS[:2]) for _ in range(2)] == [SHARDS[:2], []]


@pytest.mark.skipif(not Path("/proc/thread-self/io").exists(), reason="this system does not count a thread's reads")
def test_loading_reads_the_file_so_that_taking_epochs_need_not(read):
    def bytes_read():
        return int(Path("/proc/thread-self/io").read_text().split()[1])

    read(SHARDS[:1])
    before = bytes_read()
    epochs = NodeCache("data").load(ShardRows.whole(SHARDS[0], 8))
    assert bytes_read() - before >= epochs.codes.nbytes


def test_storing_does_not_look_at_every_file_each_time(read, monkeypatch):
    looks, stats = [], NodeCache._stats
    monkeypatch.setattr(NodeCache, "_stats", lambda self: looks.append(1) or stats(self))
    monkeypatch.setenv("STUDY_NODE_CACHE_GIB", str(200 * 96_500 / 2**30))
    many = [Location(f"s3://bucket/{number}") for number in range(10, 230)]
    read(many, "old")
    assert len(looks) == 1
    read(many[:100], "new")
    assert len(looks) < 20 and read(many[:100], "new") == []


def test_room_is_found_again_after_someone_empties_the_cache(read, tmp_path, monkeypatch):
    monkeypatch.setenv("STUDY_NODE_CACHE_GIB", str(400_000 / 2**30))
    read(SHARDS)
    for file in tmp_path.rglob("*.npy"):
        file.unlink()
    monkeypatch.setattr("study.training.node_cache.RECOUNT_S", 0)
    assert [read(SHARDS[:4]) for _ in range(2)] == [SHARDS[:4], []]
