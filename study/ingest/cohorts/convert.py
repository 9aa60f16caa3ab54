"""One recording to one shard, here or on a cluster."""

import os
import re
from collections.abc import Generator, Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import asdict, dataclass
from pathlib import Path

from study.cluster.machine import cluster_address, cores
from study.common.errors import StudyError
from study.common.locations import Location, digest
from study.ingest import inspection
from study.ingest.cohorts.discover import Found
from study.ingest.cohorts.review import picture_file
from study.ingest.epochs import Montage, cut_night
from study.ingest.hypnograms.choice import find_scoring
from study.ingest.hypnograms.reading import Conventions
from study.ingest.recordings.formats import open_recording
from study.shards.codec import read_entry, write_shard
from study.shards.manifest import FORMAT_VERSION, READER, SHARD_FOLDER, RecordingEntry, Skipped

MAX_THREADS = 8  # each holds a night in memory


def _stamp(path: Path) -> tuple[str, int, int]:
    status = path.stat()
    return path.name, status.st_size, status.st_mtime_ns


@dataclass(frozen=True)
class Conversion:
    folder: Path
    out: Location
    montage: Montage
    told: Conventions
    trim_wake_minutes: float | None

    def source_name(self, found: Found) -> str:
        return found.path.relative_to(self.folder).as_posix()

    def shard(self, found: Found) -> Location:
        """Named after all that its content depends on, so a shard that exists is up to date."""
        stamps = [_stamp(path) for path in (*found.files(), *found.hypnograms) if path.exists()]
        codes = sorted(map(repr, self.told.codes.items()))
        settings = (asdict(self.montage), codes, self.told.row_s, self.trim_wake_minutes, FORMAT_VERSION, READER)
        key = digest(stamps, found.name, found.subject, self.source_name(found), settings, length=10)
        return self.out / SHARD_FOLDER / f"{re.sub(r'[^A-Za-z0-9-]+', '_', found.name)[:80].strip('_')}-{key}.parquet"

    def done(self, found: Found) -> RecordingEntry | None:
        shard = self.shard(found)
        return read_entry(shard) if picture_file(self.out, shard.name).exists() else None

    def convert(self, found: Found) -> RecordingEntry | Skipped:
        try:
            source = open_recording(found.path)
            scoring = find_scoring(source, found.hypnograms, self.told, found.path.name)
            night = cut_night(source, self.montage, scoring, self.trim_wake_minutes)
        except StudyError as error:
            return Skipped(source=self.source_name(found), reason=str(error))
        power = inspection.spectra(night)
        night.doubts += inspection.doubts(night, power)
        entry, packed = night.pack(found.name, found.subject, self.source_name(found))
        shard = self.shard(found)
        entry.shard, entry.length_s = shard.name, source.end_s
        if scoring:
            entry.inferred, entry.words = scoring.reading.inferred, scoring.reading.words
        picture_file(self.out, shard.name).write(inspection.picture(night, power, source.end_s))
        write_shard(shard, entry, packed)
        return entry

    def convert_all(self, todo: list[Found]) -> Iterator[RecordingEntry | Skipped]:
        """In the order in which they finish."""
        if todo and cluster_address():
            todo = yield from self._on_cluster(todo)
        pool = ThreadPoolExecutor(min(cores(), MAX_THREADS))
        try:
            for future in as_completed([pool.submit(self.convert, found) for found in todo]):
                yield future.result()
        finally:
            pool.shutdown(cancel_futures=True)

    def _on_cluster(self, todo: list[Found]) -> Generator[RecordingEntry | Skipped, None, list[Found]]:
        """Returns the recordings whose task landed on a node that cannot see them, or the output."""
        from study.cluster.session import ray_session

        witness = self.out / f".prepare-{os.getpid()}"
        witness.write("")

        def task(found: Found) -> RecordingEntry | Skipped | Found:
            return self.convert(found) if found.path.exists() and witness.exists() else found

        unseen = []
        try:
            with ray_session() as ray:
                remote = ray.remote(task)
                waiting = [remote.remote(found) for found in todo]
                while waiting:
                    [ready], waiting = ray.wait(waiting)
                    if isinstance(result := ray.get(ready), Found):
                        unseen.append(result)
                    else:
                        yield result
        finally:
            witness.delete()
        return unseen
