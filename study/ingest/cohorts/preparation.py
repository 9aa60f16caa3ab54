"""`prepare`: settles what to read, converts what has changed, and writes the manifest last."""

import math
import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from study.cluster.machine import lasting_path
from study.common.errors import StudyError
from study.common.locations import Location, cache_folder
from study.common.stages import EPOCH_S, Codes, parse_stage_codes
from study.common.terminal import progress_bar, say
from study.ingest.cohorts import people
from study.ingest.cohorts.card import Card, card_names, load_card, recognise
from study.ingest.cohorts.convert import Conversion
from study.ingest.cohorts.discover import Found, by_card, by_name, list_files, rename_subjects, unused_files
from study.ingest.cohorts.review import PICTURE_FOLDER, picture_file, write_review
from study.ingest.cohorts.selection import select
from study.ingest.cohorts.summary import print_summary
from study.ingest.epochs import Montage
from study.ingest.hypnograms.reading import Conventions
from study.ingest.recordings.channels import canonical, check_unit, recipe, usual_channels
from study.ingest.recordings.formats import open_recording
from study.shards.manifest import MANIFEST, READER, SHARD_FOLDER, Cohort, Manifest, RecordingEntry, Skipped
from study.shards.night import find_copies

RATES_HZ = (10, 4096)
ROWS_S = (0.1, 300)


def download_folder(card: Card) -> Path:
    return cache_folder() / "downloads" / card.name


def _source_folder(source: str, card: Card | None, subjects: int | None) -> tuple[Path, Card | None]:
    folder = Path(source).expanduser().absolute()
    named = source in card_names() or folder.suffix in (".yaml", ".yml")
    if named and not folder.is_dir():
        from study.ingest.cohorts.download import download_cohort

        card = card or load_card(source)
        folder = download_folder(card)
        download_cohort(card, folder, subjects)
    elif not folder.is_dir():
        raise StudyError(f"{source} is not a folder. Give a folder of recordings, or one of {', '.join(card_names())}.")
    return folder, card


def _discover(folder: Path, files: list[Path], card: Card | None, notes: list[str]) -> tuple[list[Found], bool]:
    """The recordings, and whether the card named them."""
    if card and (found := by_card(card, files, notes)):
        return found, True
    if not (found := by_name(folder, files, notes)):
        raise StudyError(f"{folder} holds no recordings. It should hold EDF, BDF or WFDB files, at any depth.")
    if card:
        notes.append(f"No file is named as the card {card.name} expects, so people are told by their names.")
    return found, False


def _settle_people(
    folder: Path, found: list[Found], sheets: list[Path], carded: bool, pattern: str | None
) -> list[str]:
    """Gives each recording its person, and returns the warnings. A card or a pattern is taken at its word on names."""
    if pattern:
        rename_subjects(found, folder, pattern)
    elif not carded:
        people.group_by_path(folder, found)
    warnings = [warning for sheet in sheets for warning in people.group_by_sheet(found, sheet)]
    if not (pattern or carded):
        warnings += people.warn_of_names(one.subject for one in found) or people.warn_of_folders(folder, found)
    return warnings + people.warn_of_headers(found)


def _conventions(card: Card | None, codes: Codes, row_s: float | None) -> Conventions:
    """Words that are given add to the card's; numbers replace its numbers."""
    own = parse_stage_codes(card.stage_codes) if card and card.stage_codes else {}
    if any(isinstance(key, int) for key in codes):
        own = {key: stage for key, stage in own.items() if not isinstance(key, int)}
    row_s = card.scored_every_s if card and row_s is None else row_s
    if row_s is not None and not ROWS_S[0] <= row_s <= ROWS_S[1]:
        raise StudyError(
            f"--scored-every {row_s:g}: give the seconds that a row of a hypnogram lasts, from 0.1 to 300."
        )
    return Conventions(own | codes, row_s)


def _nothing_read(folder: Path, skipped: list[Skipped]) -> StudyError:
    reason, _ = Counter(one.reason for one in skipped).most_common(1)[0]
    source = next(one.source for one in skipped if one.reason == reason)
    return StudyError(f"none of the {len(skipped)} recordings in {folder} can be used. {source}: {reason}")


def _montage(
    found: list[Found], card: Card | None, channels: list[str], rate_hz: float | None, unit: str | None
) -> Montage:
    """What is not given comes from the card, and failing that from most of the recordings."""
    known = card.channels if card else {}
    channels = channels or list(known)
    spellings = [[name, *aliases] for name, aliases in known.items()]
    aliases = {c: names for c in channels for names in spellings if canonical(c) == canonical(names[0]) and names[1:]}
    if not channels or rate_hz is None:
        headers, faults = [], []
        for one in found:
            try:
                headers.append([c.without_samples() for c in open_recording(one.path, header_only=True).channels])
            except StudyError as error:
                faults.append(Skipped(source=one.path.name, reason=str(error)))
        if not headers:
            raise _nothing_read(found[0].path.parent, faults)
        channels = channels or usual_channels(headers)
        rates: Counter[float] = Counter()
        for header in headers:
            for name in channels:
                with suppress(StudyError):  # reported when that recording is converted
                    rates[round(recipe(name, aliases.get(name, []), header)[0][1][0].rate_hz * EPOCH_S) / EPOCH_S] += 1
        if rate_hz is None:
            rate_hz = max(sorted(rates), key=rates.__getitem__, default=100)
    if len({canonical(name) for name in channels}) < len(channels):
        raise StudyError(f"--channels names one channel twice: {', '.join(channels)}.")
    if not (RATES_HZ[0] <= rate_hz <= RATES_HZ[1] and math.isclose(rate_hz * EPOCH_S, round(rate_hz * EPOCH_S))):
        raise StudyError(f"a rate of {rate_hz:g} Hz cannot be used. Give a whole --rate from 10 to 4096 Hz.")
    return Montage(channels, aliases, float(rate_hz), unit)


