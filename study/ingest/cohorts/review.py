"""Writes the HTML page, beside the shards, on which a user checks each night's subject and labels by eye."""

import re
from pathlib import Path

import numpy as np

from study.common.locations import Location
from study.common.stages import EPOCH_S
from study.ingest.cohorts.night_image import STAGES_TOP_TO_BOTTOM
from study.ingest.cohorts.signal_warnings import signal_doubts
from study.ingest.cohorts.summary import REVIEW_PAGE, describe_hypnogram_parsing
from study.ingest.inspection import MAX_FREQUENCY_HZ
from study.shards.manifest import CLEAN, Manifest, RecordingEntry
from study.shards.quality import CAUSES

IMAGE_FOLDER = "nights"
#: Nights are folded into groups of this many, so that a browser lays out and fetches only those that are opened.
NIGHTS_PER_GROUP = 50


def image_location(out: Location, shard_name: str) -> Location:
    """Returns where, in the output folder, the PNG image of a shard's night is stored."""
    return out / IMAGE_FOLDER / f"{Path(shard_name).stem}.png"


def _stretches(entry: RecordingEntry, marks: str) -> dict[str, str]:
    """Returns, by cause, an SVG path over the doubtful epochs of one channel. Its x is in seconds."""
    by_clock = np.full(len(entry.hypnogram), CLEAN)
    by_clock[entry.epoch_numbers()] = list(marks)
    paths: dict[str, str] = {}
    for run in re.finditer(r"([^.])\1*", "".join(by_clock)):
        path = f"M{entry.offset_s + run.start() * EPOCH_S:g} 0h{len(run[0]) * EPOCH_S}v1h-{len(run[0]) * EPOCH_S}z"
        paths[run[1]] = paths.get(run[1], "") + path
    return paths


def write_review_page(manifest: Manifest, out: Location) -> None:
    """Writes `nights.html` into the output folder. It shows every night, those with the most warnings first."""
    import jinja2

    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    of_signal = signal_doubts(manifest)
    doubts = {entry.name: entry.doubts + of_signal.get(entry.name, []) for entry in manifest.recordings}
    nights = sorted(manifest.recordings, key=lambda entry: (-len(doubts[entry.name]), entry.subject, entry.name))
    page = environment.get_template("review.html").render(
        manifest=manifest,
        groups=[nights[first : first + NIGHTS_PER_GROUP] for first in range(0, len(nights), NIGHTS_PER_GROUP)],
        subject_count=len({entry.subject for entry in nights}),
        doubtful={name: phrases for name, phrases in doubts.items() if phrases},
        causes=CAUSES,
        stretches=_stretches,
        parsing_lines=describe_hypnogram_parsing(manifest),
        image_url=lambda entry: f"{IMAGE_FOLDER}/{image_location(out, entry.shard).name}",
        stages_top_to_bottom=STAGES_TOP_TO_BOTTOM,
        max_frequency_hz=MAX_FREQUENCY_HZ,
    )
    (out / REVIEW_PAGE).write(page)
