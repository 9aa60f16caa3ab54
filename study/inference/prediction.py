"""Stages new nights with a stored model, after preparing them as its training data was."""

import datetime
import io
import math
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from reports.metrics import STAGES
from reports.page.figures.nights import draw_hypnograms
from reports.page.figures.style import figure_to_bytes
from reports.page.phrases import count_noun
from reports.page.tables import to_csv
from study.common.channels import channel_kinds
from study.common.errors import StudyError
from study.common.locations import Location
from study.common.stages import EPOCH_S, PROBABILITY_COLUMNS
from study.common.terminal import print_line, print_table
from study.evaluation.model import load_model, restore_stager
from study.evaluation.nights import sleep_statistics
from study.inference.annotations import to_edf_annotations
from study.inference.selection import check_can_stage, select_run
from study.ingest.cohorts.discover import find_recordings_by_name, list_files
from study.ingest.epochs import Montage, cut_night
from study.ingest.recordings.channels import check_unit
from study.ingest.recordings.formats import open_recording
from study.ingest.recordings.recording import StartTime
from study.probes.base import MIN_NIGHT_EPOCHS
from study.record.folder import StudyFolder
from study.shards.manifest import CLEAN
from study.shards.night import Night
from study.shards.quality import CAUSES, judge_signal

PathLike = str | os.PathLike[str]


@dataclass
class _Prediction:
    """A model's output for each epoch of one night."""

    epoch_numbers: np.ndarray
    probabilities: np.ndarray
    features: np.ndarray
    start: StartTime | None

    @property
    def stages(self) -> np.ndarray:
        """Each epoch's most probable stage."""
        return self.probabilities.argmax(1)

    def to_frame(self) -> pd.DataFrame:
        """Returns a row for each epoch, with its number, its onset, its stage and each stage's probability."""
        stage_names = np.array(STAGES)[self.stages]
        frame = pd.DataFrame(
            {"epoch": self.epoch_numbers, "onset_s": self.epoch_numbers * EPOCH_S, "stage": stage_names}
        )
        frame[list(PROBABILITY_COLUMNS)] = self.probabilities
        return frame


