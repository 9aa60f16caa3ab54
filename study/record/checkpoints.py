"""Saves and loads checkpoints. They hold tensors and plain values only, and loading runs no pickled code."""

import io
from typing import Any

import torch

from study.common.errors import StudyError, check_format_version
from study.common.locations import Location

FORMAT_VERSION = 1


def save_checkpoint(file: Location, content: dict[str, Any]) -> None:
    """Writes a dict of tensors and plain values with `torch.save`, atomically and with a format version."""
    buffer = io.BytesIO()
    torch.save({"format_version": FORMAT_VERSION, **content}, buffer)
    file.write(buffer.getbuffer(), durable=True)


def load_checkpoint(file: Location) -> dict[str, Any]:
    """Reads a checkpoint onto the CPU. Raises StudyError if it is missing, damaged, or of a newer format."""
    if not file.exists():
        raise StudyError(f"the checkpoint {file} is missing.")
    data = io.BytesIO(file.read())
    try:
        content = torch.load(data, map_location="cpu", weights_only=True)
    except Exception as error:  # torch has no one type for a file that it refuses
        raise StudyError(f"{file} is damaged, or holds more than tensors. Delete it to train again.") from error
    check_format_version(content, FORMAT_VERSION, str(file))
    return content


def match_renamed_keys(state: dict[str, Any], module: torch.nn.Module) -> dict[str, Any]:
    """Returns a state dict under the module's own keys, if it differs from the module's in its keys alone.

    Renaming an attribute renames its weights. Call this only where the code is known to compute what it did.
    """
    current = module.state_dict()
    shapes = [[getattr(value, "shape", None) for value in weights.values()] for weights in (state, current)]
    if state.keys() == current.keys() or shapes[0] != shapes[1]:
        return state
    return dict(zip(current, state.values(), strict=True))
