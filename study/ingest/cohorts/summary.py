"""What `prepare` has to tell: to the terminal, on its page, and to every study of its shards."""

from collections import Counter, defaultdict

from reports.page.wording import count
from study.common.errors import some
from study.common.locations import Location
from study.common.stages import STAGES
from study.common.terminal import say, show_table
from study.ingest.cohorts.people import warn_of_names
from study.shards.manifest import MANIFEST, READER, Manifest

MAX_LINES = 15
REVIEW = "nights.html"


def inferences(manifest: Manifest) -> list[str]:
    """How the hypnograms were read, each way once."""
    entries, lines = manifest.recordings, []
    scored = sum(any(entry.counts.values()) for entry in entries)
    for kind in ("columns", "rows", "times"):
        ways = Counter(entry.inferred[kind] for entry in entries if kind in entry.inferred)
        lines += [
            f"{kind.capitalize()}: {way}" + f" ({n} of {scored})" * (n < scored) + "." for way, n in ways.most_common()
        ]
    labels = defaultdict(set)
    for label, stage in (item for entry in entries for item in entry.words.items()):
        labels[stage].add(label[:30])
    meanings = [f"{some(map(repr, sorted(labels[name])))} = {name}" for name in (*STAGES, "unscored") if labels[name]]
    return [f"Labels: {'; '.join(meanings)}."] * bool(meanings) + lines


def cautions(manifest: Manifest) -> list[str]:
    """What a study of these shards must repeat."""
    if manifest.reader < READER and not manifest.simulated:
        earlier = "These shards were made by an earlier reader, which could misread hypnograms and people in silence. "
        names = [] if manifest.card else warn_of_names(entry.subject for entry in manifest.recordings)
        return [earlier + "Run `prepare` again.", *names]
    doubted = [entry.name for entry in manifest.recordings if entry.doubts]
    look = f"The labels of {some(doubted, 3)} are in doubt; see {REVIEW} beside the shards."
    return manifest.warnings + [look] * bool(doubted)


def _capped(lines: list[str], style: str | None = "yellow") -> None:
    for line in lines[:MAX_LINES]:
        say(line, style)
    if len(lines) > MAX_LINES:
        say(f"… and {len(lines) - MAX_LINES} more, all in {MANIFEST}", style)


def _by_remark(remarks: list[tuple[str, str]]) -> list[str]:
    names = defaultdict(list)
    for name, remark in remarks:
        names[remark].append(name)
    urgent_first = sorted(names, key=lambda remark: "implausible" not in remark)
    return [f"{some(names[remark], 3)}: {remark}" for remark in urgent_first]


def _changes(manifest: Manifest, earlier: Manifest) -> list[str]:
    now = {entry.name: (entry.subject, entry.hypnogram) for entry in manifest.recordings}
    changed = [e.name for e in earlier.recordings if now.get(e.name) != (e.subject, e.hypnogram)]
    said = (
        f"Labels or people have changed, or are gone, for {some(changed)}. Studies of the old shards will not resume."
    )
    return [said] * bool(changed)


def print_summary(manifest: Manifest, out: Location, earlier: Manifest | None) -> None:
    entries = manifest.recordings
    _capped(inferences(manifest), None)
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
    if manifest.unused_files:
        say(f"Files beside the recordings that were not used: {some(manifest.unused_files, 12)}.")
    _capped([*manifest.notes, *_by_remark([(entry.name, note) for entry in entries for note in entry.notes])])
    _capped([f"Doubtful: {line}" for line in _by_remark([(e.name, doubt) for e in entries for doubt in e.doubts])])
    _capped([f"Skipped {line}" for line in _by_remark([(one.source, one.reason) for one in manifest.skipped])])
    _capped(manifest.warnings + (_changes(manifest, earlier) if earlier else []), "bold yellow")
    nights = count(len(entries), "recording")
    people = count(len({entry.subject for entry in entries}), "person", "people")
    say(
        f"{total:,} epochs of {', '.join(manifest.channels)} at {manifest.rate_hz:g} Hz, from {nights} "
        f"of {people} ({len(manifest.skipped)} skipped), are in {out}"
    )
    say(f"Look at the nights: {out / REVIEW}")