class _Predictor:
    """A study's stored model, ready to stage recordings. The arguments are those of `predict_night`."""

    def __init__(
        self,
        study: PathLike,
        run_id: str | None,
        method: str | None,
        channels: Sequence[str] | str | None,
        unit: str | None,
    ) -> None:
        folder = StudyFolder.open(Location.of(study))
        check_can_stage(folder)
        self.run = select_run(folder, run_id, method)
        content = load_model(folder, self.run)
        self.simulated = content["simulated"]
        self.stager = restore_stager(content)
        montage = Montage(**content["montage"])
        names = channels.split(",") if isinstance(channels, str) else channels or montage.channels
        if len(names) != len(montage.channels):
            raise StudyError(f"--channels: the model reads {', '.join(montage.channels)}; give a name for each.")
        self.montage = replace(montage, channels=[name.strip() for name in names], unit=unit or montage.unit)

    def _warnings(self, night: Night, probabilities: np.ndarray) -> Iterator[str]:
        """Yields the reasons to doubt the stages that the model gave this night."""
        channels = self.montage.channels
        quality, _ = judge_signal(night.signal_uv, channels, channel_kinds(channels, self.montage.aliases))
        for channel, marks in quality.items():
            for cause, count in Counter(marks.replace(CLEAN, "")).most_common():
                yield f"in {count_noun(count, 'epoch')}, {channel} is {CAUSES[cause]}, so the stage means little"
        impossible = [stage for stage, highest in zip(STAGES, probabilities.max(0), strict=True) if highest == 0]
        if impossible:
            yield f"the model gives {', '.join(impossible)} no chance in any epoch; its labels may have had none"
        if self.stager.probe.scales_by_night and len(night.epoch_numbers) < MIN_NIGHT_EPOCHS:
            yield "the model scales within a whole night, so on a nap or a fragment like this its stages are biased"
        in_gaps = int(night.epoch_numbers[-1] + 1 - night.epoch_numbers[0] - len(night.epoch_numbers))
        if in_gaps:
            yield f"{in_gaps} epochs lie in gaps, and count as neither sleep nor wake"
        if self.simulated:
            yield "the model was trained on SIMULATED data, so its stages mean nothing for a real night"

    def predict(self, path: Path) -> _Prediction:
        """Reads and stages one recording, and prints any warnings. Raises StudyError if it cannot be read."""
        try:
            recording = open_recording(path)
            night = cut_night(recording, self.montage)
        except StudyError as error:
            raise StudyError(f"{path}: {error}") from error
        probabilities, features = self.stager.stage_night(night.signal_uv, night.epoch_numbers, night.step_uv)
        for warning in [*night.notes, *self._warnings(night, probabilities)]:
            print_line(f"{path.name}: {warning}", "yellow")
        return _Prediction(night.epoch_numbers, probabilities, features, recording.start)

    def write(self, prediction: _Prediction, name: str, csv_path: str, annotations: bool) -> str:
        """Writes a night's stages as CSV, and beside it a hypnogram and perhaps EDF+. Returns the picture's path."""
        stem = csv_path[: -len(".csv")]
        Location.of(csv_path).write(prediction.to_frame().to_csv(index=False, float_format="%.6f"))
        figure = draw_hypnograms(prediction.epoch_numbers, {f"{name}, by {self.run.title}": prediction.stages})
        Location.of(f"{stem}.png").write(figure_to_bytes(figure, "png", self.simulated))
        if annotations:
            start_time = None
            if prediction.start:
                start_time = (datetime.datetime.min + datetime.timedelta(seconds=prediction.start.time_s)).time()
            edf = to_edf_annotations(prediction.epoch_numbers, prediction.stages, start_time)
            Location.of(f"{stem}-predicted.edf").write(edf)
        return f"{stem}.png"


def _format_statistic(name: str, value: float) -> str:
    """Returns a sleep statistic with its unit, per cent or minutes, or a dash for NaN."""
    if math.isnan(value):
        return "–"
    return f"{value:.0f} %" if name.endswith("percent") else f"{value:g} min"


def _print_statistics(by_night: dict[str, dict[str, float]]) -> None:
    """Prints a table of sleep statistics, with a row for each night."""
    header = ["", "recorded", "asleep", "efficiency", "latency", "to REM", "WASO", *STAGES[1:]]
    rows = [
        [night, *(_format_statistic(name, value) for name, value in statistics.items())]
        for night, statistics in by_night.items()
    ]
    print_table(header, rows)


def _statistics_csv(nights: list[str], by_night: dict[str, dict[str, float]], errors: dict[str, str]) -> str:
    """Returns a CSV with a row for each night: its sleep statistics, or else the error for which it was skipped."""
    columns = list(next(iter(by_night.values())))
    rows = []
    for night in nights:
        values = [by_night.get(night, {}).get(column, math.nan) for column in columns]
        rows.append([night, *(None if math.isnan(value) else round(value, 2) for value in values), errors.get(night)])
    return to_csv(["recording", *columns, "skipped"], rows)


