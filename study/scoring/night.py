"""`predict`: new nights, prepared as the training data was, through a stored model."""

import datetime
import io
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from reports.metrics import STAGES
from reports.page.figures.nights import draw_hypnograms
from reports.page.figures.style import to_bytes
from reports.page.tables import to_csv
from reports.runs import scales_by_night
from study.common.errors import StudyError
from study.common.locations import Location
from study.common.stages import EPOCH_S, PROBABILITIES
from study.common.terminal import say, show_table
from study.ingest.cohorts.discover import by_name, list_files
from study.ingest.epochs import cut_night
from study.ingest.recordings.channels import check_unit
from study.ingest.recordings.formats import open_recording
from study.ingest.recordings.source import Start
from study.record.folder import StudyFolder
from study.scoring.model import pick_run, restore, whole_model
from study.scoring.probes import NIGHT_EPOCHS
from study.scoring.sleep import as_edf, sleep_statistics

STATISTICS = "statistics.csv"
Place = str | os.PathLike[str]


@dataclass
class _Staged:
    clock: np.ndarray
    probabilities: np.ndarray
    features: np.ndarray
    start: Start | None

    @property
    def stage(self) -> np.ndarray:
        return self.probabilities.argmax(1)

    def frame(self) -> pd.DataFrame:
        frame = pd.DataFrame(
            {"epoch": self.clock, "onset_s": self.clock * EPOCH_S, "stage": np.array(STAGES)[self.stage]}
        )
        frame[list(PROBABILITIES)] = self.probabilities
        return frame


class _Predictor:
    def __init__(
        self, study: Place, run_id: str | None, channels: Sequence[str] | str | None, unit: str | None
    ) -> None:
        folder = StudyFolder.open(Location.of(study))
        self.run = pick_run(folder, run_id)
        content = whole_model(folder, self.run)
        self.simulated, (self.stager, montage) = content["simulated"], restore(content)
        names = channels.split(",") if isinstance(channels, str) else channels or montage.channels
        if len(names) != len(montage.channels):
            raise StudyError(f"--channels: the model reads {', '.join(montage.channels)}; give a name for each.")
        self.montage = replace(montage, channels=[name.strip() for name in names], unit=unit or montage.unit)

    def stage(self, path: Path) -> _Staged:
        try:
            night = cut_night(source := open_recording(path), self.montage)
        except StudyError as error:
            raise StudyError(f"{path}: {error}") from error
        staged = _Staged(night.clock, *self.stager.stage(night.signal_uv, night.clock), source.start)
        if flat := int((np.ptp(night.signal_uv, axis=-1) == 0).any(1).sum()):
            night.notes.append(f"{flat} epochs have a flat channel, so their stages mean little")
        if never := [name for name, top in zip(STAGES, staged.probabilities.max(0), strict=True) if top == 0]:
            night.notes.append(
                f"the model gives {', '.join(never)} no chance in any epoch; its labels may have had none"
            )
        if scales_by_night(self.stager.params) and len(night.clock) < NIGHT_EPOCHS:
            night.notes.append(
                "the model scales within a whole night, so on a nap or a fragment like this its stages are biased"
            )
        if missing := int(night.clock[-1] + 1 - night.clock[0] - len(night.clock)):
            night.notes.append(f"{missing} epochs lie in gaps, and count as neither sleep nor wake")
        if self.simulated:
            night.notes.append("the model was trained on SIMULATED data, so its stages mean nothing for a real night")
        for note in night.notes:
            say(f"{path.name}: {note}", "yellow")
        return staged

    def write(self, staged: _Staged, name: str, table: str, annotations: bool) -> str:
        """The table, and its picture and annotations beside it. Returns the picture's name."""
        stem = table[: -len(".csv")]
        Location.of(table).write(staged.frame().to_csv(index=False, float_format="%.6f"))
        figure = draw_hypnograms(staged.clock, {f"{name}, by {self.run.title}": staged.stage})
        Location.of(f"{stem}.png").write(to_bytes(figure, "png", self.simulated))
        if annotations:
            start = staged.start and (datetime.datetime.min + datetime.timedelta(seconds=staged.start.time_s)).time()
            Location.of(f"{stem}-predicted.edf").write(as_edf(staged.clock, staged.stage, start))
        return f"{stem}.png"


