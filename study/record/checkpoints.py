"""Checkpoints hold tensors and plain values only, and are loaded without running pickled code."""

import io
from typing import Any

import torch

from study.common.errors import StudyError, check_format
from study.common.locations import Location

FORMAT_VERSION = 1


def save_checkpoint(file: Location, content: dict[str, Any]) -> None:
    buffer = io.BytesIO()
    torch.save({"format_version": FORMAT_VERSION, **content}, buffer)
    file.write(buffer.getbuffer(), durable=True)


def load_checkpoint(file: Location) -> dict[str, Any]:
    if not file.exists():
        raise StudyError(f"the checkpoint {file} is missing.")
    data = io.BytesIO(file.read())
    try:
        content = torch.load(data, map_location="cpu", weights_only=True)
    except Exception as error:  # torch has no one type for a file that it refuses
        raise StudyError(f"{file} is damaged, or holds more than tensors. Delete it to train again.") from error
    check_format(content.get("format_version") if isinstance(content, dict) else None, FORMAT_VERSION, str(file))
    return content
