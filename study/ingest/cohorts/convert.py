"""Converts each recording to a shard, a Parquet file of its epochs, on this machine or on a Ray cluster."""

import os
import re
from collections import Counter
from collections.abc import Generator, Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import asdict, dataclass
from pathlib import Path

from study.cluster.machine import cluster_address, usable_cores
from study.common.channels import Kind
from study.common.errors import StudyError
from study.common.locations import Location, digest
from study.ingest.cohorts.discover import RecordingFiles
from study.ingest.cohorts.night_image import draw_night
from study.ingest.cohorts.review import image_location
from study.ingest.epochs import Montage, cut_night
from study.ingest.hypnograms.choice import find_scoring
from study.ingest.hypnograms.formats.own import reader_digest
from study.ingest.hypnograms.hypnogram import HypnogramOptions
from study.ingest.inspection import check_labels, log_spectra
from study.ingest.recordings.formats import open_recording
from study.shards.codec import read_entry, write_shard
from study.shards.manifest import FORMAT_VERSION, READER_VERSION, SHARD_FOLDER, RecordingEntry, Skipped
from study.shards.quality import judge_signal

MAX_THREADS = 8  # each holds a night in memory


def no_usable_recording_error(folder: Path, skipped: list[Skipped]) -> StudyError:
    """Returns the error for a folder whose recordings were all skipped. It gives the most common reason."""
    reason, _ = Counter(item.reason for item in skipped).most_common(1)[0]
    example = next(item.source for item in skipped if item.reason == reason)
    return StudyError(f"none of the {len(skipped)} recordings in {folder} can be used. {example}: {reason}")


def _file_signature(path: Path) -> tuple[str, int, int]:
    """Returns a file's name, size and modification time, by which a change to it is noticed."""
    status = path.stat()
    return path.name, status.st_size, status.st_mtime_ns


@dataclass(frozen=True)
class Converter:
    """Converts the recordings of one cohort to shards, all with the same settings.

    Attributes:
        folder: The cohort's folder of recordings.
        out: The folder to write to.
        montage: The channels and the sampling rate.
        options: How to read the hypnograms.
        trim_wake_minutes: How much wake to keep before the first sleep and after the last, or None for all.
        kinds: What each channel records.
    """

    folder: Path
    out: Location
    montage: Montage
    options: HypnogramOptions
    trim_wake_minutes: float | None
    kinds: list[Kind]

    def relative_path(self, files: RecordingFiles) -> str:
        """Returns the path of a recording's file within the cohort's folder."""
        return files.path.relative_to(self.folder).as_posix()

    def shard_location(self, files: RecordingFiles) -> Location:
        """Returns where a recording's shard, the Parquet file of its epochs, is stored.

        The name has a hash of the input files and of all settings, so a shard that exists is up to date.
        """
        signatures = [_file_signature(path) for path in (*files.signal_paths(), *files.hypnograms) if path.exists()]
        codes = sorted(map(repr, self.options.stage_codes.items()))
        settings = (
            asdict(self.montage),
            codes,
            self.options.row_s,
            self.trim_wake_minutes,
            FORMAT_VERSION,
            READER_VERSION,
            self.kinds,
            self.options.reader and reader_digest(self.options.reader),
        )
        key = digest(signatures, files.name, files.subject, self.relative_path(files), settings, length=10)
        safe_name = re.sub(r"[^A-Za-z0-9-]+", "_", files.name)[:80].strip("_")
        return self.out / SHARD_FOLDER / f"{safe_name}-{key}.parquet"

    def read_existing_entry(self, files: RecordingFiles) -> RecordingEntry | None:
        """Returns a recording's manifest entry if it has already been converted with these settings, or else None."""
        shard = self.shard_location(files)
        entry = read_entry(shard) if image_location(self.out, shard.name).exists() else None
        # It may have been overwritten with another, or be from a release that did not judge the signal.
        return entry if entry and entry.name == files.name and entry.quality is not None else None

    def convert(self, files: RecordingFiles) -> RecordingEntry | Skipped:
        """Cuts one recording into labelled epochs, and writes them as a Parquet shard with an image for review.

        Returns:
            The recording's entry for the manifest, or the reason why it cannot be used. The entry's `doubts` warn of
            labels that do not fit the signal, and its `words` map each label in the hypnogram to a stage.
        """
        try:
            recording = open_recording(files.path, rate_hz=self.montage.rate_hz)
            scoring = find_scoring(recording, files.hypnograms, self.options, files.path.name)
            night = cut_night(recording, self.montage, scoring, self.trim_wake_minutes)
        except StudyError as error:
            return Skipped(source=self.relative_path(files), reason=str(error))
        quality, amplitude_uv = judge_signal(night.signal_uv, self.montage.channels, self.kinds)
        has_eeg = "eeg" in self.kinds
        channel = self.kinds.index("eeg") if has_eeg else 0
        log_power = log_spectra(night, channel)
        if has_eeg:
            night.doubts += check_labels(night, log_power, quality.get(self.montage.channels[channel], ""))
        entry, packed = night.quantize(files.name, files.subject, self.relative_path(files))
        shard = self.shard_location(files)
        entry.shard = shard.name
        entry.quality = quality
        entry.amplitude_uv = amplitude_uv
        set_up = [
            (one.label, round(one.rate_hz), "".join(one.filters.casefold().split())) for one in recording.channels
        ]
        entry.recorder = digest(sorted(set_up), length=6)
        entry.length_s = recording.end_s
        if scoring:
            entry.inferred = scoring.context.inferred
            entry.words = scoring.context.label_stages
        image_location(self.out, shard.name).write(draw_night(night, log_power, recording.end_s))
        write_shard(shard, entry, packed)
        return entry

    def convert_all(self, recordings: list[RecordingFiles]) -> Iterator[RecordingEntry | Skipped]:
        """Converts recordings in parallel, and yields each result as it is finished.

        A Ray cluster is used if one is configured. Local threads convert whatever that leaves.
        """
        if recordings and cluster_address():
            recordings = yield from self._convert_on_cluster(recordings)
        pool = ThreadPoolExecutor(min(usable_cores(), MAX_THREADS))
        try:
            for future in as_completed([pool.submit(self.convert, files) for files in recordings]):
                yield future.result()
        finally:
            pool.shutdown(cancel_futures=True)

    def _convert_on_cluster(
        self, recordings: list[RecordingFiles]
    ) -> Generator[RecordingEntry | Skipped, None, list[RecordingFiles]]:
        """Converts each recording in a Ray task, and yields each result as it is finished.

        Returns:
            The recordings that were not converted, because their task's node cannot see them or the output folder.
        """
        from study.cluster.session import ray_session

        # A node that can see this file shares the output folder with us.
        marker_file = self.out / f".prepare-{os.getpid()}"
        marker_file.write("")

        def convert_if_visible(files: RecordingFiles) -> RecordingEntry | Skipped | RecordingFiles:
            """Converts a recording if this node can see it and the output folder, and otherwise hands it back."""
            return self.convert(files) if files.path.exists() and marker_file.exists() else files

        unconverted = []
        try:
            with ray_session() as ray:
                task = ray.remote(convert_if_visible)
                pending = [task.remote(files) for files in recordings]
                while pending:
                    [finished], pending = ray.wait(pending)
                    result = ray.get(finished)
                    if isinstance(result, RecordingFiles):
                        unconverted.append(result)
                    else:
                        yield result
        finally:
            marker_file.delete()
        return unconverted
