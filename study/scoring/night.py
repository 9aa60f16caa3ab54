"""`predict`: a new night, prepared as the training data was, through a stored model."""

import io
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from reports.metrics import STAGES
from reports.page.figures.nights import draw_hypnograms
from reports.page.figures.style import to_bytes
from study.common.errors import StudyError
from study.common.locations import Location
from study.common.stages import EPOCH_S
from study.common.terminal import say
from study.ingest.epochs import cut_night
from study.ingest.recordings.channels import check_unit
from study.ingest.recordings.formats import open_recording
from study.record.folder import StudyFolder
from study.scoring.model import pick_run, restore, whole_model
from study.scoring.probes import NIGHT_EPOCHS, scales_by_night


def predict_night(
    study: str | os.PathLike[str],
    recording: str | os.PathLike[str],
    *,
    out: str | os.PathLike[str] | None = None,
    embeddings: str | os.PathLike[str] | None = None,
    run_id: str | None = None,
    channels: Sequence[str] | str | None = None,
    unit: str | None = None,
) -> pd.DataFrame:
    """A row for each whole epoch: `epoch`, `onset_s`, `stage`, and `p_W` to `p_REM`.

    The arguments are the flags of `predict`. Raises StudyError for a night that cannot be used.
    """
    check_unit(unit)
    if out and Path(out).suffix.lower() != ".csv":
        raise StudyError(f"--out {out}: give a name that ends in .csv.")
    if embeddings and Path(embeddings).suffix.lower() != ".npy":
        raise StudyError(f"--embeddings {embeddings}: give a name that ends in .npy.")
    folder, path = StudyFolder.open(Location.of(study)), Path(recording)
    run = pick_run(folder, run_id)
    content = whole_model(folder, run)
    stager, montage = restore(content)
    names = [
        name.strip() for name in (channels.split(",") if isinstance(channels, str) else channels or montage.channels)
    ]
    if len(names) != len(montage.channels):
        raise StudyError(f"--channels: the model reads {', '.join(montage.channels)}; give a name for each.")
    try:
        night = cut_night(open_recording(path), replace(montage, channels=names, unit=unit or montage.unit))
    except StudyError as error:
        raise StudyError(f"{path}: {error}") from error
    probabilities, features = stager.stage(night.signal_uv, night.clock)
    stage = probabilities.argmax(1)
    frame = pd.DataFrame({"epoch": night.clock, "onset_s": night.clock * EPOCH_S, "stage": np.array(STAGES)[stage]})
    frame[[f"p_{name}" for name in STAGES]] = probabilities

    if flat := int((np.ptp(night.signal_uv, axis=-1) == 0).any(1).sum()):
        night.notes.append(f"{flat} epochs have a flat channel, so their stages mean little")
    if never := [name for name, top in zip(STAGES, probabilities.max(0), strict=True) if top == 0]:
        night.notes.append(f"the model gives {', '.join(never)} no chance in any epoch; its labels may have had none")
    if scales_by_night(stager.params) and len(frame) < NIGHT_EPOCHS:
        night.notes.append(
            "the model scales within a whole night, so on a nap or a fragment like this its stages are biased"
        )
    if content["simulated"]:
        night.notes.append("the model was trained on SIMULATED data, so its stages mean nothing for a real night")
    for note in night.notes:
        say(f"{path.name}: {note}", "yellow")
    if embeddings:
        buffer = io.BytesIO()
        np.save(buffer, features)
        Location.of(embeddings).write(buffer.getvalue())
    if out:
        picture = os.fspath(out)[: -len(".csv")] + ".png"
        Location.of(out).write(frame.to_csv(index=False, float_format="%.6f"))
        figure = draw_hypnograms(night.clock, {f"{path.name}, by {run.title}": stage})
        Location.of(picture).write(to_bytes(figure, "png", content["simulated"]))
        say(f"{len(frame)} epochs staged by {run.label}, seed {run.seed}: {out} and {picture}")
    return frame
