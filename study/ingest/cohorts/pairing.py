"""Which hypnogram is which recording's, by their names. One that names another night or person is nobody's."""

import re
from collections import defaultdict
from pathlib import Path

from study.ingest.cohorts.names import bare, is_plain, night_words, stem_of, without_night, without_scoring_words
from study.ingest.hypnograms.choice import NAMED_AS_ONE


def _shape(part: str) -> str:
    return re.sub(r"\d+", "#", part.casefold())


def _folders_agree(recording: Path, hypnogram: Path) -> bool:
    """Whether the hypnogram's folders name no night or person that the recording's path lacks."""
    own = [part for part in recording.parent.parts if part not in hypnogram.parent.parts]
    others = [part for part in hypnogram.parent.parts if part not in recording.parent.parts]
    if night_words(" ".join(others)) - night_words(str(recording)) and night_words(str(recording)):
        return False
    if set(map(_shape, own)) & set(map(_shape, others)):
        return False
    # Where the files are called `psg.edf` or the like, the folders are the people.
    return not (
        is_plain(stem_of(recording))
        and own
        and any(without_scoring_words(part) and not is_plain(part) for part in others)
    )


def _rank(recording: Path, hypnogram: Path, rest: str) -> int | None:
    """0 if the `rest` of its name says only that it is a hypnogram, 1 if it says more, and None for another night's."""
    if not _folders_agree(recording, hypnogram):
        return None
    more, nights = without_scoring_words(rest), night_words(str(recording))
    if not more or bare(more) in map(bare, recording.parent.parts):
        return 0
    other = {word for word in night_words(f"0{rest}") - nights if not word.isdigit()}  # a date is checked on reading
    if other and (nights or not all(re.fullmatch(r"[a-z]+1", word) for word in other)):
        return None
    return None if re.fullmatch(r"0?[2-9]|[b-d]", more) else 1


def _named_in(name: str, stems: dict[str, list[Path]], anywhere: bool) -> tuple[list[Path], str]:
    """The recordings with the longest stem in the name, and its rest. `s1` is not in `s10`, nor `ann` in `anna`."""
    starts = [0, *(found.end() for found in re.finditer(r"[\W_]+", name) if anywhere)]
    for size in range(len(name), 0, -1):
        for start in starts:
            stem, after = name[start : start + size], name[start + size :]
            if len(stem) < size or stem not in stems or (stem[-1].isdigit() and after[:1].isdigit()):
                continue
            joined = re.match(r"[^\W\d_]*", after)
            if joined and without_scoring_words(joined[0]) and (stem[-1].isalpha() or len(joined[0]) == 1):
                continue
            return stems[stem], f"{name[:start]} {after}" if start else after
    return [], ""


def _likeliest(ranked: tuple[int, Path]) -> tuple[object, ...]:
    name = ranked[1].name
    return not re.search("consensus|corrected|final", name, re.IGNORECASE), not NAMED_AS_ONE.search(name), ranked


def pair(folder: Path, recordings: list[Path], hypnograms: list[Path]) -> tuple[dict[Path, list[Path]], list[str]]:
    """Each recording's hypnograms, the likeliest first; and the names of those that look like one and have no owner."""
    stems: dict[str, list[Path]] = defaultdict(list)
    within: dict[Path, list[Path]] = defaultdict(list)
    for path in (path.relative_to(folder) for path in recordings):
        stems[stem_of(path).casefold()].append(path)
        for parent in path.parents:
            within[parent].append(path)
    ranked: dict[Path, list[tuple[int, Path]]] = defaultdict(list)
    strays, homes = [], {path.parent.relative_to(folder) for path in recordings} - {Path()}
    for path in (path.relative_to(folder) for path in hypnograms):
        named = bool(NAMED_AS_ONE.search(path.name))
        owners, rest = _named_in(path.stem.casefold(), stems, named)
        near = next((within[parent] for parent in path.parents[:2] if within[parent]), [])
        if len(owners) > 1 and len(near) < len(owners):  # namesakes in many folders: look in this one first
            owners = [one for one in near if one in owners] or owners
        if not owners and named and len(near) == 1 and is_plain(without_scoring_words(without_night(path.stem))):
            owners, rest = near, f" {path.stem}"  # named by the recorder, in a folder with one night
        if path.parent in homes:  # its own recording would be beside it
            owners = [one for one in owners if one.parent == path.parent]
        ranks = {one: rank for one in owners if (rank := _rank(one, path, rest)) is not None}
        nearness = {one: len({*one.parent.parts} & {*path.parent.parts}) + (one.parent == path.parent) for one in ranks}
        nearest = [one for one in ranks if nearness[one] == max(nearness.values())]
        if len({one.parent for one in nearest}) == 1:
            for one in nearest:
                ranked[one].append((ranks[one], path))
        elif named:
            strays.append(path.as_posix())
    found = {}
    for path in recordings:
        own = sorted(ranked[path.relative_to(folder)], key=_likeliest)
        found[path] = [folder / file for _, file in own]
    return found, strays
