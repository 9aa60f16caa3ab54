"""One made-up night, the ways to write it down, and what the reader makes of them."""

import datetime
from itertools import groupby

import numpy as np

from study.common.stages import STAGES, parse_stage_codes
from study.ingest.hypnograms.choice import find_scoring
from study.ingest.hypnograms.hypnogram import HypnogramOptions
from study.ingest.recordings.recording import Recording, StartTime

NIGHT = np.repeat([0, 1, 2, 3, 2, 4, 1, 2, 0], [8, 2, 10, 8, 2, 10, 2, 4, 2]).tolist()
BEGUN = datetime.datetime(2023, 11, 4, 23, 48, 10)
NUMBERS = "0=W,1=N1,2=N2,3=N3,4=REM"


def recording(epochs=None, begun=BEGUN, dated=True, segments=None):
    start = StartTime(begun.date() if dated else None, 3600 * begun.hour + 60 * begun.minute + begun.second)
    return Recording([], segments or [(0, 30 * (epochs or len(NIGHT)))], start)


def scoring(folder, text, source=None, codes=None, every=None, name="hypnogram.txt"):
    (folder / name).write_text(text, encoding="utf-8")
    return find_scoring(source or recording(), [folder / name], HypnogramOptions(parse_stage_codes(codes or {}), every))


def stages(found):
    return found.stages_at(np.arange(int(found.context.recording.end_s // 30))).tolist()


def read(*arguments, **options):
    return stages(scoring(*arguments, **options))


def epochs(night=NIGHT, seconds=30):
    """The onset, duration and stage of a row every so many seconds."""
    return [(at, seconds, night[at // 30]) for at in range(0, 30 * len(night), seconds)]


def bouts(night=NIGHT):
    runs = [list(run) for _, run in groupby(epochs(night), lambda row: row[2])]
    return [(run[0][0], 30 * len(run), run[0][2]) for run in runs]


def changes(night=NIGHT):
    """A row where the stage changes, and one for the last epoch."""
    return list(dict.fromkeys([*((at, 30, stage) for at, _, stage in bouts(night)), epochs(night)[-1]]))


def table(pattern, rows=None, head="", words=STAGES, begun=BEGUN):
    """The word `w` and code `c`; the onset `s`, duration `d` and end `e`; the times `t` and `u` of those."""
    lines = []
    for number, (at, length, stage) in enumerate(epochs() if rows is None else rows, 1):
        times = {name: begun + datetime.timedelta(seconds=s) for name, s in (("t", at), ("u", at + length))}
        numbers = {"s": at, "d": length, "e": at + length, "n": number, "i": number - 1, "ms": 1000 * at, "m": at / 60}
        lines.append(pattern.format(w=words[stage], c=stage, x=datetime.timedelta(seconds=at), **numbers, **times))
    return head + "\n".join(lines) + "\n"
