"""The process that users start: it holds the study, starts Ray, and sees every run to its end."""

import uuid
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from dataclasses import replace

import torch

from reports.runs import Code, Facts
from reports.statistics.evidence import Evidence
from reports.statistics.sequel import open_settings
from study.cluster.machine import cluster_address
from study.cluster.resources import Request, Resources, allot, cluster_nodes, local_nodes
from study.cluster.session import chatter_to, ray_is_running, ray_session
from study.cluster.waiting import await_room
from study.common.errors import StudyError
from study.common.locations import Location
from study.common.terminal import progress_bar, say
from study.engine.display import print_outcome, print_runs
from study.engine.ledger import Ledger, needs_team, stored_runs
from study.engine.preflight import Expected, check_nodes, versions
from study.plans.plan import Plan
from study.record.folder import StudyFolder, in_order
from study.record.lock import exclusive
from study.record.publish import build_report
from study.record.reuse import Shelf, networks_folder
from study.record.source import code_version, own_modules
from study.scoring.code import describe_code
from study.scoring.signal_samples import stage_spectra, store_views
from study.tracking.mirror import Mirror
from study.tracking.server import Tracking
from study.training.reader import open_reader
from study.training.team import Team


def _request(plan: Plan) -> tuple[Request, int]:
    """What the user asked for, and how many networks there are to train."""
    config, networks = plan.config, len({run.training for run in plan.initial if run.budget}) + len(plan.unnamed())
    return Request(config.workers, config.gpus_per_worker, config.parallel, config.ray_train), networks


def _allot(plan: Plan) -> Resources:
    asked, networks = _request(plan)
    return allot(asked, cluster_nodes() if ray_is_running() else local_nodes(), networks)


def _reusable(plan: Plan, study: StudyFolder, resources: Resources) -> dict[str, str]:
    """By network, a study that holds it. What `auto` comes to on a cluster is known only there, so any will do."""
    config, device = plan.config, "cuda" if resources.gpus else "cpu"
    found: dict[str, str] = {}
    codes: dict[str, Code] = {}
    if not networks_folder(study).children():
        return found
    precisions: Sequence[str] = [config.precision]
    if config.precision == "auto":
        here = not (resources.gpus or cluster_address())
        own = Team(torch.device("cpu"), precision="auto").arithmetic[:1]
        precisions = own if here else ["bfloat16", "float16", "float32"]
    for run in {run.training: run for run in plan.wanted({}) if run.budget and config.reuse}.values():
        if run.arm not in codes:
            codes[run.arm] = describe_code(run.network, run.params, plan.data.signal)
        for precision in precisions:
            arithmetic = precision, device, config.workers if needs_team([run]) else 1
            offer = next(Shelf.of(study, run, plan.data, arithmetic, codes[run.arm]).offers(), None)
            if offer:
                found[run.training] = offer[0]
    return found


def rehearse(plan: Plan, study: StudyFolder) -> None:
    """A dry run."""
    with ray_session() if cluster_address() else nullcontext():
        resources = _allot(plan)
    print_runs(plan.wanted({}), _reusable(plan, study, resources))
    say(str(resources))


def _expected(plan: Plan, study: StudyFolder) -> Expected:
    modules = [module.partition(".")[0] for module in own_modules(plan.networks)]
    shards = [cohort.shard(cohort.manifest.recordings[0]) for cohort in (plan.data.cohort, plan.data.pretext_cohort)]
    return Expected(versions(), modules, list(dict.fromkeys(shards)), study.config_file)


