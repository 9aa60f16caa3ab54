"""Keeps a study from going on under code that differs from the code that made its runs."""

import json
import socket
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from methods.signal import SignalSpec
from reports.formatting import format_value
from reports.metadata import CodeFingerprint, StudyMetadata
from reports.runs import Run, RunSpec
from study.common.errors import StudyError, join_names
from study.identity.code_fingerprint import LOOP, PROBE, TARGET_PROBE, changed_outputs, fingerprint_code, source_changed
from study.identity.source_modules import read_module
from study.plans import migrations
from study.plans.plan import Plan
from study.probes.registry import without_probe_params
from study.record.checkpoints import load_checkpoint
from study.record.code_version import user_defined_names
from study.record.folder import StudyFolder


class CodeChange(NamedTuple):
    """A change to code that has already made runs."""

    description: str
    modules: list[str]
    #: Whether it is shown that those runs would now come out otherwise.
    changes_results: bool


def _settings_to_fingerprint(plan: Plan) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yields the name and parameters of each method and control of a study, and of the probes and the training loop."""
    settings = []
    for space in plan.spaces:
        base = space.network_params(space.base)
        settings.append((space.name, base))
        # Numbers stay at their base value, since a study's extremes may well diverge.
        for name in space.varied | space.tuned:
            texts = [value for value in space.listed_values(name) if isinstance(value, str)]
            settings += [(space.name, base | {name: text}) for text in texts]
    settings += [(spec.network_method, spec.network_params) for spec in plan.initial_runs]
    yield from settings
    yield from ((PROBE, {name: params[name] for name in ("probe", "probe_scaling")}) for _, params in settings)
    if plan.data.targets:
        yield TARGET_PROBE, {}
    if any(spec.budget for spec in plan.initial_runs):
        yield LOOP, {}


def _code_selectors(method_name: str, params: dict[str, Any]) -> set[tuple[str, str, str]]:
    """Returns the parts of a setting that can select other code or files: its method, and its parameters that are text.

    Each is a tuple of the method, a parameter's name and its value.
    """
    own = params if method_name == PROBE else without_probe_params(params)
    texts = {name: value for name, value in own.items() if isinstance(value, str) and name not in ("init", "channels")}
    return {(method_name, "", ""), *((method_name, name, value) for name, value in texts.items())}


def _is_used_by(code: CodeFingerprint, runs: Sequence[RunSpec]) -> bool:
    """Returns whether any of these runs has the method and encoder, or the probe, that a fingerprint is of."""
    if code.network_method in (TARGET_PROBE, LOOP):
        return bool(runs)
    if code.network_method == PROBE:
        return any(run.params["probe"] == code.params["probe"] for run in runs)
    encoder = code.params.get("encoder")
    return any(run.network_method == code.network_method and run.params.get("encoder") == encoder for run in runs)


def _find_change(before: CodeFingerprint, now: CodeFingerprint, signal: SignalSpec) -> CodeChange | None:
    """Compares two fingerprints of one method, and returns how its outputs or its source changed, or None."""
    name = " with ".join(
        dict.fromkeys([before.network_method, *user_defined_names(before.network_method, before.params)])
    )
    if before.network_method == PROBE:
        name = f"{PROBE} {before.params['probe']}"
    modules = sorted({module for module, _ in before.modules.items() ^ now.modules.items()})
    outputs = changed_outputs(before, now, signal)
    if outputs:
        cause = "because its code, or a file that it reads, changed"
        if modules:
            cause = f"after your edit of {join_names(modules)}"
        return CodeChange(f"{name} no longer computes the same {', '.join(outputs)}, {cause}", modules, True)
    if source_changed(before, now):
        return CodeChange(f"{name} has other source after your edit of {join_names(modules)}", modules, False)
    return None


def changes_since(stored: StudyMetadata, signal: SignalSpec, accept_edit: bool) -> dict[str, str]:
    """Returns, by method, how its code differs from that which trained another study's networks, if it does."""
    changes = {}
    for before in (code for code in stored.code if code.network_method in (*stored.methods, "supervised")):
        with suppress(ValueError):  # it cannot be built for this signal, and so no run here has it
            change = _find_change(before, fingerprint_code(before.network_method, before.params, signal), signal)
            if change and (change.changes_results or not accept_edit):
                changes[before.network_method] = change.description
    return changes


def _changed_defaults(plan: Plan, stored: StudyMetadata, runs: list[Run]) -> Iterator[CodeChange]:
    """Yields a change for each method that has made `runs`, and whose base setting is no longer the stored one."""
    for space in (space for space in plan.spaces if space.name in stored.base_params):
        before = space.key_params(stored.base_params[space.name])
        now = json.loads(json.dumps(space.key_params(space.base)))  # as it would be stored
        changes = [
            f"{name} from {format_value(before.get(name))} to {format_value(now.get(name))}"
            for name in before | now
            if before.get(name) != now.get(name)
        ]
        if changes and any(run.network_method == space.name for run in runs):
            yield CodeChange(f"the defaults of {space.name} have changed ({join_names(changes)})", [], True)


