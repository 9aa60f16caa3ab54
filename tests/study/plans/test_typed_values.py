"""What users type: values in a config or a card, codes in a table of people, and paths."""

import os
import re
import tempfile
from pathlib import Path

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

import study
from study.common.errors import StudyError
from study.common.locations import Location
from study.common.text import parse_document
from study.ingest.cohorts.card import load_card
from study.ingest.cohorts.people_table import Row
from study.ingest.cohorts.target_values import read_covariate, read_values, suspect_codes_warning
from study.plans.config_loading import make_config
from study.tracking.server import TrackingStore
from tests.support.files import staged, write_edf
from tests.support.studies import SMALL, call, planned

ODD = "nuit d'été #2 [a]?b=%20c"


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        ("vary: {sigma: 2:30}", {"vary": {"sigma": "2:30"}}),
        ("vary:\n  margin: 0:0.5", {"vary": {"margin": "0:0.5"}}),
        ("seed: 010", {"seed": 10}),
        ("seeds: 1e1", {"seeds": 10}),
        ("set: {batch_size: 016, steps: 2.5e1, lr: 0.0010}", {"set": {"batch_size": 16, "steps": 25, "lr": 0.001}}),
        ("name: 2.50", {"name": "2.50"}),
        ('{"name": 2.50}', {"name": "2.50"}),
        ("name: 2027-01-31", {"name": "2027-01-31"}),
        ("name: no", {"name": "no"}),
        ("name: 0x1F", {"name": "0x1F"}),
        ("name: 1_000", {"name": "1_000"}),
        ("about: 12:30", {"about": "12:30"}),
        ("reuse: no", {"reuse": False}),
        ("reuse: False", {"reuse": False}),
    ],
)
def test_a_value_in_a_config_means_what_it_does_as_a_flag(tiny, tmp_path, text, flags):
    (tmp_path / "c.yaml").write_text(text)
    from_file, from_flags = planned(tiny, config=tmp_path / "c.yaml", plan="grid"), planned(tiny, plan="grid", **flags)
    assert [run.key for run in from_file.initial_runs] == [run.key for run in from_flags.initial_runs]
    for name in ("name", "about", "reuse"):
        assert getattr(from_file.config, name) == getattr(from_flags.config, name)


def test_a_card_keeps_names_that_look_like_numbers(tmp_path):
    lines = ["extends: sleep-edf", "title: 1.10", "channels: [01, 02, NO]", "trim_wake_minutes: 030", "rate_hz: 100.00"]
    (tmp_path / "card.yaml").write_text("\n".join(lines))
    card = load_card(str(tmp_path / "card.yaml"))
    assert (card.title, list(card.channels), card.trim_wake_minutes, card.rate_hz) == (
        "1.10",
        ["01", "02", "NO"],
        30,
        100,
    )


SCALARS = st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text("0123456789:.e-+_xnoy ")


@settings(max_examples=200, derandomize=True, deadline=None)
@given(st.dictionaries(st.text("ab1", min_size=1), SCALARS | st.lists(SCALARS, max_size=3), min_size=1, max_size=4))
def test_what_a_study_stores_keeps_its_meaning(content):
    stored = yaml.safe_dump(content, sort_keys=False, default_flow_style=None)
    assert repr(parse_document(stored.encode(), "study.yaml")) == repr(content)


def test_a_number_that_is_no_whole_one_is_still_refused():
    with pytest.raises(StudyError, match="seeds"):
        make_config(None, {"methods": "contrawr", "seeds": "1.25e1"})


def rows_of(column, cells):
    return {f"p{line}": [Row(f"line {line}", {column: str(cell)})] for line, cell in enumerate(cells)}


AGES = [31, 44, 52, 58, 63, 67, 70, 25, 39, 48]
BMIS = [21.5, 24, 26.2, 27, 29.9, 31, 33.4, 38, 22, 25]
SCORES = [0, 3, 5, 8, 10, 12, 14, 17, 6, 9]


@pytest.mark.parametrize(
    ("column", "usual", "code"),
    [("age", AGES, code) for code in (777, 997, 888, 200, -7, -3, -88, 999.9)]
    + [("bmi", BMIS, code) for code in (998, -1, -77)]
    + [("ess", SCORES, code) for code in (-9, 9998)],
)
def test_a_code_for_not_known_is_refused_as_a_target(column, usual, code):
    with pytest.raises(StudyError, match=re.escape(f"line 10: {column} is {code}, which looks like a code")):
        read_values(rows_of(column, [*usual, code]), column)


