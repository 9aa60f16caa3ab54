"""The manual's commands, as printed. A sweep is planned but not trained; tests/study trains them."""

import json
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
import torch

import sleepsweep
import study
from docs import make_reference, practice_recordings
from study.__main__ import main
from study.plans.config_loading import recipe_names
from tests.support.files import eeg, staged, write_edf
from tests.support.manual import PAGES, TUTORIAL, commands, shell_lines
from tests.support.studies import ROOT, SMALL, run_study, stored

PAPER = ROOT / "docs/how-to/my-paper.md"
#: test_engine.py trains the tutorial's study, and a test below trains those for a paper.
TESTED_ELSEWHERE = (TUTORIAL, PAPER)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] if page.name == "clusters.md" else [])
        for page in PAGES
        if commands(page) and page not in TESTED_ELSEWHERE
    ],
)
@pytest.mark.long
def test_the_commands_run(page, tmp_path, monkeypatch, request):
    for person in "abcdefghij":
        signals = [(name, eeg(person + name, 300)) for name in ("Fpz-Cz", "Pz-Oz", "EOG horizontal", "EMG submental")]
        write_edf(tmp_path / f"recordings/{person}.edf", signals, annotations=staged(["W", "N2"] * 5))
    (tmp_path / "npz").mkdir()
    np.savez(tmp_path / "npz/SC4001E0.npz", x=eeg(0).reshape(6, -1, 1), y=[0, 1, 2, 3, 4, 2], fs=100)
    shutil.copy(tmp_path / "recordings/a.edf", tmp_path / "night.edf")
    shutil.copytree(ROOT / "tests/formats/v1/study", tmp_path / "runs/NAME")
    shutil.copytree(ROOT / "tests/formats/v2/study", tmp_path / "runs/OTHER")
    (tmp_path / "docs").symlink_to(ROOT / "docs")
    (tmp_path / "sleep-edf").symlink_to("recordings")  # in place of the download
    if page.name == "worked-study.md":
        (tmp_path / "ucddb").symlink_to(request.getfixturevalue("real") / "ucddb")
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("STUDY_WORKSPACE")
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.setattr("builtins.input", lambda prompt: "n")
    monkeypatch.setattr("study.engine.dry_run._print_resources_and_duration", lambda *_: None)  # it times real steps
    if not any(words[0] == "prepare" and "shards" in words for words in commands(page)):
        study.prepare_cohort("recordings", "shards")
    for words in commands(page):
        if words[0] == "embed" or (words[0] == "check" and "--workers" not in words):  # they start Ray
            continue
        assert not any("://" in word for word in words)
        assert main(words + ["--dry-run"] * (words[0] == "sweep")) == 0, words


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("latexmk"), reason="it takes LaTeX")
def test_the_how_to_for_a_paper_ends_in_a_compiled_table(tiny, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("STUDY_WORKSPACE")
    shutil.copytree(tiny, "shards")
    small = ["--trials", "2", "--seeds", "1", "--steps", "2", "--set", "batch_size=4", "--set", "width=0.25"]
    for words in shell_lines(PAPER):
        if words[0] == "latexmk":
            subprocess.run(words, check=True, capture_output=True, timeout=120)
        else:
            flags = ["--in-process", *([] if "--from" in words else small)] if words[1] == "sweep" else []
            assert main(words[1:] + flags) == 0, words
    assert (tmp_path / "runs/folds/paper/main.pdf").stat().st_size > 10_000


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_cell_of_a_table_is_a_paragraph(page):
    cells = [
        cell for line in page.read_text().splitlines() if line.lstrip().startswith("|") for cell in line.split(" | ")
    ]
    assert [cell for cell in cells if len(cell.split()) > 50] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_is_what_the_code_gives():
    stale = [path.name for path, text in make_reference.pages().items() if path.read_text() != text]
    assert stale == [], "run `python -m docs.make_reference`"


def test_results_from_the_practice_recordings_are_marked_as_simulated(tmp_path, monkeypatch):
    monkeypatch.setattr(practice_recordings, "PEOPLE", 1)
    practice_recordings.write_recordings(tmp_path / "raw")
    assert study.prepare_cohort(tmp_path / "raw", tmp_path / "marked").simulated
    (tmp_path / "raw/.simulated").unlink()
    assert not study.prepare_cohort(tmp_path / "raw", tmp_path / "plain").simulated


def test_the_examples_and_recipes_are_those_in_the_manual():
    manual = "".join(page.read_text() for page in PAGES)
    assert [file.name for file in (ROOT / "docs/examples").glob("*.py") if file.read_text() not in manual] == []
    assert [name for name in recipe_names() if not re.search(f"`{name}[` ]", manual)] == []


def python_example(page, containing):
    [code] = [one for one in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL) if containing in one]
    return code


def test_the_example_of_results_gives_each_settings_own_mean(tiny, tmp_path, monkeypatch):
    def small_sweep(methods, steps, **options):
        return run_study(tmp_path, tiny, methods, seeds=2, set=SMALL, **options).root.uri

    monkeypatch.setattr(sleepsweep, "run_sweep", small_sweep)
    *statements, last = python_example(ROOT / "docs/architecture.md", "groupby").splitlines()
    exec("\n".join(statements), names := {})
    trials = [run for run in stored(tmp_path).read_runs() if run.method == "contrawr"]
    expected = {s: np.mean([run.validation_score() for run in trials if run.params["sigma"] == s]) for s in (1, 2)}
    assert eval(last, names).to_dict() == pytest.approx(expected)


def test_the_example_of_an_exported_model_gives_the_encoders_embedding(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    study.export_model(ROOT / "tests/formats/v2/study", "model.pt2")
    exec(python_example(ROOT / "docs/how-to/new-nights.md", "torch.export.load"), names := {"torch": torch})
    epochs = torch.from_numpy(study.load_epochs(ROOT / "tests/formats/v2/shards").signal[:3])
    expected = study.load_encoder(ROOT / "tests/formats/v2/study")(epochs)
    assert (names["model"](epochs) - expected).norm() < 0.02 * expected.norm()
    assert json.loads(names["about"]["sleepsweep.json"])["rate_hz"] == 100


def test_the_example_of_a_reader_gives_the_stages(tmp_path, monkeypatch):
    (tmp_path / "lab.py").write_text(python_example(ROOT / "docs/data.md", "def read"))
    monkeypatch.syspath_prepend(tmp_path)
    write_edf(tmp_path / "raw/night.edf")
    (tmp_path / "raw/night.scores").write_text("W/N1/N2/N3/REM/N2")
    assert (
        study.prepare_cohort(tmp_path / "raw", tmp_path / "out", reader="lab:read").recordings[0].hypnogram == "W123R2"
    )
    del sys.modules["lab"]
