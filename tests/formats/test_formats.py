"""Every released format still opens. The folders beside this file are never rewritten."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
import torch

import study
from study.engine.metadata import make_metadata
from study.engine.resume import merge_stored_config
from study.identity.code_changes import with_code_fingerprints
from tests.formats.make import half_trained, observed
from tests.support.studies import job_of, planned, stored


@pytest.fixture(params=sorted(Path(__file__).parent.glob("v[0-9]*")), ids=lambda folder: folder.name)
def kept(request, tmp_path):
    return Path(shutil.copytree(request.param, tmp_path / "kept"))


def test_shards_results_and_models_read_as_they_did(kept):
    before = pd.read_csv(kept / "study/results.csv")
    assert "ContraWR+ scores" in Path(study.build_report(kept / "study")).read_text()
    # Format 2 gave the control `random-start` the parameters of training, which it does not use.
    unused = ["lr", "weight_decay", "batch_size", "augmentations", "augmentation_strength", "ema", "sigma", "margin"]
    before.loc[before.method == "random-start", [*unused, "temperature"]] = None
    pd.testing.assert_frame_equal(pd.read_csv(kept / "study/results.csv")[before.columns], before)
    assert "ContraWR+" in study.load_findings(kept / "study").about.tolist()
    found = observed(kept)
    for name, expected in json.loads((kept / "expected.json").read_text()).items():
        assert found[name] == pytest.approx(expected, rel=1e-3, abs=1e-4), name


def test_the_study_goes_on_from_its_runs_and_its_checkpoint(kept):
    folder = stored(kept / "study")
    plan = planned(kept / "shards", config=kept / "study/study.yaml", seeds=2)
    merge_stored_config(folder, plan.config, plan.data)
    # See REVISION in source_digest.py if this refuses.
    with_code_fingerprints(plan, folder, make_metadata(plan, "study"))
    # Format 2's hand features were scaled unlike the method, and are replaced.
    still_wanted = {run.key for run in folder.read_runs() if "probe_scaling" not in run.overrides}
    assert still_wanted < {run.key for run in plan.initial_runs}

    run, told = half_trained(plan), []
    half = torch.load(Path(folder.checkpoint_file(run)), weights_only=True)["history"]
    run = run.replace(rung_steps=[half["steps"]])  # a run that started over would be probed there
    job_of([run], plan, folder, told.append).execute()
    assert (told[-1].status, told[-1].steps, told[-1].rung_scores) == ("finished", run.budget, {})
    assert half["loss"].items() < told[-1].loss.items()


def test_a_model_that_mlflow_stored_stages_as_it_did():
    """Its MLmodel file names the module that loads it."""
    import mlflow

    folder = Path(__file__).parent / "v1"
    found = mlflow.pyfunc.load_model(str(folder / "mlflow-model")).predict(
        study.load_epochs(folder / "shards").signal[:8]
    )
    pd.testing.assert_frame_equal(found, pd.read_csv(folder / "mlflow-model.csv"), check_dtype=False, atol=2e-3)


@pytest.mark.parametrize("pattern", ["shards/manifest.json", "study/facts.json", "study/records/*.json", "*/*/*.pt"])
def test_a_newer_format_is_refused(kept, pattern):
    for file in kept.glob(pattern):
        if file.suffix == ".pt":
            torch.save({"format_version": 99}, file)
        else:
            file.write_text(json.dumps({"format_version": 99}))
    with pytest.raises(study.StudyError, match=r"has format 99.*Upgrade"):
        observed(kept)
