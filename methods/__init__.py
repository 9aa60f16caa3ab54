"""Self-supervised methods and their baselines, in plain PyTorch.

In tensor shapes, B is the batch size, C the number of channels, N the samples in a 30 s epoch, and D the size of
an embedding. A method's `Params` are its hyperparameters. `methods.base.Method` documents what a method overrides.

Nothing is imported here, so that `methods.registry` can list the names without loading torch.
"""
