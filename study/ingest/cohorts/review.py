"""The page beside the shards, on which to check each night's person and labels by eye."""

from pathlib import Path

from study.common.locations import Location
from study.ingest.cohorts.summary import REVIEW, inferences
from study.ingest.inspection import DEPTH, TOP_HZ
from study.shards.manifest import Manifest

PICTURE_FOLDER = "nights"
#: Nights open in groups of this many, so that a browser lays out and fetches only what is looked at.
GROUP = 50


def picture_file(out: Location, shard: str) -> Location:
    return out / PICTURE_FOLDER / f"{Path(shard).stem}.png"


def write_review(manifest: Manifest, out: Location) -> None:
    import jinja2

    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    nights = sorted(manifest.recordings, key=lambda entry: (-len(entry.doubts), entry.subject, entry.name))
    page = environment.get_template("review.html").render(
        manifest=manifest,
        groups=[nights[first : first + GROUP] for first in range(0, len(nights), GROUP)],
        people=len({entry.subject for entry in nights}),
        doubtful=sum(bool(entry.doubts) for entry in nights),
        inferences=inferences(manifest),
        picture=lambda entry: f"{PICTURE_FOLDER}/{picture_file(out, entry.shard).name}",
        depth=DEPTH,
        top_hz=TOP_HZ,
    )
    (out / REVIEW).write(page)
