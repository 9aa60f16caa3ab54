"""Each recipe is its paper's experiment. The figures here are the papers', not read from the recipes."""

import re
import shutil
from pathlib import Path

import pytest

import study
from study.common.locations import Location
from study.engine.metadata import make_metadata
from study.plans.config_loading import make_config, recipe_names
from study.record.folder import StudyFolder
from study.shards.manifest import Cohort
from study.shards.simulated import simulated_cohort
from study.sweep import main
from tests.support.studies import SMALL, planned, run_study

CONTRAWR = {"lr": 2e-4, "weight_decay": 1e-4, "batch_size": 256, "ema": 0.9995, "probe": "logistic-unscaled"}
CONTRAWR |= {"sigma": 2, "margin": 0.2, "temperature": 2, "encoder": "stft", "width": 1}
MULEEG = {"lr": 3e-4, "weight_decay": 3e-5, "batch_size": 256, "temperature": 1, "diverse_temperature": 10}
MULEEG |= {"lambda_contrastive": 1, "lambda_diverse": 1, "encoder": "muleeg-time", "width": 1, "probe": "logistic"}
SLEEPDPC = {"lr": 1e-3, "batch_size": 64, "segment_length": 10, "prediction_steps": 5, "label_unit": "epoch"}
POSITIONING = {"lr": 5e-4, "batch_size": 100, "tau_pos": 10, "tau_neg": 100, "probe": "mlp", "encoder": "stagernet"}
BASELINES = "moco simclr byol simsiam"
VIEWS = "muleeg single-view simple-fusion cmc"
#: Methods; the first one's setting and passes; what varies; of Sleep-EDF's 78 people, those pretrained on and tested.
PAPERS = {
    "contrawr-table3": (f"contrawr contrawr-plain avg-knn {BASELINES} supervised", CONTRAWR, 100, "top_k", 66, 4),
    "contrawr-table4": ("contrawr", CONTRAWR, 100, "augmentations", 66, 4),
    "contrawr-figure3": (f"contrawr {BASELINES}", CONTRAWR, 100, "label_fraction", 62, 4),
    "contrawr-figure5": ("contrawr", CONTRAWR, 100, "batch_size sigma temperature margin", 66, 4),
    "muleeg-table1": (f"{VIEWS} supervised-pretext supervised", MULEEG, 140, "lambda_diverse lambda_fusion", 58, 20),
    "muleeg-table2": (f"{VIEWS} supervised-pretext", MULEEG, 140, "lambda_diverse probe", 50, 20),
    "muleeg-sensitivity": (
        "muleeg",
        MULEEG,
        140,
        "lambda_contrastive lambda_diverse temperature diverse_temperature",
        58,
        5,
    ),
    "sleepdpc-labels": ("sleepdpc", SLEEPDPC, 50, "label_fraction", 62, 78),
    "muleeg-table1-shhs": (f"{VIEWS} supervised-pretext", MULEEG, 140, "lambda_diverse", 63, 15),
    "muleeg-figure2": ("muleeg", MULEEG | {"probe": "finetune", "label_unit": "epoch"}, 140, "label_fraction", 58, 20),
    "muleeg-figure3": ("muleeg", MULEEG, 140, "", 58, 10),
    "muleeg-figure4": ("muleeg", MULEEG, 140, "lambda_contrastive lambda_diverse diverse_temperature", 58, 5),
    "sleepdpc-figure2": ("sleepdpc autoencoder pca", SLEEPDPC | {"probe": "rectified"}, 50, "label_fraction", 62, 78),
    "sleepdpc-table3": ("sleepdpc hand-features deepsleepnet", SLEEPDPC | {"label_fraction": 0.1}, 50, "", 62, 78),
    "rp-figure7": ("relative-positioning psd band-power", POSITIONING | {"probe": "knn"}, 40, "label_fraction", 62, 8),
    "rp-figure8": ("relative-positioning", POSITIONING, 40, "label_fraction", 62, 8),
    "rp-embeddings": ("relative-positioning psd", POSITIONING, 40, "", 62, 8),
    "rp-scale": ("relative-positioning", POSITIONING, 40, "pretext_subjects", 62, 8),
}
DRAWS = {
    "muleeg-figure2": "figures/labels.svg",
    "muleeg-figure3": "figures/stage-map.svg figures/augmentations.svg",
    "muleeg-table2": "tables/recipe.csv",
    "sleepdpc-figure2": "figures/labels-methods.svg",
    "rp-figure7": "figures/labels-methods.svg",
    "rp-embeddings": "figures/embeddings.svg figures/spread-1.svg figures/forming-1.svg figures/person-shortcut.svg",
    "rp-scale": "figures/age.svg figures/identity.svg",
}
QUICK = ("contrawr-table3", "muleeg-figure3", "rp-embeddings", "rp-figure7", "rp-scale")
RP_SCALE = {"set": {"probe": "mlp", "tau_pos": 2, "tau_neg": 4}, "groups": {"validation": 0.1, "test": 0.1}}


