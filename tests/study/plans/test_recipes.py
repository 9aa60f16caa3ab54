"""Each recipe is its paper's experiment. The figures here are the papers', not read from the recipes."""

import pytest

from study.common.locations import Location
from study.plans.config import recipe_names
from study.shards.simulated import simulated_cohort
from study.sweep import main
from tests.support.studies import SMALL, planned, run_here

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
    "muleeg-table1": (f"{VIEWS} supervised", MULEEG, 140, "lambda_diverse lambda_fusion", 58, 20),
    "muleeg-table2": (VIEWS, MULEEG, 140, "lambda_diverse probe", 50, 20),
    "muleeg-sensitivity": (
        "muleeg",
        MULEEG,
        140,
        "lambda_contrastive lambda_diverse temperature diverse_temperature",
        58,
        5,
    ),
    "sleepdpc-labels": ("sleepdpc", SLEEPDPC, 50, "label_fraction", 62, 78),
    "rp-scale": ("relative-positioning", POSITIONING, 40, "pretext_subjects", 62, 8),
}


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
    first = plan.initial[0]
    examples = pretext * 200 / setting.get("segment_length", 1)
    assert first.budget * first.params["batch_size"] / examples == pytest.approx(passes, abs=0.1)
    prepared = plan.config.prepare.get("sleep-edf")
    assert (prepared and prepared.trim_wake) == (float("inf") if "contrawr" in recipe else None)
    assert (prepared and prepared.channels) == (["Fpz-Cz"] if "muleeg" in recipe else None)


@pytest.mark.parametrize("recipe", recipe_names())
def test_every_recipe_passes_a_dry_run(recipe, capsys):
    assert main(["--config", recipe, "--dry-run"]) == 0
    assert "steps each" in capsys.readouterr().out


@pytest.mark.parametrize("recipe", recipe_names())
def test_every_recipe_runs_at_a_tiny_budget(recipe, tmp_path_factory, tmp_path):
    data = simulated_cohort(Location.of(tmp_path_factory.getbasetemp() / "twenty"), people=20, epochs=10).folder.uri
    small = (
        SMALL | {"steps": 1, "probe_steps": 1, "width": 0.1} | ({"tau_pos": 2, "tau_neg": 4} if "rp" in recipe else {})
    )
    options = {"folds": 2} if "sleepdpc" in recipe else {}
    runs = run_here(tmp_path, data, None, recipe, seeds=1, set=small, **options).runs()
    assert {run.status for run in runs} == {"finished"}
