"""A stored search in Optuna's hands."""

import optuna
import pytest

import study
from tests.support.studies import SMALL, run_study


def test_a_search_becomes_an_optuna_study(tiny, tmp_path, monkeypatch):
    monkeypatch.setattr("study.plans.search.FIRST_RUNG_STEPS", 1)
    settings = {
        "set": SMALL | {"steps": 2, "lr": 0.1},
        "vary": {"sigma": "3:9:log", "probe": "knn,logistic"},
    }
    folder, storage = run_study(tmp_path / "s", tiny, trials=7, seeds=1, **settings), f"sqlite:///{tmp_path}/o.db"
    for _ in range(2):
        study.load_optuna(folder.root, storage=storage)
    found, table = (
        optuna.load_study(study_name=None, storage=storage),
        study.load_results(folder.root).query("role == 'trial'"),
    )
    assert [trial.state.name for trial in found.trials] == table.status.map(
        {"finished": "COMPLETE", "pruned": "PRUNED"}
    ).tolist()
    assert set(table.status) == {"finished", "pruned"}
    assert [trial.params["sigma"] for trial in found.trials] == table.sigma.tolist()
    assert found.best_value == table[table.status == "finished"].val_macro_f1.max()
    assert optuna.visualization.matplotlib.plot_intermediate_values(found).lines
    with pytest.raises(study.StudyError, match="one of the study's methods"):
        study.load_optuna(folder.root, "moco")
