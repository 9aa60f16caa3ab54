"""Which examples a training on many whole nights takes, and what it records of them."""

from itertools import islice

import numpy as np
import pyarrow.parquet as pq
import pytest
import torch

import study
from methods.samplers import Epochs, Pairs, Segments, Triples
from study.common.locations import Location
from study.plans.batch_order import MAX_READS, BatchOrder, TrainingRecording
from study.shards.codec import ShardRows, read_epochs, read_rows
from study.shards.night import Night
from study.training import node_cache
from tests.support.cohorts import linked_cohort
from tests.support.faulty import CacheOfAnyShard
from tests.support.studies import CPU, loader_of

SAMPLERS = [Epochs(), Segments(20), Pairs(4, 120), Triples(8, 120)]


def nights(people, epochs=1000):
    rows = np.arange(epochs)
    return [
        TrainingRecording(Location(f"/{n}"), str(n), rows, rows, rows * 0 - 1, epochs, 12_000) for n in range(people)
    ]


@pytest.fixture(scope="module")
def numbered(tmp_path_factory):
    """Forty nights, in which each epoch's first two samples are its night and its row."""
    made = []
    for night in range(40):
        count = 150 + 5 * night
        signal = np.zeros((count, 1, 30), np.float32)
        signal[:, 0, 0], signal[:, 0, 1] = night, np.arange(count)
        made.append(Night(signal, np.arange(count), np.arange(count) % 5))
    return linked_cohort(tmp_path_factory.mktemp("numbered"), 40, made, rate_hz=1)


def epochs_in(loader, start, stop):
    return torch.stack([batch.signal[..., 0, :2].round().long() for batch in loader.batches(start, stop, CPU)])


def test_six_hundred_steps_reach_thousands_of_people_where_whole_nights_reach_160():
    seen = {
        (people, in_parts): BatchOrder(nights(people), Epochs(), 256, 0, 1024, in_parts=in_parts).data_drawn(600)
        for people in (700, 5593)
        for in_parts in (False, True)
    }
    assert {key: drawn.subjects_seen for key, drawn in seen.items()} == {
        (700, False): 160,
        (700, True): 700,
        (5593, False): 160,
        (5593, True): pytest.approx(2500, abs=100),
    }
    assert {drawn.unique_epochs for drawn in seen.values()} == {600 * 256}


@pytest.mark.parametrize("sampler", SAMPLERS, ids=repr)
def test_parts_leave_a_samplers_examples_as_they_are_and_bound_what_is_read(sampler):
    order = BatchOrder(nights(100), sampler, 50, 0, 1024)
    windows = list(islice(order.windows(0, 10**6), order.windows_per_pass))
    reads = [rows for window in windows for rows in order.rows_to_read(window)]
    assert len(reads) > 300 and sum(rows.stop - rows.start for rows in reads) <= 1.1 * MAX_READS * 100_000
    assert all(sum(r.stop - r.start for r in order.rows_to_read(window)) * 12_000 < 1.05 * 2**30 for window in windows)
    in_parts = np.concatenate([order.steps(window, 0, 0).rows for window in windows])
    whole = np.concatenate([sampler.draw(np.arange(1000), None, np.random.default_rng(n)).rows for n in range(100)])
    assert len(in_parts) == len(whole)
    reach = [np.percentile(np.ptp(rows.reshape(len(rows), -1), axis=1), [25, 75, 95]) for rows in (in_parts, whole)]
    np.testing.assert_allclose(*reach, rtol=0.05, atol=1)


@pytest.mark.parametrize("sampler", [Epochs(), Segments(20), Pairs(2, 30)], ids=repr)
@pytest.mark.parametrize("steps", [3, 40, 900])
def test_what_is_recorded_is_what_the_batches_held(numbered, sampler, steps):
    loader = loader_of(numbered, sampler, 12)
    held = epochs_in(loader, 0, steps).reshape(-1, 2)
    drawn = loader.order.data_drawn(steps)
    assert (drawn.subjects_seen, drawn.unique_epochs) == (len(held[:, 0].unique()), len(held.unique(dim=0)))
    assert (drawn.subjects_given, drawn.epochs_given) == (40, 9900)


def test_a_pass_in_parts_shows_each_epoch_once_whatever_the_budget_and_wherever_it_resumes(numbered):
    loader = loader_of(numbered, batch_size=1)
    assert loader.order.in_parts
    whole = epochs_in(loader, 0, 9900)
    assert len(whole[:, 0].unique(dim=0)) == 9900
    assert torch.equal(epochs_in(loader, 0, 30), whole[:30])
    assert torch.equal(epochs_in(loader, 4900, 5100), whole[4900:5100])


@pytest.mark.parametrize(("people", "batch_size"), [(3000, 256), (24, 4)])
def test_everyone_is_reached_in_just_the_steps_that_the_order_says(people, batch_size):
    order = BatchOrder(nights(people), Epochs(), batch_size, 0, 1024)
    needed = order.data_drawn(1).steps_for_all_subjects
    assert order.data_drawn(needed).subjects_seen == people > order.data_drawn(needed - 1).subjects_seen


@pytest.mark.parametrize("options", [{"people": 32}, {"people": 100, "recordings_per_batch": 2}])
def test_one_window_and_batches_of_few_recordings_take_whole_nights(options):
    order = BatchOrder(nights(options.pop("people")), Epochs(), 256, 0, 1024, **options)
    assert all(rows.is_whole for rows in order.rows_to_read(next(order.windows(0, 1))))


@pytest.mark.parametrize("row_group_size", [None, 10_000, 37])
def test_rows_are_read_alike_from_any_row_groups_and_a_single_one_is_cached(
    numbered, tmp_path, monkeypatch, row_group_size
):
    """Earlier releases wrote a night as one row group, which would else be read whole for each of its parts."""
    monkeypatch.setenv("STUDY_NODE_DISK", str(tmp_path))
    monkeypatch.setattr(node_cache, "FREE_DISK_SHARE", 0)
    shard = Location.of(numbered) / "epochs/p00000.parquet"
    whole = read_epochs(shard).microvolts()
    if row_group_size:
        pq.write_table(pq.read_table(shard), shard := Location.of(tmp_path / "s.parquet"), row_group_size)
    cache = node_cache.NodeCache("data")
    for start, stop in ((0, 64), (63, 65), (100, 150), (149, 150)):
        wanted = ShardRows(shard, 150, start, stop)
        for epochs in (read_rows(wanted), cache.fetch(wanted) or cache.load(wanted)):
            np.testing.assert_array_equal(epochs.microvolts(), whole[start:stop])
    assert cache.has(shard) == (row_group_size == 10_000)
    with pytest.raises(study.StudyError, match="it has 150 epochs, and its manifest says 200"):
        read_rows(ShardRows(shard, 200, 0, 64))


def test_a_pass_copies_each_shard_to_the_node_once_and_not_all_at_its_start(numbered, tmp_path, monkeypatch):
    monkeypatch.setenv("STUDY_NODE_DISK", str(tmp_path))
    monkeypatch.setattr(node_cache, "FREE_DISK_SHARE", 0)
    order, cache = loader_of(numbered).order, CacheOfAnyShard("data")
    copies = []
    for window in islice(order.windows(0, 10**6), order.windows_per_pass):
        list(map(cache.fetch, order.rows_to_read(window)))
        copies.append(len(list(tmp_path.rglob("*.npy"))))
    assert 10 < copies[len(copies) // 2 - 1] < 30 and copies[-1] == 40
