"""Time that is missing from a signal must shift no label: epochs go by the clock, or the night is refused."""

import datetime

import mne
import numpy as np
import pytest
import scipy.io

import study
from study.common.errors import StudyError
from study.common.stages import STAGES
from study.ingest.hypnograms.choice import find_scoring
from study.ingest.hypnograms.hypnogram import HypnogramOptions
from study.ingest.inspection import check_labels, log_spectra
from study.ingest.recordings.recording import Annotation
from study.shards.night import Night
from tests.support import nights
from tests.support.files import prepared
from tests.support.nights import BEGUN, NIGHT, table

RATE = 50
#: The epochs, by the clock, of a night that was paused twice.
CLOCK = [*range(12), *range(17, 40), *range(42, 55)]
BY_CLOCK = [(30 * epoch, 30, stage) for epoch, stage in zip(CLOCK, NIGHT, strict=True)]


def numbered_signal(epochs):
    """Each epoch's mean is its stage, in hundreds of µV."""
    return np.repeat(100.0 * np.array(epochs), 30 * RATE) + np.random.default_rng(0).normal(
        0, 9, 30 * RATE * len(epochs)
    )


def write_brainvision(folder, stamped=True, markers=(), clock=CLOCK):
    folder.mkdir(exist_ok=True)
    numbered_signal(NIGHT).astype("<f4").tofile(folder / "n.eeg")
    common = "[Common Infos]\nCodepage=UTF-8\nDataFile=n.eeg\n"
    (folder / "n.vhdr").write_text(
        f"Brain Vision Data Exchange Header File Version 1.0\n{common}MarkerFile=n.vmrk\nDataFormat=BINARY\n"
        f"DataOrientation=MULTIPLEXED\nNumberOfChannels=1\nSamplingInterval={10**6 // RATE}\n"
        "[Binary Infos]\nBinaryFormat=IEEE_FLOAT_32\n[Channel Infos]\nCh1=Cz,,1,uV\n"
    )
    lines = []
    for row in (0, 12, 35):
        stamp = (BEGUN + datetime.timedelta(seconds=30 * clock[row])).strftime(",%Y%m%d%H%M%S%f")
        lines.append(f"New Segment,,{30 * RATE * row + 1},1,0{stamp if stamped or not row else ''}")
    lines += markers
    (folder / "n.vmrk").write_text(
        f"Brain Vision Data Exchange Marker File, Version 1.0\r\n{common}[Marker Infos]\r\n"
        + "".join(f"Mk{number}={line}\r\n" for number, line in enumerate(lines, 1))
    )


def write_eeglab(folder, lengths=(5, 2), cut_at_start=0):
    folder.mkdir(exist_ok=True)
    events = [
        ("boundary", 30 * RATE * row + 0.5, 30.0 * RATE * length) for row, length in zip((12, 35), lengths, strict=True)
    ]
    if cut_at_start:
        events.insert(0, ("boundary", 0.5, 30.0 * RATE * cut_at_start))
    signal = numbered_signal(NIGHT)
    content = {
        "data": np.stack([signal, signal]).astype("f4"),
        "nbchan": 2.0,
        "pnts": float(len(signal)),
        "trials": 1.0,
    }
    content |= {"srate": float(RATE), "xmin": 0.0, "chanlocs": np.array([("C3",), ("C4",)], [("labels", "O")])}
    content["event"] = np.array(events, [("type", "O"), ("latency", "O"), ("duration", "O")])
    scipy.io.savemat(folder / "n.set", {"EEG": content}, appendmat=False)


def assert_placed(folder, numbers=CLOCK):
    epochs = prepared(folder)[1]
    assert epochs.epoch.tolist() == list(numbers)
    assert epochs.stage.tolist() == NIGHT == (epochs.signal[:, 0].mean(1) / 100).round().tolist()


def refusal(folder):
    with pytest.raises(StudyError) as error:
        prepared(folder)
    return str(error.value)