def _train(plan: Plan, facts: Facts, study: StudyFolder, mirror: Mirror) -> Ledger:
    config, (asked, networks) = plan.config, _request(plan)
    from study.engine.dispatch import Dispatcher
    from study.engine.tuner import run_jobs
    from study.engine.worker import Shared

    resources = await_room(asked, networks, config.wait)
    say(str(resources))
    expected = _expected(plan, study)
    check_nodes(expected)
    shared = Shared(plan.data, study, open_reader(plan.data), expected, config.precision, config.reuse, facts.code)
    ledger = Ledger(plan, study, mirror, code_version())

    def resize(avoided: tuple[str, ...]) -> Resources:
        # Nodes that have no usable GPU left must not turn the study into one on CPUs.
        request = replace(asked, gpus_per_worker=dispatcher.resources.gpus) if avoided else asked
        return replace(allot(request, cluster_nodes(avoided), networks), avoided_nodes=avoided)

    dispatcher = Dispatcher(ledger, resources, resize)
    with progress_bar("Running", 1) as show:
        try:
            run_jobs(dispatcher, shared, show)
        finally:
            with suppress(OSError):
                ledger.publish()
    return ledger


def _has_work(plan: Plan, facts: Facts, study: StudyFolder) -> bool:
    """Returns whether any run is left to make. If so, the study's record says that it is incomplete from here on."""
    stored = stored_runs(study)
    wanted = {run.key for run in plan.wanted(stored)}
    ended = {key for key, run in stored.items() if run.ended}
    if wanted <= ended and not plan.unnamed():
        return False
    facts.expected_runs = len(wanted | ended) + len(plan.unnamed())
    facts.in_progress = True
    study.save(plan.config, facts, plan.data.splits)
    return True


def _run_all(plan: Plan, facts: Facts, study: StudyFolder, mirror: Mirror) -> Ledger:
    """Under `--until-decided`, each look sees only the runs named before it, so a resumed study decides as it did."""
    config = plan.config
    with ExitStack() as stack:

        def run() -> Ledger:
            if _has_work(plan, facts, study):
                stack.enter_context(ray_session())
                return _train(plan, facts, study, mirror)
            return Ledger(plan, study, mirror, code_version())

        ledger = run()
        for seeds in (count for count in config.looks_at if count > config.seeds):
            named = in_order([ledger.runs[key] for key in ledger.wanted])
            so_far = facts.model_copy(update={"expected_runs": len(named), "in_progress": False})
            arms = open_settings(Evidence(so_far, named), max(config.looks_at))
            if not arms:
                break
            plan.add_seeds(ledger.runs, arms, seeds)
            say(f"Questions are open that seeds may settle, so their settings go on to {seeds} seeds.")
            ledger = run()
    return ledger


@contextmanager
def _mirrored(study: StudyFolder, mirror: Mirror) -> Iterator[Mirror]:
    study.driven.write("")
    try:
        with mirror:
            yield mirror
    finally:
        if mirror.closed_in_order:
            with suppress(OSError):
                study.driven.delete()


def drive(plan: Plan, facts: Facts, study: StudyFolder, workspace: Location) -> None:
    if not cluster_address():
        _allot(plan)  # refuses what this machine can never place, before anything is stored
    tracking = Tracking.of(workspace)
    if not tracking.database:
        tracking.check(facts.name)
    with exclusive(study.root), chatter_to(study.log):
        facts.token = study.facts().token if study.exists() else uuid.uuid4().hex
        facts.in_progress = study.exists() and study.facts().in_progress
        facts.spectra = stage_spectra(plan.data)
        store_views(plan, study)
        study.save(plan.config, facts, plan.data.splits)
        with _mirrored(study, Mirror(tracking, facts, plan.config)) as mirror:
            ledger = _run_all(plan, facts, study, mirror)
            ledger.forget_unwanted()
            plan.store_trials()
            facts.expected_runs = len(ledger.runs)
            facts.in_progress = False
            study.save(plan.config, facts, plan.data.splits)
            mirror.wait()
            ledger.publish()
            runs = in_order(list(ledger.runs.values()))
            evidence = Evidence(facts, runs)
            report = build_report(study.root)
            mirror.finish(study, evidence)
    print_outcome(evidence, study.root.uri, report)
    if not any(run.status == "finished" for run in runs if run.role != "control"):
        raise StudyError(f"no run finished; the reasons are in the report, and tracebacks in {study.log}.")
