"""A plugin of pytest's that hides what a machine with only torch, NumPy, pyarrow, pydantic and pytest would lack."""

import sys

import torch

HIDDEN = "ray mlflow optuna pandas scipy sklearn matplotlib mne edfio yaml rich psutil threadpoolctl requests"
if not torch.cuda.is_available():  # a GPU is rare, so there every test that can run does
    sys.modules.update(dict.fromkeys(HIDDEN.split()))