@pytest.mark.parametrize("write", [write_brainvision, write_eeglab])
@pytest.mark.parametrize(
    "hypnogram",
    [
        table("{s},{d},{w}", BY_CLOCK, "onset,duration,stage\n"),
        table("{s},{d},{w}", head="onset,duration,stage\n"),
        table("{w}"),
        "\n".join(STAGES[NIGHT[CLOCK.index(epoch)]] if epoch in CLOCK else "W" for epoch in range(55)),
    ],
    ids=["seconds by the clock", "seconds of signal", "a row for each epoch of signal", "rows through the pauses"],
)
def test_stages_meet_their_signal_across_pauses(write, hypnogram, tmp_path):
    write(tmp_path / "raw")
    (tmp_path / "raw/n.csv").write_text(hypnogram)
    assert_placed(tmp_path / "raw")


def test_times_of_day_and_a_recordings_own_markers_cross_pauses_too(tmp_path):
    write_brainvision(tmp_path / "clock")
    (tmp_path / "clock/n.txt").write_text(table("{t:%H:%M:%S}\t{w}", BY_CLOCK))
    assert_placed(tmp_path / "clock")
    markers = [
        f"Comment,Stage {STAGES[stage]},{at * RATE + 1},{length * RATE},0" for at, length, stage in nights.bouts()
    ]
    write_brainvision(tmp_path / "markers", markers=markers)
    assert_placed(tmp_path / "markers")


def test_a_segment_that_follows_on_is_no_pause_and_a_cut_at_the_start_is_one(tmp_path):
    write_brainvision(tmp_path / "whole", clock=range(48))
    (tmp_path / "whole/n.txt").write_text(table("{w}"))
    assert_placed(tmp_path / "whole", range(48))
    write_eeglab(tmp_path / "cut", cut_at_start=4)
    rows = [(at + 120, length, stage) for at, length, stage in BY_CLOCK]
    (tmp_path / "cut/n.csv").write_text(table("{s},{d},{w}", rows, "onset,duration,stage\n"))
    assert_placed(tmp_path / "cut", [epoch + 4 for epoch in CLOCK])


def test_seconds_that_may_or_may_not_count_a_pause_are_refused(tmp_path):
    write_brainvision(tmp_path / "raw")
    (tmp_path / "raw/n.csv").write_text(table("{s},{d},{w}", BY_CLOCK[:30], "onset,duration,stage\n"))
    assert "a pause at 360 s" in refusal(tmp_path / "raw")


def write_joined_fif(folder):
    folder.mkdir()
    info = mne.create_info(["Cz"], RATE, "eeg")
    parts = np.split(1e-6 * numbered_signal(NIGHT)[None], [12 * 30 * RATE], axis=1)
    raw = mne.concatenate_raws([mne.io.RawArray(part, info, verbose="error") for part in parts], verbose="error")
    raw.save(folder / "n_raw.fif", verbose="error")


@pytest.mark.parametrize(
    "write",
    [
        lambda folder: write_brainvision(folder, stamped=False),
        lambda folder: write_eeglab(folder, (np.nan, np.nan)),
        write_joined_fif,
    ],
    ids=["brainvision", "eeglab", "fif"],
)
def test_after_a_pause_of_unknown_length_only_a_scoring_that_ends_with_the_signal_is_taken(write, tmp_path):
    write(tmp_path / "raw")
    (tmp_path / "raw/n.csv").write_text(table("{s},{d},{w}", BY_CLOCK, "onset,duration,stage\n"))
    assert "a pause is marked 360 s into the recording" in refusal(tmp_path / "raw")
    (tmp_path / "raw/n.csv").write_text(table("{w}"))
    assert_placed(tmp_path / "raw", range(48))


@pytest.mark.parametrize(
    "remark", ["Recording paused", "Pause", "Aufnahme unterbrochen", "Acquisition was stopped", "Segment: REC START"]
)
@pytest.mark.parametrize("place", ["log", "column of events", "recording"])
def test_a_pause_that_is_only_remarked_on_is_refused_unless_the_signal_has_it(remark, place, tmp_path):
    rows = table("{t:%H:%M:%S},{w}" + "," * (place == "column of events"), BY_CLOCK).splitlines()
    when = f"{BEGUN + datetime.timedelta(seconds=365):%H:%M:%S}"
    if place != "recording":
        rows.insert(12, f"{when},{remark}" if place == "log" else f"{when},N2,{remark}")
    log = "\n".join(["time,stage,event" if place == "column of events" else "time,event", *rows])

    def read(epochs):
        source = nights.recording(epochs)
        source.annotations = [Annotation(365, 0, remark)] * (place == "recording")
        return nights.read(tmp_path, log, source)

    with pytest.raises(StudyError, match="a pause is marked 365 s"):
        read(48)
    assert [read(55)[epoch] for epoch in CLOCK] == NIGHT


