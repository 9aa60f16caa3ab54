"""The readers that we wrote give a sound result or a clear error, whatever they are handed."""

from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from study.common.errors import StudyError
from study.ingest.epochs import Montage, cut_night
from study.ingest.hypnograms.choice import find_scoring
from study.ingest.hypnograms.hypnogram import HypnogramOptions
from study.ingest.recordings.formats import open_recording
from study.ingest.recordings.recording import Recording, StartTime
from tests.study.ingest.test_cards import nsrr, profusion
from tests.study.ingest.test_hypnograms import TABLES
from tests.support.files import CODES, WORDS, eeg, staged, write_edf

PIECES = [b"-1", b"0", b"1e308", b"nan", b"99999999", b"0.000001", b"\0", b"\x14", b"\x15", b"\n", b",", b";", b'"']
PIECES += [b"        ", b"stage", b"onset", b"12:00:00", b"W", b"?", b"\xff\xfe", b"<", b"\t"]
edits = st.lists(
    st.tuples(st.integers(0, 999), st.sampled_from(PIECES) | st.binary(max_size=3), st.booleans()), max_size=4
)


def damaged(data, changes, keep):
    data = bytearray(data)
    for at, piece, aligned in changes:
        at = at % len(data) // (8 if aligned else 1) * (8 if aligned else 1)
        data[at : at + (8 if aligned else len(piece))] = piece.ljust(8) if aligned else piece
    return bytes(data[: round(len(data) * keep)])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz")


def read_often(examples, least, read, *strategies):
    """Refusing everything is no way to pass: `read` must take a share of the damaged files."""
    taken = []

    @settings(max_examples=examples)
    @given(st.tuples(*strategies))
    def attempt(arguments):
        taken.append(False)
        with suppress(StudyError):
            read(*arguments)
            taken[-1] = True

    attempt()
    assert least < np.mean(taken) < 1


def test_recordings(folder):
    def read(changes, keep, onsets):
        path = write_edf(
            folder / "a.edf",
            [("C3", eeg(0, 120, 2))],
            rate=2,
            record_s=30,
            annotations=staged(WORDS[:5]),
            onsets=onsets,
        )
        path.write_bytes(damaged(path.read_bytes(), changes, keep))
        source = open_recording(path)
        entry, packed = cut_night(
            source, Montage(["C3"], {}, 10), find_scoring(source, [], HypnogramOptions())
        ).quantize("a", "a", "a")
        assert np.isfinite(packed.microvolts()).all()
        assert entry.epochs == len(packed.codes) > 0
        return entry.hypnogram

    assert (read([], 1, None), read([], 1, [0, 30, 90, 120])) == ("W123", "W1.3R")
    read_often(
        600, 0.2, read, edits, st.sampled_from([1, 1, 1, 0.7, 0.1, 0.01]), st.sampled_from([None, [0, 30, 90, 120]])
    )


def test_hypnograms(folder):
    def read(text, changes, keep):
        (folder / "hypnogram.txt").write_bytes(damaged(text.encode(), changes, keep))
        source = Recording([], [(0, 180)], StartTime(None, 86340))
        stages = find_scoring(source, [folder / "hypnogram.txt"], HypnogramOptions({0: 0, 1: 1, 2: 2, 4: 3})).stages_at(
            np.arange(6)
        )
        assert set(stages) <= set(range(-1, 5))
        return stages.tolist()

    texts = [*TABLES, nsrr([0, 1, 2, 3, 5, 2]), profusion([0, 1, 2, 3, 5, 2])]
    assert [read(text, [], 1) for text in texts] == [CODES] * len(texts)
    read_often(1200, 0.1, read, st.sampled_from(texts), edits, st.sampled_from([1, 1, 0.5, 0.1]))
