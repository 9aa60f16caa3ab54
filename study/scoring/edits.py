"""Keeps a study from going on under code that differs from the code that made its runs."""

import json
import socket
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from methods.params import ProbeParams
from methods.signal import SignalSpec
from reports.runs import Code, Facts, Run, spell
from study.common.errors import StudyError, some
from study.plans.plan import Plan
from study.record.folder import StudyFolder
from study.record.modules import read_module
from study.record.source import own_names
from study.scoring.code import LOOP, PROBE, changed_outputs, describe_code, source_changed

#: What the built-in methods computed when studies did not yet record that, and the signal that they were given.
RELEASED_OUTPUTS = Path(__file__).with_name("released_outputs.json")
RELEASED_SIGNAL = SignalSpec(2, 100)


class Edit(NamedTuple):
    """A change to code that has made runs."""

    what: str
    modules: list[str]
    #: Whether it is shown that those runs would now come out otherwise.
    changes_results: bool


def _settings(plan: Plan) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yields the methods and controls of a study with their settings, and the probes and the loop that they use."""
    settings = []
    for space in plan.spaces:  # numbers stay at their base: a study's extremes may well diverge
        words = [{name: value} for name in space.varied for value in space.values(name) if isinstance(value, str)]
        settings += [(space.name, space.base | changes) for changes in [{}, *words]]
    settings += [(run.network, run.params) for run in plan.initial]
    yield from settings
    for _, params in settings:
        if params["probe"] not in ("head", "finetune"):
            yield PROBE, {name: params[name] for name in ("probe", "probe_scaling")}
    if any(run.budget for run in plan.initial):
        yield LOOP, {}


def _choices(network: str, params: dict[str, Any]) -> set[tuple[str, str, str]]:
    """Returns the parts of a setting that can choose other code or other files: its method and its words."""
    skipped = {"init", *ProbeParams.model_fields} if network != PROBE else set()
    words = {(network, name, value) for name, value in params.items() if isinstance(value, str) and name not in skipped}
    return words | {(network, "", "")}


def _has_made(code: Code, runs: list[Run]) -> bool:
    if code.network in (PROBE, LOOP):
        return bool(runs)
    encoder = code.params.get("encoder")
    return any(run.network == code.network and run.params.get("encoder") == encoder for run in runs)


def _edit(before: Code, now: Code, signal: SignalSpec) -> Edit | None:
    name = " with ".join(dict.fromkeys([before.network, *own_names(before.network, before.params)]))
    modules = sorted({module for module, _ in before.modules.items() ^ now.modules.items()})
    outputs = changed_outputs(before, now, signal)
    if outputs:
        where = (
            f"after your edit of {some(modules)}" if modules else "because its code, or a file that it reads, changed"
        )
        return Edit(f"{name} no longer computes the same {', '.join(outputs)}, {where}", modules, True)
    if source_changed(before, now):
        return Edit(f"{name} has other source after your edit of {some(modules)}", modules, False)
    return None


def _edited_defaults(plan: Plan, stored: Facts, made: list[Run]) -> Iterator[Edit]:
    for space in plan.spaces:
        before = space.identity(stored.base[space.name])
        now = json.loads(json.dumps(space.identity(space.base)))
        names = [name for name in before | now if before.get(name) != now.get(name)]
        if names and any(run.network == space.name for run in made):
            changes = (f"{name} from {spell(before.get(name))} to {spell(now.get(name))}" for name in names)
            yield Edit(f"the defaults of {space.name} have changed ({some(changes)})", [], True)


def _edits_since_release(stored: Facts, made: list[Run]) -> Iterator[Edit]:
    """Finds edits in a study of format 1 or 2. It does not say what its code computed, so none is certain."""
    encoders = {run.params.get("encoder") for run in made}
    for released in map(Code.model_validate, json.loads(RELEASED_OUTPUTS.read_text())):
        if released.network == "random":
            used = released.params["encoder"] in encoders
        else:
            used = any(run.network == released.network for run in made)
        if not used:
            continue
        now = describe_code(released.network, released.params, RELEASED_SIGNAL)
        if changed_outputs(released, now, RELEASED_SIGNAL):
            name = released.params["encoder"] if released.network == "random" else released.network
            yield Edit(f"{name} no longer computes what it did in the release that made them", [name], False)
    for name, digests in stored.own_code.items():
        edited = [module for module, was in digests.items() if getattr(read_module(module), "digest", None) != was]
        if edited and any(name in own_names(run.network, run.params) for run in made):
            yield Edit(f"{name} has other source after your edit of {some(edited)}", edited, False)


def _refuse(study: StudyFolder, edit: Edit) -> StudyError:
    remedy = "Choose another --name for the new code, or undo the change."
    if not edit.changes_results:
        remedy += " If you are sure that those runs would come out the same now, add --accept-edit."
    return StudyError(f"{study.root} has runs made by other code: {edit.what}. {remedy}")


def record_code(plan: Plan, study: StudyFolder, facts: Facts, accept_edit: bool = False) -> None:
    """Puts into `facts` what the study's code computes. Code that has made no run yet is free to change.

    Raises StudyError if stored runs were made by other code. `accept_edit` allows an edit that no output shows.
    """
    signal = plan.data.signal
    if study.exists():
        stored = study.facts()
        made = [run for run in study.runs() if (run.ended and not run.retry) or study.checkpoint(run).exists()]
        edits = list(_edited_defaults(plan, stored, made))
        for before in stored.code:
            try:
                facts.code.append(describe_code(before.network, before.params, signal))
            except ValueError as error:  # its parameters are others now
                if _has_made(before, made):
                    edits.append(Edit(f"{before.network} cannot be built as before ({error})", [], True))
                continue
            edit = _edit(before, facts.code[-1], signal)
            if edit and _has_made(before, made):
                edits.append(edit)
        if not stored.code:
            edits += _edits_since_release(stored, made)
        for edit in sorted(edits, key=lambda edit: not edit.changes_results):
            if edit.changes_results or not accept_edit:
                raise _refuse(study, edit)
        facts.accepted_edits = sorted({*stored.accepted_edits, *(name for edit in edits for name in edit.modules)})
    covered = {choice for code in facts.code for choice in _choices(code.network, code.params)}
    for network, params in _settings(plan):
        if not _choices(network, params) <= covered:
            with suppress(ValueError):  # a base setting that no run has need not suit the signal
                facts.code.append(describe_code(network, params, signal))
                covered |= _choices(network, params)


def check_worker_code(codes: list[Code], run: Run, signal: SignalSpec) -> None:
    """Raises StudyError if this worker would make the run with other code than the driver recorded."""
    before = next((code for code in codes if _has_made(code, [run]) and code.network == run.network), None)
    if before is None:
        return
    edit = _edit(before, describe_code(run.network, before.params, signal, gradient=False, as_imported=True), signal)
    if edit:
        raise StudyError(
            f"the code on the node {socket.gethostname()} is not the code that the study started with: {edit.what}. "
            "Put the old code back and run the same command, or choose another --name. If you call it from a "
            "notebook, restart that after an edit."
        )