def test_a_pause_in_breathing_is_none(tmp_path):
    source = nights.recording(55)
    source.annotations = [Annotation(365, 12, "Respiratory pause")]
    assert nights.read(tmp_path, table("{t:%H:%M:%S},{w}"), source)[:48] == NIGHT


def in_the_dark(tmp_path, text, off_s, on_s, **options):
    source = nights.recording(62)
    source.annotations = [Annotation(off_s, 0, "Licht aus"), Annotation(on_s, 0, "Lights on")]
    return nights.scoring(tmp_path, text, source, **options)


@pytest.mark.parametrize("text", [table("{w}"), table("{n} {w}")])
@pytest.mark.parametrize(("off_s", "on_s", "offset_s"), [(180, 1620, 0), (190, 1630, 10), (197, 1611, 0)])
def test_rows_that_fill_the_dark_begin_at_lights_off(text, off_s, on_s, offset_s, tmp_path):
    found = in_the_dark(tmp_path, text, off_s, on_s)
    assert (nights.stages(found)[5:55], found.offset_s) == ([-1, *NIGHT, -1], offset_s)


def test_stages_that_may_begin_at_lights_off_are_refused_and_those_that_end_at_lights_on_are_not(tmp_path):
    for text, on_s in ((table("{w}"), 1800), (table("{s},{d},{w}", head="onset,duration,stage\n"), 1620)):
        with pytest.raises(StudyError, match="or at lights off, 180 s later"):
            in_the_dark(tmp_path, text, 180, on_s)
    assert nights.stages(in_the_dark(tmp_path, table("{w}"), 180, 1440))[:48] == NIGHT
    with pytest.raises(StudyError, match="or at lights off"):
        in_the_dark(tmp_path, table("{w}"), 180, 1800, every=30)
    padded = table("{s},{d},{w}", head="onset,duration,stage\n") + "1440,420,?\n"
    assert nights.stages(in_the_dark(tmp_path, padded, 180, 1620))[:48] == NIGHT


def test_lights_off_in_the_first_line_or_in_another_file_is_heeded_too(tmp_path):
    with pytest.raises(StudyError, match="may begin at 'Lights off'"):
        nights.read(tmp_path, table("{w}", head="Lights off\n"), nights.recording(56))
    files = [tmp_path / "n.txt", tmp_path / "n_events.csv"]
    files[0].write_text(table("{w}"))
    files[1].write_text("onset,event\n120,Lights Off\n1560,Lights On\n")
    with pytest.raises(StudyError, match=r"lights off that n_events\.csv mentions"):
        find_scoring(nights.recording(56), files, HypnogramOptions())
    assert nights.stages(find_scoring(nights.recording(), files, HypnogramOptions())) == NIGHT


def test_times_of_day_that_outlast_the_signal_are_doubted(tmp_path):
    found = nights.scoring(tmp_path, table("{t:%H:%M:%S},{w}", BY_CLOCK))
    assert "was the recording paused" in found.context.warnings[0]


@pytest.mark.parametrize("name", ["ucddb018", "ucddb022"])
def test_a_shift_that_begins_part_way_through_a_real_night_is_noticed(real, tmp_path, name):
    (tmp_path / "only.txt").write_text(name)
    study.prepare_cohort(real / "ucddb", tmp_path / "shards", only=tmp_path / "only.txt")
    epochs = study.load_epochs(tmp_path / "shards")

    def doubts(first, missing):
        signal = np.delete(epochs.signal, range(first, first + missing), 0)
        night = Night(signal, np.arange(len(signal)), epochs.stage[: len(signal)])
        return " ".join(check_labels(night, log_spectra(night)))

    assert doubts(0, 0) == ""
    assert "h on, its labels fit the signal much better about 10 min earlier" in doubts(len(epochs.stage) // 2, 20)