def _predict_folder(predictor: _Predictor, folder: Path, out: PathLike | None, annotations: bool) -> pd.DataFrame:
    """Stages every recording in a folder, and returns their epochs in one table. One that cannot be read is skipped."""
    recordings = find_recordings_by_name(folder, list_files(folder), [])
    if not recordings:
        raise StudyError(f"{folder} holds no recordings. It should hold EDF, BDF or WFDB files, at any depth.")
    names = [recording.name for recording in recordings]
    csv_paths = {name: f"{os.fspath(out)}/{name}-stages.csv" for name in names} if out else {}
    for file in map(Location.of, csv_paths.values()):
        if file.exists() and PROBABILITY_COLUMNS[-1].encode() not in file.read()[:200]:
            raise StudyError(f"{file} is no earlier prediction, and would be written over. Give another --out.")
    frames = {}
    statistics = {}
    errors = {}
    for recording in recordings:
        try:
            prediction = predictor.predict(recording.path)
        except StudyError as error:
            errors[recording.name] = str(error)
            print_line(f"Skipped {error}", "red")
            continue
        frames[recording.name] = prediction.to_frame()
        statistics[recording.name] = sleep_statistics(prediction.epoch_numbers, prediction.stages)
        if out:
            predictor.write(prediction, recording.name, csv_paths[recording.name], annotations)
    if not frames:
        raise StudyError(f"none of the {len(names)} recordings in {folder} can be staged; the reasons are above.")
    if out:
        (Location.of(out) / "statistics.csv").write(_statistics_csv(names, statistics, errors))
        _print_statistics(statistics)
        run = predictor.run
        print_line(f"{len(frames)} of {len(names)} nights staged by {run.short_label}, seed {run.seed}: {out}")
    return pd.concat(frames, names=["recording"]).reset_index(level=0).reset_index(drop=True)


def predict_night(
    study: PathLike,
    recording: PathLike,
    *,
    out: PathLike | None = None,
    embeddings: PathLike | None = None,
    run_id: str | None = None,
    method: str | None = None,
    channels: Sequence[str] | str | None = None,
    unit: str | None = None,
    annotations: bool = False,
) -> pd.DataFrame:
    """Stages a night, or a folder of nights, with a study's best model on validation.

    Args:
        study: The study's folder.
        recording: A recording in any format that `prepare` reads, or a folder of them.
        out: A `.csv` file to write the stages to, or for a folder of nights a folder. A hypnogram is drawn beside each.
        embeddings: A `.npy` file to write one night's features to, of shape (epochs, dimensions).
        run_id: Another run of `results.csv` to use.
        method: The method, or the control, whose best run on validation to use.
        channels: This night's names for the model's channels, in their order.
        unit: `uV`, `mV` or `V`, for channels whose own unit is missing or plainly wrong.
        annotations: Whether to write the stages as EDF+ annotations too.

    Returns:
        A row for each whole epoch, with `epoch`, `onset_s`, `stage` and `p_W` to `p_REM`, and for a folder `recording`.

    Raises:
        StudyError: If the study has no usable model, or the night cannot be read.
    """
    check_unit(unit)
    path = Path(recording)
    if annotations and not out:
        raise StudyError("annotations are written beside --out, so give that too.")
    if path.is_dir():
        if embeddings or (out and Path(out).suffix.lower() == ".csv"):
            raise StudyError(
                f"{path} is a folder of nights, so --out must name a folder, and --embeddings is for one night."
            )
        return _predict_folder(_Predictor(study, run_id, method, channels, unit), path, out, annotations)
    if out and Path(out).suffix.lower() != ".csv":
        raise StudyError(f"--out {out}: give a name that ends in .csv.")
    if embeddings and Path(embeddings).suffix.lower() != ".npy":
        raise StudyError(f"--embeddings {embeddings}: give a name that ends in .npy.")
    predictor = _Predictor(study, run_id, method, channels, unit)
    prediction = predictor.predict(path)
    if embeddings:
        buffer = io.BytesIO()
        np.save(buffer, prediction.features)
        Location.of(embeddings).write(buffer.getvalue())
    if out:
        picture = predictor.write(prediction, path.name, os.fspath(out), annotations)
        _print_statistics({path.name: sleep_statistics(prediction.epoch_numbers, prediction.stages)})
        run = predictor.run
        print_line(f"{len(prediction.stages)} epochs staged by {run.short_label}, seed {run.seed}: {out} and {picture}")
    return prediction.to_frame()
