"""Recordings and hypnograms for tests, with whatever oddity a test asks for."""

import zlib

import numpy as np

import study

WORDS = ["W", "N1", "N2", "N3", "REM", "N2"]
CODES = [0, 1, 2, 3, 4, 2]


def eeg(seed, seconds=180, rate=100):
    """Noise of about 30 µV, on the 0.1 µV grid of `write_edf`."""
    rng = np.random.default_rng(zlib.crc32(str(seed).encode()))
    return np.round(rng.normal(0, 30, round(seconds * rate)), 1)


def _fields(values, size):
    return b"".join((value if isinstance(value, bytes) else str(value).encode()).ljust(size) for value in values)


def write_edf(
    path,
    signals=None,
    *,
    rate=100,
    record_s=1,
    unit="uV",
    step=0.1,
    start="01.02.2022.00.00",
    annotations=(),
    onsets=None,
    records=None,
    patient="X X X X",
    filters="",
):
    """`signals` are (label, values) or (label, values, rate). `onsets` makes it EDF+D; `signals=[]`, a hypnogram."""
    signals = [("EEG C3-A2", eeg(path))] if signals is None else signals
    blocks, headers = [], []
    for label, values, *own_rate in signals:
        size = round((own_rate or [rate])[0] * record_s)
        blocks.append(np.round(np.asarray(values) / step).astype("<i2").reshape(-1, size).view(np.uint8))
        headers.append((label, "", unit, f"{-32000 * step:g}", f"{32000 * step:g}", -32000, 32000, filters, size, ""))
    count = len(blocks[0]) if blocks else 1
    if annotations or onsets is not None:
        stamps = np.arange(count) * record_s if onsets is None else onsets
        tals = [b"+%g\x14\x14\0" % stamp for stamp in stamps]
        for onset, duration, text in annotations:
            text = text if isinstance(text, bytes) else text.encode()
            tals[0] += b"+%g" % onset + (b"\x15%g" % duration if duration else b"") + b"\x14" + text + b"\x14\0"
        size = (max(map(len, tals)) + 1) // 2
        blocks.append(np.frombuffer(b"".join(tal.ljust(2 * size, b"\0") for tal in tals), np.uint8).reshape(count, -1))
        headers.append(("EDF Annotations", "", "", -1, 1, -32768, 32767, "", size, ""))
    kind = "EDF+D" if onsets is not None else "EDF+C" if annotations else ""
    head = _fields(["0"], 8) + _fields([patient, "Startdate X X X X"], 80) + start.encode()
    head += _fields([256 * (len(headers) + 1)], 8) + _fields([kind], 44)
    head += _fields([records or count, record_s if signals else 0], 8) + _fields([len(headers)], 4)
    head += b"".join(map(_fields, zip(*headers, strict=True), (16, 80, 8, 8, 8, 8, 8, 80, 8, 32)))
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(head + np.hstack(blocks).tobytes())
    return path


def staged(words=WORDS, first_s=0):
    return [(first_s + 30 * index, 30, f"Sleep stage {word}") for index, word in enumerate(words)]


def prepared(folder, **options):
    """The manifest and the epochs of `folder`, prepared beside itself."""
    out = folder.with_name(folder.name + "-shards")
    return study.prepare_cohort(folder, out, **options), study.load_epochs(out)
