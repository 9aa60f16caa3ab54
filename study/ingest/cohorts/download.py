"""Fetches an open cohort. A file takes its real name only once it is whole and checked."""

import hashlib
import shutil
import subprocess
import time
from pathlib import Path, PurePosixPath

import requests

from study.common.errors import StudyError
from study.common.terminal import progress_bar
from study.ingest.cohorts.card import Card, Download

ATTEMPTS, TIMEOUT_S = 4, 60


def _append(url: str, part: Path) -> None:
    """Continues `part` from its end, or afresh if the server cannot resume."""
    have = part.stat().st_size if part.exists() else 0
    headers = {"Accept-Encoding": "identity"} | ({"Range": f"bytes={have}-"} if have else {})
    with requests.get(url, headers=headers, stream=True, timeout=TIMEOUT_S) as response:
        if response.status_code == 416:  # nothing lies past what we have
            return
        if 400 <= response.status_code < 500 and response.status_code != 429:
            raise StudyError(f"{url} answers {response.status_code} {response.reason}; the cohort may have moved.")
        response.raise_for_status()
        with part.open("ab" if response.status_code == 206 else "wb") as file:
            for piece in response.iter_content(2**16):
                file.write(piece)


def fetch(url: str, target: Path, sha256: str | None = None) -> None:
    if target.exists():
        return
    target.parent.mkdir(parents=True, exist_ok=True)
    part = target.with_name(f".{target.name}.part")
    for attempt in range(ATTEMPTS):
        try:
            _append(url, part)
        except requests.RequestException as error:
            cause = type(error).__name__
            time.sleep(attempt / 2)
            continue
        with part.open("rb") as file:
            if sha256 in (None, hashlib.file_digest(file, "sha256").hexdigest()):
                part.replace(target)
                return
        part.unlink()
        cause = "it does not match its published checksum"
    raise StudyError(
        f"cannot download {url} ({cause}). Run the command again to resume, "
        "or fetch the files yourself and give their folder."
    )


def _unpack(archive: Path) -> None:
    done = archive.with_name(f".{archive.name}.unpacked")
    if done.exists():
        return
    tool = shutil.which("bsdtar")
    if not tool:
        raise StudyError(f"unpacking {archive} needs `bsdtar` (in libarchive-tools). Install it and run this again.")
    result = subprocess.run([tool, "-xf", archive, "-C", archive.parent], capture_output=True, text=True)
    if result.returncode:
        raise StudyError(f"cannot unpack {archive}: {result.stderr.strip()}. Delete it and run this again.")
    done.touch()


def _listed(card: Card, download: Download, folder: Path, subjects: int | None) -> dict[str, str | None]:
    """The files to fetch, with their checksums."""
    if not download.checksums:
        paths = [group.path.format(n=n) for group in download.archives for n in range(1, group.count + 1)]
        return dict.fromkeys(paths[:subjects])
    fetch(download.url + download.checksums, folder / download.checksums)
    lines = (line.split(maxsplit=1) for line in (folder / download.checksums).read_text(errors="replace").splitlines())
    sums = {line[1].strip().lstrip("*"): line[0].lower() for line in lines if len(line) == 2}
    patterns = card.recordings + card.hypnograms + download.files
    matches = {path: groups for path in sorted(sums) if (groups := card.match(patterns, path)) is not None}
    owners = {path: card.subject.format(**groups) for path, groups in matches.items() if any(groups.values())}
    # Scored people come first, so that a few of them are enough for a study.
    scored = {owner for path, owner in owners.items() if card.match(card.hypnograms, path)}
    wanted = set(sorted(set(owners.values()), key=lambda owner: (owner not in scored, owner))[:subjects])
    if not wanted:
        (folder / download.checksums).unlink()
        raise StudyError(f"{download.url}{download.checksums} lists none of the card's recordings.")
    return {path: sums[path] for path in matches if path not in owners or owners[path] in wanted}


def download_cohort(card: Card, folder: Path, subjects: int | None = None) -> None:
    """Fetches what `folder` lacks, for the first `subjects` people or all."""
    if card.download is None:
        if not folder.is_dir():
            raise StudyError(f"{card.name} cannot be downloaded. {card.access.strip()} Put the files in {folder}.")
        return
    files = _listed(card, card.download, folder, subjects)
    with progress_bar(f"Downloading {card.name}", len(files)) as show:
        for done, (path, sha256) in enumerate(files.items(), 1):
            if PurePosixPath(path).is_absolute() or ".." in PurePosixPath(path).parts:
                raise StudyError(f"the list of files names {path}, which is outside the cohort's folder.")
            fetch(card.download.url + path, folder / path, sha256)
            if not card.download.checksums:
                _unpack(folder / path)
            show(done)
