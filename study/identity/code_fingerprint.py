"""Fingerprints the code behind a run, so that it can be told later whether that code is still the same."""

import functools
import importlib
from collections.abc import Sequence
from typing import Any

from methods.registry import INTERACTIVE_METHODS, method_class
from methods.signal import SignalSpec
from reports.metadata import CodeFingerprint, Outputs
from study.identity.fixed_outputs import loop_outputs, method_outputs, probe_outputs, target_probe_outputs
from study.identity.output_comparison import differing_outputs
from study.identity.source_digest import REVISION, SourceDigest, source_digest
from study.plans import migrations
from study.probes.registry import PROBES
from study.record.code_version import user_defined_names, user_modules

#: These stand in place of a method's name, for the parts of a study that all its methods go through.
PROBE = "the probe"
TARGET_PROBE = "the probe of targets"
LOOP = "the training loop"
_TARGET_PROBE_SOURCE = ("study.evaluation.target_probe.pool_by_person", "study.evaluation.target_probe.cross_validate")
#: An output that is random may come out alike by chance, so before it counts as changed it is computed again: so many
#: times if the source has changed too, and so many if that output is the only sign.
REPEATS_AFTER_AN_EDIT = 3
REPEATS = 20


@functools.cache
def _digest_at_import(roots: tuple[str, ...], packages: tuple[str, ...], imported: tuple[object, ...]) -> SourceDigest:
    """Returns a source digest that is computed once for these `imported` module objects, and then cached.

    A process runs the code that it imported, whatever is on disk later.
    """
    return source_digest(roots, packages)


def _outputs_and_definitions(
    name: str, params: dict[str, Any], signal: SignalSpec, quick: bool
) -> tuple[Outputs, Sequence[str]]:
    """Returns what some code computes on a fixed input, and the definitions that its source begins at."""
    if name == LOOP:
        return loop_outputs(), ()
    if name == TARGET_PROBE:
        return target_probe_outputs(), _TARGET_PROBE_SOURCE
    if name == PROBE:
        definition = PROBES.get(params["probe"], params["probe"]).replace(":", ".")
        return {} if quick else probe_outputs(params), [definition]
    return method_outputs(name, migrations.fill_added_params(method_class(name).Params, params), signal, not quick)


def fingerprint_code(
    name: str, params: dict[str, Any], signal: SignalSpec, *, quick: bool = False, as_imported: bool = False
) -> CodeFingerprint:
    """Returns what some code computes on a fixed input at one setting, with a digest of its source.

    Args:
        name: A method's name, or `PROBE`, `TARGET_PROBE` or `LOOP`.
        params: Its parameters.
        signal: The channels and rate that a method is built for.
        quick: Whether to leave out the outputs that take longest: a method's gradient, and all of a probe's.
        as_imported: Whether the digest is of the source as this process first saw it, and not as it is on disk now.
    """
    outputs, definitions = _outputs_and_definitions(name, params, signal, quick)
    modules = user_modules([params["probe"]] if name == PROBE else user_defined_names(name, params))
    packages = ("methods", *(module.partition(".")[0] for module in modules))
    if name in (PROBE, TARGET_PROBE):
        packages += ("study",)
    interactive = INTERACTIVE_METHODS.get(name)
    if interactive:  # its digest stands for all that is not sleepsweep's own
        bases = [f"{base.__module__}.{base.__qualname__}" for base in interactive.kind.__mro__]
        definitions = [one for one in (*bases, *definitions) if one.startswith(tuple(f"{own}." for own in packages))]
    if as_imported:
        source = _digest_at_import(tuple(definitions), packages, tuple(map(importlib.import_module, modules)))
    else:
        source = source_digest(definitions, packages)
    return CodeFingerprint(
        network_method=name,
        params=params,
        outputs=outputs,
        source=source.digest + (interactive.digest if interactive else "") if definitions else "",
        revision=REVISION,
        modules=source.modules | ({name.partition(":")[2]: interactive.digest} if interactive else {}),
    )


def changed_outputs(before: CodeFingerprint, now: CodeFingerprint, signal: SignalSpec) -> list[str]:
    """Returns the names of the outputs that differ, but for those that draw from a generator without a seed.

    Other code gives the very same numbers each time in one process, so the least difference there shows that.
    """
    changed = differing_outputs(before.outputs, now.outputs)
    for _ in range(REPEATS_AFTER_AN_EDIT if source_changed(before, now) else REPEATS):
        if not changed:
            break
        again = fingerprint_code(now.network_method, now.params, signal)
        unrepeatable = differing_outputs(now.outputs, again.outputs, exactly=True)
        changed = [name for name in changed if name not in unrepeatable]
    return changed


def source_changed(before: CodeFingerprint, now: CodeFingerprint) -> bool:
    """Returns whether the source differs in more than comments and names.

    Digests from different revisions of sleepsweep cannot be compared, and count as unchanged.
    """
    return before.revision == now.revision and before.source != now.source