def _refuse_wrong_rates(plan: Plan, study: StudyFolder, runs: list[Run]) -> None:
    """Raises StudyError if an earlier release stepped a user's scheduler wrongly in any of these runs."""
    if not migrations.may_have_wrong_rates(plan.config.format_version):
        return
    for space in plan.spaces:
        for run in runs:
            if run.method != space.name or not run.budget or ":" not in run.method:
                continue
            if not plan.factory.instance_info(space, space.params_with(run.overrides)).has_step_scheduler:
                continue
            file = study.checkpoint_file(run)
            curves = (
                run.curves if run.ended or not file.exists() else load_checkpoint(file)["history"].get("curves", {})
            )
            if 1 not in curves.get("lr", {}):  # those releases logged no learning rate
                raise StudyError(
                    f"{study.root} has runs of {space.name} whose learning rates were wrong: an earlier release "
                    "stepped its scheduler once a pass, and not after each step. Do not use their scores. Choose "
                    "another --name, which trains them again."
                )


def _changes_without_fingerprints(study: StudyFolder, runs: list[Run]) -> Iterator[CodeChange]:
    """Yields the likely changes to the code of a study that stored no fingerprints. None of them is certain."""
    signal = migrations.RELEASED_SIGNAL
    for name, released in migrations.released_fingerprints(runs):
        if changed_outputs(released, fingerprint_code(released.network_method, released.params, signal), signal):
            yield CodeChange(f"{name} no longer computes what it did in the release that made them", [name], False)
    for name, digests in migrations.user_module_digests(study.metadata_file).items():
        edited = [
            module for module, digest in digests.items() if getattr(read_module(module), "digest", None) != digest
        ]
        if edited and any(name in user_defined_names(run.network_method, run.params) for run in runs):
            yield CodeChange(f"{name} has other source after your edit of {join_names(edited)}", edited, False)


def _recheck_stored_code(
    plan: Plan, study: StudyFolder, stored: StudyMetadata
) -> tuple[list[CodeFingerprint], list[CodeChange]]:
    """Computes a stored study's code fingerprints again. Returns them, and the changes to code that has made runs."""
    signal = plan.data.signal
    every_run = study.read_runs()
    probed = [run for run in every_run if run.outcomes or run.rung_scores]
    runs = [
        run for run in every_run if (run.ended and not run.retry) or run.features or study.checkpoint_file(run).exists()
    ]
    _refuse_wrong_rates(plan, study, runs)
    fingerprints = []
    changes = list(_changed_defaults(plan, stored, runs))
    for before in stored.code:
        change: CodeChange | None
        try:
            now = fingerprint_code(before.network_method, before.params, signal)
        except ValueError as error:  # its parameters are others now
            change = CodeChange(f"{before.network_method} cannot be built as before ({error})", [], True)
        else:
            fingerprints.append(now)
            change = _find_change(before, now, signal)
        if change and _is_used_by(before, probed if before.network_method in (PROBE, TARGET_PROBE) else runs):
            changes.append(change)
    if not stored.code:
        changes += _changes_without_fingerprints(study, runs)
    return fingerprints, changes


def _refuse_changes(study: StudyFolder, changes: list[CodeChange], accept_edit: bool) -> None:
    """Raises StudyError for any change of code, except under `accept_edit` for one that no output shows."""
    for change in sorted(changes, key=lambda change: not change.changes_results):
        if change.changes_results or not accept_edit:
            remedy = "Choose another --name for the new code, or undo the change."
            if not change.changes_results:
                remedy += " If you are sure that those runs would come out the same now, add --accept-edit."
            raise StudyError(f"{study.root} has runs made by other code: {change.description}. {remedy}")


def with_code_fingerprints(
    plan: Plan, study: StudyFolder, metadata: StudyMetadata, accept_edit: bool = False
) -> StudyMetadata:
    """Returns a study's metadata with fingerprints of all the code that it uses.

    Code that has made no run yet is free to change.

    Raises:
        StudyError: If stored runs were made by other code. `accept_edit` allows an edit that no output shows.
    """
    fingerprints: list[CodeFingerprint] = []
    if study.exists():
        stored = study.read_metadata()
        fingerprints, changes = _recheck_stored_code(plan, study, stored)
        _refuse_changes(study, changes, accept_edit)
        edited = {module for change in changes for module in change.modules}
        metadata = metadata.replace(accepted_edits=sorted({*stored.accepted_edits, *edited}))
    covered = {selector for code in fingerprints for selector in _code_selectors(code.network_method, code.params)}
    for network, params in _settings_to_fingerprint(plan):
        if not _code_selectors(network, params) <= covered:
            with suppress(ValueError):  # a base setting that no run has need not suit the signal
                fingerprints.append(fingerprint_code(network, params, plan.data.signal))
                covered |= _code_selectors(network, params)
    return metadata.replace(code=fingerprints)


def check_worker_code(fingerprints: list[CodeFingerprint], name: str, spec: RunSpec, signal: SignalSpec) -> None:
    """Raises StudyError if this worker has other code than the driver found: for a run's network, or for `PROBE`."""
    before = next((code for code in fingerprints if code.network_method == name and _is_used_by(code, [spec])), None)
    if before is None:
        return
    now = fingerprint_code(name, before.params, signal, quick=True, as_imported=True)
    change = _find_change(before, now, signal)
    if change:
        raise StudyError(
            f"the code on the node {socket.gethostname()} is not the code that the study started with: "
            f"{change.description}. Put the old code back and run the same command, or choose another --name. If you "
            "call it from a notebook, restart that after an edit."
        )
