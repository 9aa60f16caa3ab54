"""Augmentations of whole batches, B × C × N in µV, on the device that the batch is on.

May import torch and `methods.signal`.
"""
