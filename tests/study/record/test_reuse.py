import os
import shutil
import time

import pytest

from study.common.locations import Location
from study.engine.job import Job
from study.record import source
from study.record.folder import StudyFolder
from study.record.reuse import network_identity
from study.shards.simulated import simulated_cohort
from study.training.reader import Reader
from tests.support.studies import CPU, SMALL, outcome, planned, run_here

ALONE = ("float32", "cpu", 1)


def trial(data, method="contrawr", **options):
    plan = planned(data, method, plan="grid", seeds=1, **options | {"set": SMALL | options.get("set", {})})
    return plan.initial[0], plan.data


def identity(data, method="contrawr", arithmetic=ALONE, **options):
    options.setdefault("split", planned(data).data.splits[0].model_dump())
    return network_identity(*trial(data, method, **options), arithmetic)


def execute(folder, run, data, post=lambda run: None):
    told = []
    Job(
        [run], data, StudyFolder(Location.of(folder)), Reader(), CPU, lambda r: told.append(r) or post(r), True
    ).execute()
    return told[-1]


def test_a_network_is_the_same_only_if_all_that_made_it_is(tiny, tmp_path):
    split, base = planned(tiny).data.splits[0].model_dump(), identity(tiny)
    swapped = split | {"pretext": split["pretext"][1:]}
    others = [
        identity(tiny, "contrawr-plain"),
        identity(tiny, seed=1),
        identity(tiny, split=swapped),
        identity(simulated_cohort(Location.of(tmp_path / "other"), people=7, epochs=25).folder.uri, split=split),
        *(identity(tiny, set=change) for change in ({"steps": 3}, {"sigma": 1}, {"pretext_subjects": 1})),
        *(
            identity(tiny, arithmetic=a)
            for a in (("bfloat16", "cpu", 1), ("float32", "cuda", 1), ("float32", "cpu", 2))
        ),
    ]
    assert len({base, None, *others}) == len(others) + 2
    moved = str(shutil.copytree(tiny, tmp_path / "moved"))
    assert base == identity(moved) == identity(tiny, set={"probe": "knn", "label_fraction": 0.5})


def test_labels_and_held_out_people_count_where_training_sees_them(tiny):
    split = planned(tiny).data.splits[0].model_dump()
    swapped = split | {"validation": split["test"], "test": split["validation"]}
    assert identity(tiny) == identity(tiny, split=swapped)
    stops = {"tau_pos": 3, "tau_neg": 8, "patience": 2}
    assert len({identity(tiny, "relative-positioning", set=stops, split=one) for one in (split, swapped)}) == 2
    shares = [{"label_unit": "epoch", "label_fraction": share} for share in (0.5, 0.6)]
    assert len({identity(tiny, "supervised", set=share) for share in shares}) == 2


def test_a_reused_network_scores_as_a_trained_one_and_outlives_its_study(tiny, tmp_path):
    def study(name, probe, reuse=True):
        folder = run_here(tmp_path / name, tiny, plan="grid", seeds=1, set=SMALL | {"probe": probe}, reuse=reuse)
        return folder.runs()[0].reused_from, outcome(folder.root)

    assert study("a", "logistic")[0] == ""
    holder, reused = study("b", "knn")
    shutil.rmtree(tmp_path / "a")
    assert holder == "a"
    assert study("c", "knn") == ("a", reused)
    assert study("d", "knn", reuse=False) == ("", reused)


def test_a_damaged_or_replaced_checkpoint_is_not_taken(tiny, tmp_path):
    execute(tmp_path / "a", *trial(tiny))
    execute(tmp_path / "other", *trial(tiny, set={"sigma": 1}))
    [file], [other] = (list(tmp_path.glob(f"{name}/checkpoints/network-*")) for name in ("a", "other"))
    for name, content in (("b", other.read_bytes()), ("c", file.read_bytes()[:999])):
        file.write_bytes(content)
        assert execute(tmp_path / name, *trial(tiny)).reused_from == ""
        shutil.rmtree(tmp_path / name)


def test_a_search_reuses_only_what_it_knows_would_not_have_been_pruned(tiny, tmp_path):
    def searched(name, least, **settings):
        run, data = trial(tiny, set=settings)
        return execute(tmp_path / name, run.model_copy(update={"prune_below": {1: least}}), data)

    execute(tmp_path / "grid", *trial(tiny))
    first = searched("first", 0)
    assert first.reused_from == "" and first.rungs
    again = searched("again", 0)
    assert (again.reused_from, again.rungs) == ("first", first.rungs)
    assert searched("strict", 1.1).status == "pruned"
    assert searched("other-probe", 0, probe="knn").reused_from == ""


def test_a_network_begun_under_other_code_is_not_offered(tiny, tmp_path, monkeypatch):
    def interrupt(run):
        if run.steps:
            raise KeyboardInterrupt

    monkeypatch.setenv("STUDY_CHECKPOINT_SECONDS", "0")
    monkeypatch.setattr("study.engine.job.POST_INTERVAL_S", 0)
    with monkeypatch.context() as earlier, pytest.raises(KeyboardInterrupt):
        earlier.setattr(source, "source_hash", lambda: "earlier")
        execute(tmp_path / "a", *trial(tiny), interrupt)
    assert execute(tmp_path / "a", *trial(tiny)).status == "finished"
    assert execute(tmp_path / "b", *trial(tiny)).reused_from == ""


@pytest.fixture
def code(tmp_path, monkeypatch):
    """Writes a user's files as of yesterday, and names them."""
    monkeypatch.syspath_prepend(tmp_path)

    def name(files, age_s=86400):
        for path, text in files.items():
            (tmp_path / path).parent.mkdir(exist_ok=True)
            (tmp_path / path).write_text(text)
            os.utime(tmp_path / path, (time.time() - age_s,) * 2)
        source._follow.cache_clear()
        return source.training_code(("lab.net",))

    yield name
    source._follow.cache_clear()


def test_a_users_code_counts_with_all_that_it_imports(code):
    files = {
        "lab/__init__.py": "",
        "lab/net.py": "import torch\nfrom . import parts\ndef build():\n    from lab_constants import WIDTH",
        "lab/parts.py": "",
        "lab_constants.py": "WIDTH = 1",
    }
    names = [code(files)]
    assert code({"lab/unused.py": "x = 1"}) == names[0]
    names += [code({path: f"{text}\nx = 2"}) for path, text in files.items()]
    assert len({None, *names}) == 6
    assert code(files, age_s=-5) is None


@pytest.mark.parametrize(
    "line",
    ["torch.load('w.pt')", "from os import environ", "open('f')", "importlib.import_module(x)", "pd.read_csv(f)"],
)
def test_code_that_depends_on_more_than_its_source_is_in_doubt(code, line):
    assert code({"lab/net.py": "import lab.parts", "lab/parts.py": "net.eval()"})
    assert code({"lab/parts.py": line}) is None