def _show(statistics: dict[str, dict[str, float]]) -> None:
    header = ["", "recorded", "asleep", "efficiency", "latency", "to REM", "WASO", *STAGES[1:]]
    rows = [
        [
            name,
            *(
                "–" if math.isnan(x) else f"{x:.0f} %" if key.endswith("percent") else f"{x:g} min"
                for key, x in own.items()
            ),
        ]
        for name, own in statistics.items()
    ]
    show_table(header, rows)


def _predict_folder(predictor: _Predictor, folder: Path, out: Place | None, annotations: bool) -> pd.DataFrame:
    """A night that cannot be staged costs no other its result."""
    found, frames, statistics, faults = by_name(folder, list_files(folder), []), {}, {}, {}
    if not found:
        raise StudyError(f"{folder} holds no recordings. It should hold EDF, BDF or WFDB files, at any depth.")
    tables = {one.name: f"{os.fspath(out)}/{one.name}-stages.csv" for one in found} if out else {}
    for table in map(Location.of, tables.values()):
        if table.exists() and PROBABILITIES[-1].encode() not in table.read()[:200]:
            raise StudyError(f"{table} is no earlier prediction, and would be written over. Give another --out.")
    for one in found:
        try:
            staged = predictor.stage(one.path)
        except StudyError as error:
            faults[one.name] = str(error)
            say(f"Skipped {error}", "red")
            continue
        frames[one.name], statistics[one.name] = staged.frame(), sleep_statistics(staged.clock, staged.stage)
        if out:
            predictor.write(staged, one.name, tables[one.name], annotations)
    if not frames:
        raise StudyError(f"none of the {len(found)} recordings in {folder} can be staged; the reasons are above.")
    if out:
        columns = list(next(iter(statistics.values())))
        rows = [
            [
                one.name,
                *(
                    None if math.isnan(x := statistics.get(one.name, {}).get(key, math.nan)) else round(x, 2)
                    for key in columns
                ),
                faults.get(one.name),
            ]
            for one in found
        ]
        (Location.of(out) / STATISTICS).write(to_csv(["recording", *columns, "skipped"], rows))
        _show(statistics)
        say(f"{len(frames)} of {len(found)} nights staged by {predictor.run.name}, seed {predictor.run.seed}: {out}")
    return pd.concat(frames, names=["recording"]).reset_index(level=0).reset_index(drop=True)


def predict_night(
    study: Place,
    recording: Place,
    *,
    out: Place | None = None,
    embeddings: Place | None = None,
    run_id: str | None = None,
    channels: Sequence[str] | str | None = None,
    unit: str | None = None,
    annotations: bool = False,
) -> pd.DataFrame:
    """A row for each whole epoch: `epoch`, `onset_s`, `stage`, and `p_W` to `p_REM`; of a folder, `recording` too.

    The arguments are the flags of `predict`. Raises StudyError for a night that cannot be used.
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
        return _predict_folder(_Predictor(study, run_id, channels, unit), path, out, annotations)
    if out and Path(out).suffix.lower() != ".csv":
        raise StudyError(f"--out {out}: give a name that ends in .csv.")
    if embeddings and Path(embeddings).suffix.lower() != ".npy":
        raise StudyError(f"--embeddings {embeddings}: give a name that ends in .npy.")
    predictor = _Predictor(study, run_id, channels, unit)
    staged, run = predictor.stage(path), predictor.run
    if embeddings:
        np.save(buffer := io.BytesIO(), staged.features)
        Location.of(embeddings).write(buffer.getvalue())
    if out:
        picture = predictor.write(staged, path.name, os.fspath(out), annotations)
        _show({path.name: sleep_statistics(staged.clock, staged.stage)})
        say(f"{len(staged.clock)} epochs staged by {run.name}, seed {run.seed}: {out} and {picture}")
    return staged.frame()
