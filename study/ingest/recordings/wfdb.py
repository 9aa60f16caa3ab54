"""Opens a recording in PhysioNet's WFDB format."""

from functools import partial
from pathlib import Path

import numpy as np

from study.ingest.recordings.recording import Channel, Recording, StartTime, date_unless_placeholder, wrap_reader_errors


def open_wfdb(path: Path) -> Recording:
    """Opens a record in PhysioNet's WFDB format, given its `.hea` header file."""
    import wfdb

    record_name = str(path.with_suffix(""))
    header = wfdb.rdheader(record_name)

    def read_channel(index: int) -> np.ndarray:
        """Reads all samples of one channel of the WFDB record, in its physical unit."""
        with wrap_reader_errors("WFDB"):
            return wfdb.rdrecord(record_name, channels=[index], smooth_frames=False).e_p_signal[0]

    signals = zip(header.sig_name, header.units, header.samps_per_frame, header.adc_gain, strict=True)
    channels = [
        Channel(label or "", unit, header.fs * samples_per_frame, partial(read_channel, index), 1 / abs(gain))
        for index, (label, unit, samples_per_frame, gain) in enumerate(signals)
    ]
    start = None
    if header.base_time:
        time_s = 3600 * header.base_time.hour + 60 * header.base_time.minute + header.base_time.second
        start = StartTime(date_unless_placeholder(header.base_date), time_s)
    return Recording(channels, [(0.0, header.sig_len / header.fs)], start)
