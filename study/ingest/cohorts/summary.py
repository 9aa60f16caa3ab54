"""What `prepare` tells the terminal when it ends."""

from collections import Counter, defaultdict

from study.common.errors import some
from study.common.locations import Location
from study.common.stages import STAGES
from study.common.terminal import say, show_table
from study.shards.manifest import MANIFEST, Manifest

MAX_LINES = 15


def _capped(lines: list[str]) -> None:
    for line in lines[:MAX_LINES]:
        say(line, "yellow")
    if len(lines) > MAX_LINES:
        say(f"… and {len(lines) - MAX_LINES} more, all in {MANIFEST}", "yellow")


def print_summary(manifest: Manifest, out: Location) -> None:
    entries = manifest.recordings
    counts = {stage: sum(entry.counts[stage] for entry in entries) for stage in STAGES}
    total = sum(entry.epochs for entry in entries)
    counts["unscored"] = total - sum(counts.values())
    rows = [["epochs", *(f"{n:,}" for n in counts.values())], ["share", *(f"{n / total:.0%}" for n in counts.values())]]
    show_table(["", *counts], rows)
    dropped = sum((Counter(entry.dropped) for entry in entries), Counter())
    if dropped:
        say("Epochs left out: " + "; ".join(f"{count:,} {reason}" for reason, count in dropped.items()) + ".")
    if flat := sum(entry.flat for entry in entries):
        say(f"{flat:,} epochs have a flat channel; they are kept.")
    if unlabelled := [entry.name for entry in entries if not any(entry.counts.values())]:
        say(f"No hypnogram, so for pretraining only: {some(unlabelled)}.")
    remarks: dict[str, list[str]] = defaultdict(list)
    for entry in entries:
        for note in entry.notes:
            remarks[note].append(entry.name)
    urgent_first = sorted(remarks, key=lambda note: "implausible" not in note)
    _capped([*manifest.notes, *(f"{some(remarks[note], 3)}: {note}" for note in urgent_first)])
    _capped([f"Skipped {one.source}: {one.reason}" for one in manifest.skipped])
    people = len({entry.subject for entry in entries})
    say(
        f"{total:,} epochs of {', '.join(manifest.channels)} at {manifest.rate_hz:g} Hz, from {len(entries)} "
        f"recordings of {people} people ({len(manifest.skipped)} skipped), are in {out}"
    )
