import shutil
from types import SimpleNamespace

from study.common.locations import Location
from study.engine.metadata import make_metadata
from study.engine.run_queue import Kind, RunQueue
from study.identity import network_cache
from study.identity.code_fingerprint import fingerprint_code
from study.identity.network_cache import network_cache_key
from study.record.folder import StudyFolder
from study.shards.simulated import simulated_cohort
from study.tracking.mirror import MlflowMirror
from study.training.worker_group import Hardware
from tests.support.studies import SMALL, interrupt, job_of, outcome, planned, run_study

ALONE = Hardware("float32", "cpu", 1)


def trial(data, method="contrawr", **options):
    plan = planned(data, method, plan="grid", seeds=1, **options | {"set": SMALL | options.get("set", {})})
    return plan.initial_runs[0], plan.data


def cache_key(data, method="contrawr", hardware=ALONE, **options):
    options.setdefault("split", planned(data).data.splits[0].model_dump())
    run, study_data = trial(data, method, **options)
    return network_cache_key(
        run, study_data, hardware, fingerprint_code(run.network_method, run.params, study_data.signal)
    )


def execute(folder, run, data, pruned=False):
    def report(latest):
        told.append(latest)
        return pruned and latest.at_rung

    told = []
    job_of([run], SimpleNamespace(data=data), StudyFolder(Location.of(folder)), report, True).execute()
    return told[-1]


def test_a_network_is_the_same_only_if_all_that_made_it_is(tiny, tmp_path):
    split, base = planned(tiny).data.splits[0].model_dump(), cache_key(tiny)
    swapped = split | {"pretext": split["pretext"][1:]}
    others = [
        cache_key(tiny, "contrawr-plain"),
        cache_key(tiny, seed=1),
        cache_key(tiny, split=swapped),
        cache_key(simulated_cohort(Location.of(tmp_path / "other"), people=7, epochs=25).folder.uri, split=split),
        *(cache_key(tiny, set=change) for change in ({"steps": 3}, {"sigma": 1}, {"pretext_subjects": 1})),
        *(
            cache_key(tiny, hardware=Hardware(*other))
            for other in (("bfloat16", "cpu", 1), ("float32", "cuda", 1), ("float32", "cpu", 2))
        ),
    ]
    assert len({base, None, *others}) == len(others) + 2
    moved = str(shutil.copytree(tiny, tmp_path / "moved"))
    assert base == cache_key(moved) == cache_key(tiny, set={"probe": "knn", "label_fraction": 0.5})


def test_labels_and_held_out_people_count_where_training_sees_them(tiny):
    split = planned(tiny).data.splits[0].model_dump()
    swapped = split | {"validation": split["test"], "test": split["validation"]}
    assert cache_key(tiny) == cache_key(tiny, split=swapped)
    stops = {"tau_pos": 3, "tau_neg": 8, "patience": 2}
    assert len({cache_key(tiny, "relative-positioning", set=stops, split=one) for one in (split, swapped)}) == 2
    shares = [{"label_unit": "epoch", "label_fraction": share} for share in (0.5, 0.6)]
    assert len({cache_key(tiny, "supervised", set=share) for share in shares}) == 2


def test_a_reused_network_scores_as_a_trained_one_and_outlives_its_study(tiny, tmp_path):
    def study(name, probe, reuse=True):
        folder = run_study(tmp_path / name, tiny, plan="grid", seeds=1, set=SMALL | {"probe": probe}, reuse=reuse)
        return folder.read_runs()[0].reused_from, outcome(folder.root)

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


def test_a_search_reuses_only_a_network_whose_rungs_are_known_and_can_still_prune_it(tiny, tmp_path):
    def searched(name, pruned=False, **settings):
        run, data = trial(tiny, set=settings)
        return execute(tmp_path / name, run.replace(rung_steps=[1]), data, pruned)

    execute(tmp_path / "grid", *trial(tiny))
    first = searched("first")
    assert first.reused_from == "" and first.rung_scores
    again = searched("again")
    assert (again.reused_from, again.rung_scores) == ("first", first.rung_scores)
    strict = searched("strict", pruned=True)
    assert (strict.steps, strict.rung_scores, strict.staging("test")) == (1, first.rung_scores, None)
    assert searched("other-probe", probe="knn").reused_from == ""


def test_a_network_begun_under_other_code_is_not_offered(tiny, tmp_path, monkeypatch):
    run, data = trial(tiny)
    with monkeypatch.context() as earlier:
        earlier.setattr(network_cache, "_training_code_version", lambda: "earlier")
        interrupt(
            job_of([run], SimpleNamespace(data=data), StudyFolder(Location.of(tmp_path / "a")), print), 1, monkeypatch
        )
    assert execute(tmp_path / "a", *trial(tiny)).status == "finished"
    assert execute(tmp_path / "b", *trial(tiny)).reused_from == ""


def test_a_reused_networks_steps_do_not_count_towards_the_pace(tiny, tmp_path):
    work_done = []
    for name in ("first", "second"):
        plan = planned(tiny, plan="grid", seeds=1, set=SMALL)
        study = StudyFolder(Location.of(tmp_path / name))
        metadata = make_metadata(plan, name)
        study.save(plan.config, metadata, plan.data.splits)
        queue = RunQueue(plan, study, MlflowMirror(None, metadata, plan.config), "")
        specs = queue.next_job([Kind.TRAINING])
        job_of(specs, plan, study, queue.record, reuse=True).execute()
        in_flight = queue.progress(1)[0]
        queue.release(specs)
        assert queue.progress(0)[0] == in_flight
        work_done.append(in_flight)
    assert work_done[0] - work_done[1] == SMALL["steps"]
