"""Moves epochs from the host to the device that trains, without making the training thread wait."""

from collections.abc import Callable, Generator
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np
import torch

from methods.signal import Batch
from study.common.background import prefetch
from study.shards.codec import QuantizedEpochs

BATCHES_AHEAD = 4


class BatchRows(NamedTuple):
    """Where the examples of one batch are."""

    #: The epochs of several recordings.
    signals: list[QuantizedEpochs]
    #: For each example, the index of its recording in `signals`.
    recording: np.ndarray
    #: For each example, the row or rows of its epochs in that recording.
    rows: np.ndarray
    target: np.ndarray


def _host_tensor(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> torch.Tensor:
    """Returns an empty tensor on the host, in pinned memory if it is to be copied to a GPU.

    Torch keeps pinned buffers, and hands one out again once the copy from it has ended.
    """
    return torch.empty(shape, dtype=dtype, pin_memory=device.type == "cuda")


def to_device(array: np.ndarray, device: torch.device) -> torch.Tensor:
    """Starts to copy an array to a device, and returns without waiting for the copy."""
    tensor = torch.from_numpy(np.require(array, requirements="W"))
    if device.type == "cuda":
        tensor = tensor.pin_memory()
    return tensor.to(device, non_blocking=True)


def _dequantize(codes: torch.Tensor, scale: np.ndarray, offset: np.ndarray, device: torch.device) -> torch.Tensor:
    """Returns `codes * scale + offset` in float32, for codes that are on the device already."""
    if device.type == "cpu":  # in NumPy, since torch would start a second pool of threads beside the training's
        signal = codes.numpy().astype(np.float32)
        signal *= scale[..., None]
        signal += offset[..., None]
        return torch.from_numpy(signal)
    return codes.float().mul_(to_device(scale, device)[..., None]).add_(to_device(offset, device)[..., None])


def to_microvolts(epochs: QuantizedEpochs, rows: slice | np.ndarray, device: torch.device) -> torch.Tensor:
    """Copies the 16-bit samples of these rows to a device, and there converts them to µV in float32."""
    return _dequantize(to_device(epochs.codes[rows], device), epochs.scale[rows], epochs.offset[rows], device)


def collate(batch: BatchRows, device: torch.device) -> Batch:
    """Gathers a batch's epochs, and returns them on the device in µV, of shape (*rows.shape, channels, samples)."""
    buffer = _host_tensor((*batch.rows.shape, *batch.signals[0].codes.shape[1:]), torch.int16, device)
    codes = buffer.numpy()
    scale, offset = np.empty((2, *codes.shape[:-1]), np.float32)
    for index in np.unique(batch.recording):
        examples = np.flatnonzero(batch.recording == index)
        rows = batch.rows[examples]
        codes[examples] = batch.signals[index].codes[rows]
        scale[examples] = batch.signals[index].scale[rows]
        offset[examples] = batch.signals[index].offset[rows]
    signal = _dequantize(buffer.to(device, non_blocking=True), scale, offset, device)
    return Batch(signal, to_device(batch.target, device))


def _collate_each(batches: Generator[BatchRows], make: Callable[[BatchRows], Any]) -> Generator[Any]:
    """Yields `make(batch)` for each batch, and closes `batches` when it is closed itself."""
    with closing(batches):
        yield from map(make, batches)


def prefetch_to_device(batches: Generator[BatchRows], device: torch.device) -> Generator[Batch]:
    """Yields each batch on the device. A background thread gathers the next few meanwhile.

    On a GPU that thread also copies them, on a CUDA stream of its own, so that the copy overlaps the training step.
    """
    if device.type != "cuda":
        yield from prefetch(_collate_each(batches, lambda batch: collate(batch, device)), BATCHES_AHEAD)
        return
    copy_stream = torch.cuda.Stream(device)

    def copy(batch: BatchRows) -> tuple[Batch, torch.cuda.Event]:
        torch.cuda.set_device(device)  # each thread begins on GPU 0, and would open a context there
        with torch.cuda.stream(copy_stream):
            return collate(batch, device), copy_stream.record_event()

    with closing(prefetch(_collate_each(batches, copy), BATCHES_AHEAD)) as copies:
        for batch, copied in copies:
            training_stream = torch.cuda.current_stream(device)
            training_stream.wait_event(copied)  # the GPU waits, and the host does not
            for tensor in (batch.signal, batch.target):
                tensor.record_stream(training_stream)  # or its memory could go to a later batch during the step
            yield batch
