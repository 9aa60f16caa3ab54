"""Fingerprints the code behind a run, so that it can be told later whether that code is still the same."""

import functools
import importlib
from typing import Any

from methods.registry import method_class
from methods.signal import SignalSpec
from reports.metadata import CodeFingerprint
from study.plans import migrations
from study.record.code_version import user_defined_names, user_modules
from study.record.output_comparison import differing_outputs
from study.record.source_digest import REVISION, SourceDigest, source_digest
from study.scoring.fixed_outputs import loop_outputs, method_outputs, probe_outputs

#: These stand in place of a method's name, for the parts of sleepsweep that every method goes through.
PROBE = "the probe"
LOOP = "the training loop"
#: An output that is random may come out alike twice by chance, so it is computed this many times more.
REPEATS = 3


@functools.cache
def _digest_at_import(roots: tuple[str, ...], packages: tuple[str, ...], imported: tuple[object, ...]) -> SourceDigest:
    """Returns a source digest that is computed once for these `imported` module objects, and then cached.

    A process runs the code that it imported, whatever is on disk later.
    """
    return source_digest(roots, packages)


def fingerprint_code(
    method_name: str, params: dict[str, Any], signal: SignalSpec, *, gradient: bool = True, as_imported: bool = False
) -> CodeFingerprint:
    """Returns what a method computes on a fixed input at one setting, with a digest of its source.

    Args:
        method_name: The method's name. For `PROBE` or `LOOP`, only the outputs of that part of sleepsweep are returned.
        params: Its parameters.
        signal: The channels and rate that it is built for.
        gradient: Whether the outputs include the gradient, which takes longest.
        as_imported: Whether the digest is of the source as this process first saw it, and not as it is on disk now.
    """
    if method_name == PROBE:
        return CodeFingerprint(network_method=method_name, params=params, outputs=probe_outputs(params))
    if method_name == LOOP:
        return CodeFingerprint(network_method=method_name, params=params, outputs=loop_outputs())
    all_params = migrations.fill_added_params(method_class(method_name).Params, params)
    outputs, definitions = method_outputs(method_name, all_params, signal, gradient)
    modules = user_modules(user_defined_names(method_name, params))
    packages = ("methods", *(module.partition(".")[0] for module in modules))
    if as_imported:
        source = _digest_at_import(tuple(definitions), packages, tuple(map(importlib.import_module, modules)))
    else:
        source = source_digest(definitions, packages)
    return CodeFingerprint(
        network_method=method_name,
        params=params,
        outputs=outputs,
        source=source.digest,
        revision=REVISION,
        modules=source.modules,
    )


def changed_outputs(before: CodeFingerprint, now: CodeFingerprint, signal: SignalSpec) -> list[str]:
    """Returns the names of the outputs that differ, but for those that differ each time that they are computed."""
    changed = differing_outputs(before.outputs, now.outputs)
    for _ in range(REPEATS):
        if not changed:
            break
        again = fingerprint_code(now.network_method, now.params, signal, gradient="gradient" in now.outputs)
        unrepeatable = differing_outputs(now.outputs, again.outputs)
        changed = [name for name in changed if name not in unrepeatable]
    return changed


def source_changed(before: CodeFingerprint, now: CodeFingerprint) -> bool:
    """Returns whether the source differs in more than comments and names.

    Digests from different revisions of sleepsweep cannot be compared, and count as unchanged.
    """
    return before.revision == now.revision and before.source != now.source
