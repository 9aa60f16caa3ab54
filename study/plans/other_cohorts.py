"""Fits the cohorts of `--test-data` to a study: matches their channels, and leaves out people whom it already has."""

import shlex
from dataclasses import dataclass, field

from study.common.channels import canonical_name, electrodes
from study.common.errors import StudyError, join_names
from study.plans.targets import Target
from study.shards.manifest import Cohort, Manifest, RecordingEntry
from study.shards.night import find_copies


@dataclass(frozen=True)
class OtherCohort:
    """A cohort that a study is scored on, and neither fitted nor chosen on."""

    name: str
    cohort: Cohort
    #: For each of the study's channels, its position in this cohort's shards.
    channels: list[int]
    #: Its people, without those whom the study has elsewhere.
    people: list[str]
    #: By metric, the study's targets that these people have.
    targets: dict[str, Target] = field(default_factory=dict)

    def recordings(self, with_stages: bool) -> list[RecordingEntry]:
        """Returns the recordings to embed: of people who have a target, and if `with_stages`, those that are scored."""
        with_target = {person for target in self.targets.values() for person in target.values}
        entries = self.cohort.recordings_of(self.people)
        return [entry for entry in entries if entry.subject in with_target or (with_stages and entry.stage_count)]


def prepare_command(cohort: Cohort, channels: list[str] | None, rate_hz: float) -> str:
    """Returns the command that prepares a cohort again, in a new folder, with these channels and this rate."""
    flags = dict(cohort.manifest.prepared_with)
    source = flags.pop("source", "RECORDINGS")
    flags |= {"out": f"{cohort.folder}-matched", "rate": f"{rate_hz:g}"}
    flags["channels"] = ",".join(channels or cohort.manifest.channels)
    words = [word for name, value in flags.items() for word in (f"--{name.replace('_', '-')}", value)]
    return shlex.join(["sleepsweep", "prepare", source, *words])


def _match_by_name(wanted: Manifest, other: Manifest) -> dict[int, int]:
    """Maps the position of each wanted channel to that of the other cohort's channel of the same name or electrodes."""
    matched: dict[int, int] = {}
    for form in (canonical_name, electrodes):
        for index, name in enumerate(wanted.channels):
            forms = [form(alias) for alias in (name, *wanted.aliases.get(name, []))]
            free = [position for position in range(len(other.channels)) if position not in matched.values()]
            found = [position for position in free if form(other.channels[position]) in forms]
            if found and index not in matched:
                matched[index] = found[0]
    return matched


def match_channels(wanted: Manifest, other: Cohort, flag: str, notes: list[str]) -> list[int]:
    """Returns, for each channel that a network reads, its position in another cohort's shards.

    Channels are matched by name, in any order. The rest are matched in order within their kind, such as EEG, if just
    as many of that kind are left. That is noted in `notes`.

    Args:
        wanted: The channels and the rate that the network reads.
        other: The other cohort.
        flag: How the user named that cohort, for messages.
        notes: Warnings for the reader.

    Raises:
        StudyError: If the rates differ, or a channel has no match.
    """
    manifest = other.manifest
    matched = _match_by_name(wanted, manifest)
    by_kind = []
    for kind in dict.fromkeys(wanted.kinds):
        missing = [index for index, one in enumerate(wanted.kinds) if one == kind and index not in matched]
        spare = [index for index, one in enumerate(manifest.kinds) if one == kind and index not in matched.values()]
        if len(missing) == len(spare):
            matched |= dict(zip(missing, spare, strict=True))
            by_kind += [f"{manifest.channels[matched[index]]} for {wanted.channels[index]}" for index in missing]
    is_complete = len(matched) == len(wanted.channels)
    if not is_complete or manifest.rate_hz != wanted.rate_hz:
        advice = "" if is_complete else ", with its own names for those channels, in that order, if it has others"
        command = prepare_command(other, None if is_complete else wanted.channels, wanted.rate_hz)
        raise StudyError(
            f"{flag} has {', '.join(manifest.channels)} at {manifest.rate_hz:g} Hz, and the network reads "
            f"{', '.join(wanted.channels)} at {wanted.rate_hz:g} Hz. Prepare it again{advice}, and give the new "
            f"folder:\n  {command}"
        )
    if by_kind:
        notes.append(
            f"{flag} has other channels, so those of the same kind stand in: {', '.join(by_kind)}. "
            "Other electrodes can lower a score by themselves."
        )
    return [matched[index] for index in range(len(wanted.channels))]


def people_in_both(known: list[RecordingEntry], other: list[RecordingEntry], by_name: bool = True) -> set[str]:
    """Returns the people of the `other` recordings who share a signal with the `known` ones, or `by_name` a name."""
    entries = known + other
    copies = find_copies(entries, any_channel=True)
    same = {entries[copy].subject for copy, original in copies.items() if original < len(known) <= copy}
    if by_name:
        same |= {entry.subject for entry in other} & {entry.subject for entry in known}
    return same


def unrecognisable_people_note(known: Cohort, other: Cohort, flag: str) -> list[str]:
    """Returns a warning if a person in both cohorts could go unrecognised, since older shards hash one channel only."""
    firsts = {canonical_name(cohort.manifest.channels[0]) for cohort in (known, other)}
    is_old = any(
        entry.other_channels_sketch is None and len(cohort.manifest.channels) > 1
        for cohort in (known, other)
        for entry in cohort.manifest.recordings
    )
    if len(firsts) == 1 or not is_old:
        return []
    return [
        f"{flag} has another first channel than --data, and some of the shards are from an earlier release. Someone "
        "who is in both under two names may go unrecognised. To rule that out, prepare both into new folders."
    ]


def unseen_people(other: Cohort, seen: list[Cohort], flag: str, by_name: bool, notes: list[str]) -> list[str]:
    """Returns the people of another cohort who are in none of the `seen` ones, and notes who is left out.

    Simulated cohorts all use the same names, so between two of those only the signal counts.

    Raises:
        StudyError: If fewer than two are left.
    """
    recordings = other.manifest.recordings
    same_signal: set[str] = set()
    same: set[str] = set()
    for cohort in seen:
        names_count = by_name and not (cohort.manifest.simulated and other.manifest.simulated)
        same_signal |= people_in_both(cohort.manifest.recordings, recordings, by_name=False)
        same |= people_in_both(cohort.manifest.recordings, recordings, names_count)
    remedy = " If the cohorts only number their people alike, give --distinct-people." if same - same_signal else ""
    people = [person for person in other.subjects if person not in same]
    overlap = f"{len(same)} of its {len(other.subjects)} people are in the study's other data too, by name or by signal"
    if len(people) < 2:
        cause = f"{overlap}, which leaves too few" if same else "it has one person, and an interval takes two"
        raise StudyError(f"{flag}: {cause}.{remedy}")
    if same:
        notes.append(f"{flag}: {overlap}, and are left out: {join_names(sorted(same))}.{remedy}")
    return people
