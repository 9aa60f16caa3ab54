"""Words what `prepare` reports: in the terminal, on its review page, and in every study that uses its shards."""

from collections import Counter, defaultdict

from reports.page.phrases import count_noun
from study.common.errors import join_names
from study.common.locations import Location
from study.common.stages import STAGES
from study.common.terminal import print_line, print_table
from study.ingest.cohorts.signal_warnings import describe_doubtful_epochs, signal_doubts, signal_warnings
from study.ingest.cohorts.subject_warnings import check_similar_names, check_sleep_edf_nights
from study.shards.manifest import MANIFEST, READER_VERSION, Cohort, Manifest, RecordingEntry

MAX_LINES = 15
KIND_NAMES = {"eeg": "EEG", "eog": "EOG", "emg": "EMG", "ecg": "ECG", "other": "of another kind"}
REVIEW_PAGE = "nights.html"


def _describe_labels(entries: list[RecordingEntry]) -> list[str]:
    """Returns one line that says which hypnogram labels were read as which stage, or no line if there were none."""
    labels_of_stage = defaultdict(set)
    for entry in entries:
        for label, stage in entry.words.items():
            labels_of_stage[stage].add(label[:30])
    meanings = [
        f"{join_names(map(repr, sorted(labels_of_stage[stage])))} = {stage}"
        for stage in (*STAGES, "unscored")
        if labels_of_stage[stage]
    ]
    return [f"Labels: {'; '.join(meanings)}."] if meanings else []


def describe_hypnogram_parsing(manifest: Manifest) -> list[str]:
    """Returns lines that say how the hypnograms' labels, columns, rows and times were read, with each way once."""
    entries = manifest.recordings
    lines = _describe_labels(entries)
    scored_count = sum(any(entry.counts.values()) for entry in entries)
    for aspect in ("columns", "rows", "times"):
        phrases = Counter(entry.inferred[aspect] for entry in entries if aspect in entry.inferred)
        for phrase, night_count in phrases.most_common():
            share = f" ({night_count} of {scored_count})" if night_count < scored_count else ""
            lines.append(f"{aspect.capitalize()}: {phrase}{share}.")
    return lines


def cohort_warnings(cohort: Cohort) -> list[str]:
    """Returns the warnings about a cohort's subjects, labels and signal that every study of its shards must repeat."""
    manifest = cohort.manifest
    warnings = list(manifest.warnings)
    if manifest.reader < READER_VERSION and not manifest.simulated:
        outdated = (
            "These shards were made by an earlier reader, which could misread hypnograms and people in silence. "
            "Run `prepare` again."
        )
        warnings.insert(0, outdated)
        if not (manifest.card or manifest.warnings):
            warnings += check_similar_names(entry.subject for entry in manifest.recordings)
    if not manifest.prepared_with.get("subject_pattern"):
        warnings += check_sleep_edf_nights(entry.subject for entry in manifest.recordings)
    doubtful = [entry.name for entry in manifest.recordings if entry.doubts]
    if doubtful:
        warnings.append(f"The labels of {join_names(doubtful, 3)} are in doubt; see {REVIEW_PAGE} beside the shards.")
    return warnings + signal_warnings(cohort)


def _print_first_lines(lines: list[str], style: str | None = "yellow") -> None:
    """Prints up to `MAX_LINES` lines, and then how many more there are in the manifest."""
    for line in lines[:MAX_LINES]:
        print_line(line, style)
    if len(lines) > MAX_LINES:
        print_line(f"… and {len(lines) - MAX_LINES} more, all in {MANIFEST}", style)


def _group_by_message(names_and_messages: list[tuple[str, str]]) -> list[str]:
    """Returns a line for each distinct message, with the recordings it is about. Implausible amplitudes come first."""
    names_of = defaultdict(list)
    for name, message in names_and_messages:
        names_of[message].append(name)
    urgent_first = sorted(names_of, key=lambda message: "implausible" not in message)
    return [f"{join_names(names_of[message], 3)}: {message}" for message in urgent_first]


