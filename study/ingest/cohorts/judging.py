"""Judges the signal of shards that an earlier release made, without their recordings."""

from concurrent.futures import ThreadPoolExecutor

from study.cluster.machine import usable_cores
from study.common.errors import join_names
from study.common.stages import EPOCH_S
from study.common.terminal import progress_bar
from study.ingest.cohorts.convert import MAX_THREADS
from study.ingest.cohorts.night_image import draw_night
from study.ingest.cohorts.review import image_location
from study.ingest.inspection import log_spectra
from study.shards.codec import ShardRows, read_rows
from study.shards.manifest import Cohort, Manifest, RecordingEntry
from study.shards.night import Night, find_copies
from study.shards.quality import judge_signal, mark_other_gains


def _judge(cohort: Cohort, entry: RecordingEntry) -> None:
    """Sets an entry's quality and sketches from its shard, and draws the night if it has no image."""
    manifest = cohort.manifest
    signal_uv = read_rows(ShardRows.whole(cohort.shard(entry), entry.epochs)).microvolts()
    night = Night(signal_uv, entry.epoch_numbers(), entry.stages(), entry.offset_s)
    entry.quality, entry.amplitude_uv = judge_signal(signal_uv, manifest.channels, manifest.kinds)
    first, others = night.sketches()
    entry.sketch = list(dict.fromkeys(entry.sketch + first))
    entry.other_channels_sketch = list(dict.fromkeys((entry.other_channels_sketch or []) + others))
    entry.length_s = entry.length_s or entry.offset_s + EPOCH_S * len(entry.hypnogram)
    image = image_location(cohort.folder, entry.shard)
    if not image.exists():
        channel = manifest.kinds.index("eeg") if "eeg" in manifest.kinds else 0
        image.write(draw_night(night, log_spectra(night, channel), entry.length_s))


def judge_shards(cohort: Cohort) -> Manifest:
    """Returns a cohort's manifest with every night judged. No shard, label or person changes, so its studies resume."""
    manifest = cohort.manifest
    entries = manifest.recordings
    pending = [entry for entry in entries if entry.quality is None]
    pool = ThreadPoolExecutor(min(usable_cores(), MAX_THREADS))
    try:
        with progress_bar("Judging", len(pending)) as show_progress:
            for done_count, _ in enumerate(pool.map(lambda entry: _judge(cohort, entry), pending), 1):
                show_progress(done_count)
    finally:
        pool.shutdown(cancel_futures=True)
    mark_other_gains(entries)
    pairs = [(entries[copy], entries[original]) for copy, original in find_copies(entries).items()]
    copies = [f"{copy.name} of {original.name}" for copy, original in pairs if copy.subject != original.subject]
    if pending and copies:
        manifest.warnings.append(
            f"Some recordings are copies that count as two people: {join_names(copies)}. They can stand on both sides "
            "of the split. Run `prepare` on the recordings again, or leave one of each out with --split."
        )
    return manifest