def _convert(conversion: Conversion, found: list[Found]) -> tuple[list[RecordingEntry], list[Skipped]]:
    ready = [conversion.done(one) for one in found]
    entries = [entry for entry in ready if entry]
    todo = [one for one, entry in zip(found, ready, strict=True) if not entry]
    if entries:
        say(f"{len(entries)} of {len(found)} recordings are up to date.")
    skipped = []
    with progress_bar("Preparing", len(todo)) as show:
        for done, result in enumerate(conversion.convert_all(todo), 1):
            if isinstance(result, Skipped):
                skipped.append(result)
            else:
                entries.append(result)
            show(done)
    # Of two copies, the better scored one is kept.
    entries.sort(key=lambda entry: (-sum(entry.counts.values()), -entry.epochs, len(entry.name), entry.name))
    copies = find_copies(entries)
    for copy, original in copies.items():
        reason = f"it holds the same signal as {entries[original].source}, and would leak across the split."
        skipped.append(Skipped(source=entries[copy].source, reason=reason))
    named = {one.name: one for one in found}
    for entry in entries:
        entry.age, entry.sex = named[entry.name].age, named[entry.name].sex
    kept = [entry for index, entry in enumerate(entries) if index not in copies]
    return sorted(kept, key=lambda entry: entry.name), sorted(skipped, key=lambda one: one.source)


def _remove_stale(out: Location, entries: list[RecordingEntry]) -> None:
    current = {name for entry in entries for name in (entry.shard, picture_file(out, entry.shard).name)}
    for file in (*(out / SHARD_FOLDER).children(), *(out / PICTURE_FOLDER).children()):
        if file.name not in current and re.search(r"-[0-9a-f]{10}\.(parquet|png)$|^\.[0-9a-f]{32}\.part$", file.name):
            file.delete()


def prepare_cohort(
    source: str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    card: str | None = None,
    channels: Sequence[str] | str | None = None,
    rate: float | None = None,
    trim_wake: float | None = None,
    stage_codes: str | Mapping[Any, str] | None = None,
    subject_pattern: str | None = None,
    unit: str | None = None,
    subjects: int | None = None,
    scored_every: float | None = None,
    only: str | os.PathLike[str] | None = None,
) -> Manifest:
    """Turns a folder of recordings, or an open cohort by its card's name, into shards in `out`.

    The arguments are the flags of `prepare`. Raises StudyError if no recording can be used.
    """
    target = Location.of(lasting_path(os.fspath(out)))
    names = [name.strip() for name in (channels.split(",") if isinstance(channels, str) else channels or [])]
    codes = parse_stage_codes(stage_codes) if stage_codes else {}
    if trim_wake is not None and not trim_wake >= 0:
        raise StudyError(f"--trim-wake {trim_wake:g}: give the minutes of wake to keep, 0 or more.")
    if subjects is not None and subjects < 1:
        raise StudyError(f"--subjects {subjects}: give 1 or more.")
    check_unit(unit)
    earlier = Cohort.open(target).manifest if (target / MANIFEST).exists() else None

    notes: list[str] = []
    folder, chosen = _source_folder(os.fspath(source), load_card(card) if card else None, subjects)
    files = list_files(folder)
    chosen = chosen or recognise(files)
    told = _conventions(chosen, codes, scored_every)
    found, carded = _discover(folder, files, chosen, notes)
    sheets = [path for path in files if path.name.lower() in ("participants.tsv", "participants.csv")]
    warnings = _settle_people(folder, found, sheets, carded, subject_pattern)
    sheets += [path for path in files if chosen and chosen.people and path.match(chosen.people.file)]
    unused = unused_files(folder, files, found, sheets)
    found = select(found, os.fspath(only), folder, notes) if only else found
    scored = {one.subject for one in found if one.hypnograms}
    wanted = set(sorted({one.subject for one in found}, key=lambda name: (name not in scored, name))[:subjects])
    found = [one for one in found if one.subject in wanted]
    if earlier and not {entry.name for entry in earlier.recordings} & {one.name for one in found}:
        raise StudyError(f"{target} holds the shards of another cohort, {earlier.cohort}. Choose another --out.")
    if chosen:
        rate, unit = chosen.rate_hz if rate is None else rate, unit or chosen.unit
        trim_wake = chosen.trim_wake_minutes if trim_wake is None else trim_wake
    trim_wake = None if trim_wake == math.inf else trim_wake
    montage = _montage(found, chosen, [name for name in names if name], rate, unit)

    entries, skipped = _convert(Conversion(folder, target, montage, told, trim_wake), found)
    if not entries:
        raise _nothing_read(folder, skipped)
    manifest = Manifest(
        cohort=chosen.title or chosen.name if chosen else folder.resolve().name,
        card=chosen.name if chosen else None,
        citation=chosen.citation if chosen else "",
        channels=montage.channels,
        aliases=montage.aliases,
        rate_hz=montage.rate_hz,
        unit=unit,
        trim_wake_minutes=trim_wake,
        recordings=entries,
        skipped=skipped,
        notes=notes,
        reader=READER,
        warnings=warnings,
        unused_files=unused,
    )
    manifest.save(target)
    _remove_stale(target, entries)
    write_review(manifest, target)
    print_summary(manifest, target, earlier)
    return manifest