@pytest.mark.parametrize(
    ("column", "values"),
    [
        ("age", [*AGES, 88, 99, 104]),
        ("age", [age * 12 for age in AGES]),
        ("ahi", [0, 1, 2, 4, 7, 11, 18, 26, 35, 44, 62, 99]),
        ("change", [-7, -3, -2, -1, 0, 1, 2, 4, 6]),
        ("change", [-2, 0, 1, 2, 3, 4, 6]),
        ("sleep_min", [410, 380, 455, 290, 555, 333, 402]),
    ],
)
def test_true_values_that_look_like_codes_are_kept(column, values):
    read = read_values(rows_of(column, values), column)
    assert (list(read.values()), suspect_codes_warning(read, column)) == (values, [])


@pytest.mark.parametrize(
    ("usual", "code"),
    [(BMIS, 99), (BMIS, 99.9), (BMIS, -2), (SCORES, 88), (SCORES, -7), ([360, 410, 455, 380, 425, 505], 888)],
)
def test_a_number_that_may_be_a_code_or_true_is_kept_with_a_warning(usual, code):
    [warning] = suspect_codes_warning(read_values(rows_of("score", [code, *usual]), "score"), "score")
    assert warning.startswith(f"score is {code} for p0")


def test_the_control_of_age_reads_the_oldest_and_does_without_codes():
    ages, unread = read_covariate(
        rows_of("age", [*AGES, "89+", ">89", "≥ 90", "90 or older", 998, "old", ""]), "age", "number"
    )
    assert (list(ages.values()), unread) == ([*AGES, 89, 89, 90, 90], ["line 14", "line 15"])


def test_mlflow_stays_in_a_workspace_of_any_name(tmp_path):
    store = TrackingStore.of(Location.of(tmp_path / ODD))
    client = store.client()
    run = client.create_run(store.experiment_id(client, "one"))
    client.log_text(run.info.run_id, "kept", "note.txt")
    assert [path.name for path in tmp_path.iterdir()] == [ODD]
    assert store.database == tmp_path / ODD / "mlflow.db"
    assert store.database.stat().st_size
    assert [path.read_text() for path in (tmp_path / ODD).rglob("note.txt")] == ["kept"]


@pytest.mark.slow
def test_every_command_takes_odd_paths_and_a_long_temporary_folder(tiny, tmp_path):
    root = tmp_path / ODD
    scratch = Path(tempfile.mkdtemp(prefix=f"slurm job {'1234567890' * 6}", dir=tmp_path))
    for person in range(1, 6):
        signal = study.load_epochs(tiny, subjects=[f"sim0{person}"])
        words = [("W", "1", "2", "3", "R")[stage] for stage in signal.stage]
        write_edf(
            root / f"raw {ODD}/p{person}.edf", [("C3-A2", signal.signal[:, 0].ravel())], annotations=staged(words)
        )
    (root / f"{ODD}.yaml").write_text(
        yaml.safe_dump({"methods": ["contrawr"], "plan": "grid", "seeds": 1, "set": SMALL})
    )
    shards, runs = root / f"shards {ODD}", root / f"runs {ODD}"
    for words in (
        ("prepare", root / f"raw {ODD}", "--out", shards),
        (
            "sweep",
            "--config",
            root / f"{ODD}.yaml",
            "--data",
            shards,
            "--workspace",
            runs,
            "--name",
            "s",
            "--ray-train",
        ),
        ("predict", runs / "s", root / f"raw {ODD}", "--out", root / f"stages {ODD}"),
        ("embed", runs / "s", shards, "--out", root / f"embedded {ODD}"),
        ("export", runs / "s", "--out", root / f"{ODD}.pt2"),
        ("report", runs / "s"),
        ("status", runs / "s"),
    ):
        done = call(*words, env=os.environ | {"TMPDIR": str(scratch), "RAY_TMPDIR": "", "RAY_ADDRESS": ""})
        assert done.returncode == 0, done.stdout + done.stderr
    assert sorted(path.name for path in tmp_path.iterdir()) == [ODD, scratch.name]
    assert len(list(root.iterdir())) == 7
    assert list((runs / "_artifacts").rglob("report.html"))
    assert list(scratch.glob("ray/session_*"))
