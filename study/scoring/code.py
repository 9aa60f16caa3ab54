"""Describes the code behind a run, so that it can be told later whether that is still the same."""

import functools
import importlib
from typing import Any

from methods.params import earlier_values
from methods.registry import method_class
from methods.signal import SignalSpec
from reports.runs import Code
from study.record.outputs import differing
from study.record.source import own_modules, own_names
from study.record.source_digest import REVISION, SourceDigest, source_digest
from study.scoring.fixed_outputs import loop_outputs, method_outputs, probe_outputs

#: In place of a method's name, for the parts of sleepsweep that every method goes through.
PROBE, LOOP = "the probe", "the training loop"


@functools.cache
def _first_source_digest(
    roots: tuple[str, ...], packages: tuple[str, ...], imported: tuple[object, ...]
) -> SourceDigest:
    """Returns the digest as it was when these module objects were first met. A process runs what it imported."""
    return source_digest(roots, packages)


def describe_code(
    network: str, params: dict[str, Any], signal: SignalSpec, *, gradient: bool = True, as_imported: bool = False
) -> Code:
    """Returns the outputs and the source digest of a method at a setting, or the outputs of `PROBE` or `LOOP`.

    With `as_imported`, the digest is of the source as this process first saw it, and otherwise as it is on disk.
    """
    if network in (PROBE, LOOP):
        return Code(
            network=network, params=params, outputs=probe_outputs(params) if network == PROBE else loop_outputs()
        )
    outputs, roots = method_outputs(network, earlier_values(method_class(network).Params) | params, signal, gradient)
    modules = own_modules(own_names(network, params))
    packages = ("methods", *(module.partition(".")[0] for module in modules))
    if as_imported:
        source = _first_source_digest(tuple(roots), packages, tuple(map(importlib.import_module, modules)))
    else:
        source = source_digest(roots, packages)
    return Code(
        network=network, params=params, outputs=outputs, source=source.digest, revision=REVISION, modules=source.modules
    )


def changed_outputs(before: Code, now: Code, signal: SignalSpec) -> list[str]:
    """Returns the names of the outputs that differ, but for those that differ each time that they are computed."""
    changed = differing(before.outputs, now.outputs)
    if not changed:
        return []
    again = describe_code(now.network, now.params, signal, gradient="gradient" in now.outputs)
    unrepeatable = differing(now.outputs, again.outputs)
    return [name for name in changed if name not in unrepeatable]


def source_changed(before: Code, now: Code) -> bool:
    """Returns whether the source differs in more than comments and names. Only one revision's digests compare."""
    return before.revision == now.revision and before.source != now.source