@pytest.fixture(scope="module")
def sleep_edf_sized(tmp_path_factory):
    """A manifest of 78 people, not marked as simulated, so that no short preset applies. Plans open no shard."""
    cohort = simulated_cohort(Location.of(tmp_path_factory.mktemp("78")), people=1, epochs=200)
    night = cohort.manifest.recordings[0]
    cohort.manifest.recordings = [night.model_copy(update={"name": f"p{n}", "subject": f"p{n}"}) for n in range(78)]
    cohort.manifest.simulated = False
    cohort.manifest.save(cohort.folder)
    return cohort.folder.uri


@pytest.mark.parametrize("recipe", recipe_names())
def test_every_recipe_is_its_papers(recipe, sleep_edf_sized):
    methods, setting, passes, varied, pretext, tested = PAPERS[recipe]
    plan = planned(sleep_edf_sized, None, recipe, seeds=1)
    assert plan.config.methods == methods.split()
    assert {name for axes in plan.axes.values() for name in axes} == set(varied.split())
    assert setting.items() <= plan.spaces[0].base.items()
    assert len(plan.data.splits[0].pretext) == pretext
    assert len({person for split in plan.data.splits for person in split.test}) == tested
    metrics = {"contrawr": "accuracy", "muleeg": "macro_f1", "sleepdpc": "accuracy", "rp": "balanced_accuracy"}
    assert plan.config.metric == metrics[recipe.split("-")[0]]
    first = plan.initial_runs[0]
    examples = pretext * 200 / setting.get("segment_length", 1)
    assert first.budget * first.params["batch_size"] / examples == pytest.approx(passes, abs=0.1)
    prepared = plan.config.prepare.get("sleep-edf")
    assert (prepared and prepared.trim_wake) == (float("inf") if "contrawr" in recipe else None)
    assert (prepared and prepared.channels) == (["Fpz-Cz"] if "muleeg" in recipe and "shhs" not in recipe else None)


@pytest.mark.parametrize("recipe", recipe_names())
def test_every_recipe_passes_a_dry_run(recipe, capsys, monkeypatch):
    if recipe not in QUICK:  # timing the papers' networks takes long
        monkeypatch.setattr("study.engine.dry_run.measure_here", lambda settings, *_: ["not timed"] * len(settings))
    assert main(["--config", recipe, "--dry-run"]) == 0
    assert "steps each" in capsys.readouterr().out


@pytest.mark.parametrize(
    "recipe", [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in recipe_names()]
)
@pytest.mark.long
def test_every_recipe_runs_at_a_tiny_budget(recipe, tmp_path_factory, tmp_path):
    data = simulated_cohort(Location.of(tmp_path_factory.getbasetemp() / "twenty"), people=20, epochs=10).folder.uri
    small = (
        SMALL | {"steps": 1, "probe_steps": 1, "width": 0.1} | ({"tau_pos": 2, "tau_neg": 4} if "rp" in recipe else {})
    )
    options = {"folds": 2} if make_config(recipe, {}).folds else {}
    small |= {"steps": 2} if recipe == "rp-embeddings" else {}
    runs = run_study(tmp_path, data, None, recipe, seeds=1, set=small, **options).read_runs()
    assert {run.status for run in runs} == {"finished"}
    if recipe in DRAWS:
        page = Path(study.build_report(tmp_path)).read_text()
        assert [name for name in DRAWS[recipe].split() if not (tmp_path / name).exists()] == []
        assert not re.search(r"Unlike the paper[^<]*(probe|label_unit)=", page)


def test_a_study_begun_on_a_recipes_first_form_goes_on_with_it(tiny, tmp_path):
    first = planned(tiny, "relative-positioning", plan="scale", metric="balanced_accuracy", **RP_SCALE)
    folder = StudyFolder(Location.of(tmp_path / "begun"))
    folder.save(first.config, make_metadata(first, "begun"), first.data.splits)
    options = {"data": tiny, "workspace": tmp_path, "name": "begun", "set": {"tau_pos": 2, "tau_neg": 4}}
    assert study.run_sweep(config="rp-scale", dry_run=True, **options) == folder.root.uri


def test_supervised_pretraining_alone_reads_the_pretext_groups_labels(tiny, tmp_path):
    relabelled = Cohort.open(Location.of(shutil.copytree(tiny, tmp_path / "other")))
    for entry in relabelled.manifest.recordings[:4]:
        entry.hypnogram = entry.hypnogram[::-1]
    relabelled.manifest.save(relabelled.folder)
    split = {"pretext": ["sim01", "sim02"], "train": ["sim03"], "test": ["sim04"]}
    options = {"plan": "grid", "seeds": 1, "set": SMALL | {"encoder": "stagernet-banville"}, "split": split}
    losses = [
        [
            run.loss
            for run in run_study(tmp_path / name, data, "single-view supervised-pretext", **options).read_runs()[:2]
        ]
        for name, data in (("a", tiny), ("b", relabelled.folder.uri))
    ]
    assert [first == second for first, second in zip(*losses, strict=True)] == [True, False]
