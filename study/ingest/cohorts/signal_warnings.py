"""Words what is doubtful about the signal of a cohort's nights."""

import shlex
from collections import Counter

from study.common.errors import StudyError, join_names
from study.common.stages import EPOCH_S
from study.shards.manifest import CLEAN, Cohort, Manifest
from study.shards.quality import CAUSES, GAIN, other_gains

#: A night is named if a channel is in doubt for this share of its epochs, and at least the first number of them, or
#: else for the second number. Every real night has a few such epochs.
NAMED_SHARE = 0.15
NAMED_EPOCHS = (5, 60)
#: A study's warning gives the cause for so many nights.
MAX_NIGHTS_IN_STUDY = 5


def signal_doubts(manifest: Manifest) -> dict[str, list[str]]:
    """Returns, for each recording with much doubtful signal, a phrase for each such channel. The worst come first."""
    gains = other_gains(manifest.recordings)
    doubts: dict[str, list[str]] = {}
    shares: dict[str, float] = {}
    for entry in manifest.recordings:
        for channel, marks in (entry.quality or {}).items():
            counts = Counter(marks.replace(CLEAN, ""))
            fewest, always = NAMED_EPOCHS
            if counts.total() < min(max(fewest, NAMED_SHARE * entry.epochs), always):
                continue
            phrases = []
            gain = gains.get(entry.name, {}).get(channel)
            if gain:
                del counts[GAIN]
                size = f"{gain:,.0f} times larger" if gain > 1 else f"{1 / gain:,.0f} times smaller"
                phrases.append(f"is {size} than in the cohort's median night, as with another gain or unit")
            phrases += [
                f"is {CAUSES[cause]}, for {count * EPOCH_S / 60:g} min ({count / entry.epochs:.0%} of the epochs)"
                for cause, count in counts.most_common()
                if count >= counts.total() / 10
            ]
            doubts.setdefault(entry.name, []).append(f"{channel} {', and '.join(phrases)}")
            shares[entry.name] = max(shares.get(entry.name, 0), 1 - marks.count(CLEAN) / entry.epochs)
    return {name: doubts[name] for name in sorted(doubts, key=lambda name: -shares[name])}


def describe_doubtful_epochs(manifest: Manifest) -> str:
    """Returns the sentence with which `prepare` sums up its judgement of the signal."""
    entries = manifest.recordings
    count = sum(int(entry.is_doubtful(manifest.channels).sum()) for entry in entries)
    share = count / sum(entry.epochs for entry in entries)
    if signal_doubts(manifest):
        return f"The signal of {count:,} epochs ({share:.1%}) is doubtful. They are kept, and the page marks them."
    single = f" The page marks {count:,} single epochs ({share:.1%}), which are kept." if count else ""
    return f"No night has a long stretch of doubtful signal.{single}"


def _command(cohort: Cohort) -> str:
    """Returns the command that judges the signal of shards from an earlier release."""
    return shlex.join(["sleepsweep", "prepare", str(cohort.folder), "--out", str(cohort.folder)])


def check_judged(cohorts: list[Cohort]) -> None:
    """Raises StudyError for a cohort that does not say which of its epochs are clean."""
    for cohort in cohorts:
        if not cohort.manifest.is_judged:
            raise StudyError(f"pretext_epochs=clean needs shards whose signal is judged. Run: {_command(cohort)}")


def signal_warnings(cohort: Cohort) -> list[str]:
    """Returns the warnings about a cohort's signal that every study of its shards must repeat."""
    manifest = cohort.manifest
    warnings = []
    if not (manifest.is_judged or manifest.simulated):
        warnings.append(
            f"The signal of {manifest.cohort} has not been checked for loose leads, hum or clipping. "
            f"This checks it, and needs no recordings: {_command(cohort)}"
        )
    doubts = signal_doubts(manifest)
    if doubts:
        worst = [f"{name}: {'; '.join(phrases)}" for name, phrases in list(doubts.items())[:MAX_NIGHTS_IN_STUDY]]
        more = f" {len(doubts) - len(worst)} more are on the page of nights." if len(doubts) > len(worst) else ""
        warnings.append(
            f"Some signal of {manifest.cohort} is doubtful. {'. '.join(worst)}.{more} Those epochs are kept. "
            "To see whether they harm pretraining, give --plan grid --vary pretext_epochs=all,clean."
        )
    implausible = [entry.name for entry in manifest.recordings if any("implausible" in note for note in entry.notes)]
    if implausible:
        warnings.append(
            f"The amplitude of {join_names(implausible, 3)} is implausible. "
            "If the files' unit is wrong, run `prepare` again with --unit."
        )
    return warnings
