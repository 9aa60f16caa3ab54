"""Notices what a user's method keeps outside its state dict. A checkpoint would lack that."""

import hashlib
import pickle

from torch import nn

from methods.base import Method

_NOT_STATE = {*vars(nn.Module()), "params", "signal", "training_state"}


def _digest(value: object) -> object:
    """Returns something that changes when a value does. For one that cannot be pickled, only when it is replaced."""
    try:
        return hashlib.sha256(pickle.dumps(value)).digest()
    except Exception:  # pickle fails in many ways
        return id(value)


def hidden_state(method: Method) -> dict[str, object]:
    """Returns a digest of each plain attribute of a user's modules, and of each buffer that is not stored."""
    stored = method.state_dict().keys()
    found = {name: _digest(buffer) for name, buffer in method.named_buffers() if name not in stored}
    for path, module in method.named_modules():
        if not type(module).__module__.startswith(("torch.", "methods.")):
            found |= {
                f"{path}.{name}": _digest(value) for name, value in vars(module).items() if name not in _NOT_STATE
            }
    return found