def _describe_changes(manifest: Manifest, previous: Manifest) -> list[str]:
    """Returns a warning if a recording in the previous manifest is gone, or now has another subject or other stages."""
    current = {entry.name: (entry.subject, entry.hypnogram) for entry in manifest.recordings}
    changed = [
        entry.name for entry in previous.recordings if current.get(entry.name) != (entry.subject, entry.hypnogram)
    ]
    if not changed:
        return []
    return [
        f"Labels or people have changed, or are gone, for {join_names(changed)}. "
        "Studies of the old shards will not resume."
    ]


def _print_epoch_counts(entries: list[RecordingEntry]) -> None:
    """Prints a table of the epochs in each stage, and then how many epochs were left out."""
    counts = {stage: sum(entry.counts[stage] for entry in entries) for stage in STAGES}
    total = sum(entry.epochs for entry in entries)
    counts["unscored"] = total - sum(counts.values())
    count_row = ["epochs", *(f"{epochs:,}" for epochs in counts.values())]
    share_row = ["share", *(f"{epochs / total:.0%}" for epochs in counts.values())]
    print_table(["", *counts], [count_row, share_row])
    dropped = sum((Counter(entry.dropped) for entry in entries), Counter())
    if dropped:
        print_line("Epochs left out: " + "; ".join(f"{epochs:,} {reason}" for reason, epochs in dropped.items()) + ".")


def print_summary(manifest: Manifest, out: Location, previous: Manifest | None) -> None:
    """Prints the result of `prepare`: how hypnograms were read, the epoch counts, and all notes and warnings.

    `previous` is the manifest that the output folder `out` held before, if any.
    """
    entries = manifest.recordings
    _print_first_lines(describe_hypnogram_parsing(manifest), style=None)
    if set(manifest.kinds) != {"eeg"}:
        kinds = [f"{name} is {KIND_NAMES[kind]}" for name, kind in zip(manifest.channels, manifest.kinds, strict=True)]
        print_line(f"Channels: {', '.join(kinds)}.")
    _print_epoch_counts(entries)
    print_line(describe_doubtful_epochs(manifest))
    unlabelled = [entry.name for entry in entries if not any(entry.counts.values())]
    if unlabelled:
        print_line(f"No hypnogram, so for pretraining only: {join_names(unlabelled)}.")
    if manifest.unused_files:
        print_line(f"Files beside the recordings that were not used: {join_names(manifest.unused_files, 12)}.")
    if manifest.unused_files and unlabelled:
        print_line("If those hold stages in a format of their own, give a function that reads it with --reader.")

    notes = _group_by_message([(entry.name, note) for entry in entries for note in entry.notes])
    label_warnings = _group_by_message([(entry.name, warning) for entry in entries for warning in entry.doubts])
    skip_reasons = _group_by_message([(skipped.source, skipped.reason) for skipped in manifest.skipped])
    changes = _describe_changes(manifest, previous) if previous else []
    _print_first_lines(manifest.notes + notes)
    _print_first_lines([f"Doubtful: {line}" for line in label_warnings])
    _print_first_lines([f"Doubtful: {name}: {'; '.join(doubts)}" for name, doubts in signal_doubts(manifest).items()])
    _print_first_lines([f"Skipped {line}" for line in skip_reasons])
    _print_first_lines(manifest.warnings + changes, style="bold yellow")

    epoch_count = sum(entry.epochs for entry in entries)
    recordings = count_noun(len(entries), "recording")
    people = count_noun(len({entry.subject for entry in entries}), "person", "people")
    print_line(
        f"{epoch_count:,} epochs of {', '.join(manifest.channels)} at {manifest.rate_hz:g} Hz, from {recordings} "
        f"of {people} ({len(manifest.skipped)} skipped), are in {out}"
    )
    print_line(f"Look at the nights: {out / REVIEW_PAGE}")
