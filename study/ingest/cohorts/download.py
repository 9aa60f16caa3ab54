"""Downloads a public cohort. A file gets its final name only once it is complete and its checksum is right."""

import hashlib
import shutil
import subprocess
import time
from pathlib import Path, PurePosixPath

import requests

from study.common.errors import StudyError
from study.common.terminal import progress_bar
from study.ingest.cohorts.card import Card, Download

ATTEMPTS = 4
TIMEOUT_S = 60


def _resume_download(url: str, partial_file: Path) -> None:
    """Appends the rest of `url` to a partly downloaded file, or starts it afresh if the server cannot resume."""
    size = partial_file.stat().st_size if partial_file.exists() else 0
    headers = {"Accept-Encoding": "identity"}
    if size:
        headers["Range"] = f"bytes={size}-"
    with requests.get(url, headers=headers, stream=True, timeout=TIMEOUT_S) as response:
        if response.status_code == 416:  # Range Not Satisfiable: the file is already complete
            return
        if 400 <= response.status_code < 500 and response.status_code != 429:
            raise StudyError(f"{url} answers {response.status_code} {response.reason}; the cohort may have moved.")
        response.raise_for_status()
        is_resumed = response.status_code == 206  # Partial Content
        with partial_file.open("ab" if is_resumed else "wb") as file:
            for chunk in response.iter_content(2**16):
                file.write(chunk)


def download_file(url: str, target: Path, sha256: str | None = None) -> None:
    """Downloads `url` to `target` unless that exists, with retries, and checks its SHA-256 checksum if one is given.

    Raises:
        StudyError: If every attempt fails.
    """
    if target.exists():
        return
    target.parent.mkdir(parents=True, exist_ok=True)
    partial_file = target.with_name(f".{target.name}.part")
    for attempt in range(ATTEMPTS):
        try:
            _resume_download(url, partial_file)
        except requests.RequestException as error:
            cause = type(error).__name__
            time.sleep(attempt / 2)
            continue
        with partial_file.open("rb") as file:
            if sha256 in (None, hashlib.file_digest(file, "sha256").hexdigest()):
                partial_file.replace(target)
                return
        partial_file.unlink()
        cause = "it does not match its published checksum"
    raise StudyError(
        f"cannot download {url} ({cause}). Run the command again to resume, "
        "or fetch the files yourself and give their folder."
    )


def _unpack_once(archive: Path) -> None:
    """Unpacks an archive into its own folder with `bsdtar`, unless a marker file shows that this has been done."""
    marker_file = archive.with_name(f".{archive.name}.unpacked")
    if marker_file.exists():
        return
    tool = shutil.which("bsdtar")
    if not tool:
        raise StudyError(f"unpacking {archive} needs `bsdtar` (in libarchive-tools). Install it and run this again.")
    result = subprocess.run([tool, "-xf", archive, "-C", archive.parent], capture_output=True, text=True)
    if result.returncode:
        raise StudyError(f"cannot unpack {archive}: {result.stderr.strip()}. Delete it and run this again.")
    marker_file.touch()


def _read_checksums(path: Path) -> dict[str, str]:
    """Reads a file in the format of `sha256sum`, and returns the checksum of each path that it lists."""
    rows = (line.split(maxsplit=1) for line in path.read_text(errors="replace").splitlines())
    return {row[1].strip().lstrip("*"): row[0].lower() for row in rows if len(row) == 2}


def _list_downloads(card: Card, download: Download, folder: Path, subjects: int | None) -> dict[str, str | None]:
    """Returns the relative path and the checksum, if known, of each file to download for the first `subjects` people.

    If the cohort publishes a list of checksums, that is downloaded into `folder` first, and matched against the card's
    patterns. Files that belong to no subject are always included. Otherwise each archive counts as one subject.
    """
    if not download.checksums:
        paths = [series.path.format(n=number) for series in download.archives for number in range(1, series.count + 1)]
        return dict.fromkeys(paths[:subjects])
    checksum_file = folder / download.checksums
    download_file(download.url + download.checksums, checksum_file)
    checksums = _read_checksums(checksum_file)
    patterns = card.recordings + card.hypnograms + download.files
    matches = {path: groups for path in sorted(checksums) if (groups := card.match(patterns, path)) is not None}
    subject_of = {path: card.subject.format(**groups) for path, groups in matches.items() if any(groups.values())}
    # Subjects with a hypnogram come first, so that a few subjects are enough for a study.
    scored = {subject for path, subject in subject_of.items() if card.match(card.hypnograms, path)}
    selected = set(sorted(set(subject_of.values()), key=lambda subject: (subject not in scored, subject))[:subjects])
    if not selected:
        checksum_file.unlink()
        raise StudyError(f"{download.url}{download.checksums} lists none of the card's recordings.")
    return {path: checksums[path] for path in matches if path not in subject_of or subject_of[path] in selected}


def download_cohort(card: Card, folder: Path, subjects: int | None = None) -> None:
    """Downloads the files of a card's cohort that `folder` lacks, for the first `subjects` people or for all.

    Raises:
        StudyError: If a download fails, or the cohort is not public and `folder` does not exist.
    """
    if card.download is None:
        if not folder.is_dir():
            raise StudyError(f"{card.name} cannot be downloaded. {card.access.strip()} Put the files in {folder}.")
        return
    files = _list_downloads(card, card.download, folder, subjects)
    with progress_bar(f"Downloading {card.name}", len(files)) as show_progress:
        for done_count, (path, sha256) in enumerate(files.items(), 1):
            if PurePosixPath(path).is_absolute() or ".." in PurePosixPath(path).parts:
                raise StudyError(f"the list of files names {path}, which is outside the cohort's folder.")
            download_file(card.download.url + path, folder / path, sha256)
            if not card.download.checksums:
                _unpack_once(folder / path)
            show_progress(done_count)
